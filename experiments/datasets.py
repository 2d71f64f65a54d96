"""Loaders for the public data sets. docs/accuracy.md says where to get them."""

import json
import os
import zipfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

HOSPITALS = ("cleveland", "hungarian", "switzerland", "va")
HEART_COLUMNS = "age sex cp trestbps chol fbs restecg thalach exang oldpeak slope ca thal num"

# summary: (file, column before ":allday", reference value, scale)
DORYAB, BARNETT = "f_loc:phone_locations_doryab_", "f_loc:phone_locations_barnett_"
SCREEN, SLEEP = "f_screen:phone_screen_rapids_", "f_slp:fitbit_sleep_summary_rapids_"
SUMMARIES = {
    "log location variance": ("location", DORYAB + "loglocationvariance", -5, 1.5),
    "significant places": ("location", DORYAB + "numberofsignificantplaces", 4, 3),
    "location entropy": ("location", DORYAB + "locationentropy", 0.25, 0.2),
    "normalized entropy": ("location", DORYAB + "normalizedlocationentropy", 0.04, 0.025),
    "home time": ("location", BARNETT + "hometime", 1020, 300),
    "circadian routine": ("location", BARNETT + "circdnrtn", 0.65, 0.2),
    "stationary ratio": ("location", DORYAB + "movingtostaticratio", 0.94, 0.05),
    "distance travelled": ("location", BARNETT + "disttravelled", 10, 1.5),
    "unlock duration": ("screen", SCREEN + "sumdurationunlock", 325, 130),
    "unlock count": ("screen", SCREEN + "countepisodeunlock", 110, 60),
    "steps": ("steps", "f_steps:fitbit_steps_intraday_rapids_sumsteps", 9000, 4800),
    "sleep duration": ("sleep", SLEEP + "avgdurationasleepmain", 390, 75),
    "sleep efficiency": ("sleep", SLEEP + "avgefficiencymain", 94, 2.5),
}
GLOBEM_LABELS = ["intercept", *SUMMARIES, "2019", "2020", "2021", "log tau"]


def default_root() -> Path:
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("FLAGTORCH_DATA", beside))


def folder(root: Path, name: str) -> Path:
    """`root/name`, or `root` itself if it is that data set's own folder."""
    if not root.is_dir():
        raise SystemExit(f"No data at {root}. Pass --data DIR; docs/accuracy.md lists sources.")
    return root / name if (root / name).is_dir() else root


def heart(root: Path) -> dict[str, dict[str, torch.Tensor]]:
    """Each hospital's complete rows of the UCI heart disease data."""
    holders = {}
    for name in HOSPITALS:
        path = folder(root, "heart") / f"processed.{name}.data"
        rows = pd.read_csv(path, names=HEART_COLUMNS.split(), na_values="?")
        rows = rows.dropna(subset=["age", "sex", "cp", "thalach", "exang", "oldpeak", "num"])
        columns = [(rows.age - 54) / 9, rows.sex, rows.cp == 4, (rows.thalach - 138) / 26]
        X = np.column_stack([*columns, rows.exang, rows.oldpeak]).astype(float)
        holders[name] = {"X": torch.tensor(X), "y": torch.tensor(rows.num.to_numpy() > 0).double()}
    return holders


@cache
def globem(root: Path) -> dict[str, dict[str, torch.Tensor]]:
    """Each participant's design matrix and outcomes, in order of study year."""
    years = sorted(folder(root, "globem").glob("INS-W*"))
    if len(years) != 4:
        raise SystemExit(f"Expected GLOBEM's four INS-W folders in {root}; found {len(years)}.")
    holders = {}
    for year, path in enumerate(years):
        daily = {name: _daily(path, *spec[:2]) for name, spec in SUMMARIES.items()}
        surveys = pd.read_csv(path / "SurveyData" / "dep_weekly.csv", parse_dates=["date"])
        for pid, visits in surveys.dropna(subset="dep").groupby("pid"):
            rows = [
                [1, *(_summary(name, daily[name], pid, day) for name in SUMMARIES)]
                + [year == later for later in (1, 2, 3)]
                for day in visits.date
            ]
            y = torch.tensor(visits.dep.to_numpy(dtype=float))
            holders[f"{2018 + year}-{pid}"] = {"X": torch.tensor(np.array(rows, float)), "y": y}
    return holders


def _daily(year: Path, file: str, column: str) -> pd.DataFrame:
    path, column = year / "FeatureData" / f"{file}.csv", f"{column}:allday"
    table = pd.read_csv(path, usecols=["pid", "date", column], parse_dates=["date"])
    return table.rename(columns={column: "value"})


def _summary(name: str, daily: pd.DataFrame, pid: object, day: pd.Timestamp) -> float:
    window = (daily.pid == pid) & (daily.date < day) & (daily.date >= day - pd.Timedelta(days=14))
    mean = daily.value[window].mean()
    mean = np.log1p(mean) if name == "distance travelled" else mean
    reference, scale = SUMMARIES[name][2:]
    return 0.0 if np.isnan(mean) else (mean - reference) / scale


def posteriordb(root: Path, name: str) -> tuple[dict[str, torch.Tensor], dict[str, torch.Tensor]]:
    """A posterior's data and reference draws, with `b[1]`, `b[2]`, ... gathered into `b`."""

    def read(part: str) -> Any:
        with zipfile.ZipFile(folder(root, "posteriordb") / name / f"{part}.json.zip") as archive:
            return json.loads(archive.read(archive.namelist()[0]))

    data = {key: torch.tensor(value, dtype=torch.float64) for key, value in read("data").items()}
    chains, columns = read("reference"), {}
    for label in chains[0]:
        values = torch.tensor([v for chain in chains for v in chain[label]], dtype=torch.float64)
        columns.setdefault(label.split("[")[0], []).append(values)
    return data, {key: torch.stack(part, 1).squeeze(1) for key, part in columns.items()}
