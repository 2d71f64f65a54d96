"""`demo`: a small multi-site study, left behind as a template beside the README's example."""

import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import flagtorch
from flagtorch import files
from flagtorch.cli import clinics
from flagtorch.errors import FlagtorchError
from flagtorch.model_file import load_model
from flagtorch.models.languages import pool
from flagtorch.reservoir import Reservoir
from flagtorch.stage.rehearsal import Rehearsal

SITES = {"north": 220, "east": 140, "south": 90, "west": 180}
MODEL = '''"""Recovery after treatment: shared effects, and a baseline for each site."""

import pyro
import pyro.distributions as dist

LOCAL = ["intercept"]  # stays at each site
COLUMNS = {"X": ["age", "dose", "smoker"], "y": "recovered"}
CATEGORIES = {"smoker": ["no", "yes"]}


def model(X, y):
    beta = pyro.sample("beta", dist.Normal(0, 1).expand([X.shape[1]]).to_event(1))
    intercept = pyro.sample("intercept", dist.Normal(0, 2.5))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=intercept + X @ beta), obs=y)
'''


def write_template(folder: Path, seed: int) -> None:
    """model.py and a CSV for each site."""
    rng, contents = np.random.default_rng(seed), {"model.py": MODEL}
    for site, count in SITES.items():
        age = rng.normal(rng.normal(0, 0.5), 1, count).round(2)
        dose = (0.5 * age + rng.normal(0, 1, count)).round(2)
        smoker = rng.random(count) < 0.3
        logits = rng.normal(0, 0.7) - 0.6 * age + 0.9 * dose - 0.5 * smoker
        rows = zip(
            age, dose, np.where(smoker, "yes", "no"), rng.logistic(size=count) < logits, strict=True
        )
        lines = [f"{a},{d},{s},{int(y)}\n" for a, d, s, y in rows]
        contents[f"{site}.csv"] = "".join(["age,dose,smoker,recovered\n", *lines])
    _write(folder, contents)


def _write(folder: Path, contents: dict[str, str]) -> None:
    """A file that someone has changed is never replaced."""
    for name, text in contents.items():
        if (folder / name).exists() and files.read_bytes(folder / name) != text.encode():
            raise FlagtorchError(
                f"{folder / name} exists and is not the demo's. Use another folder."
            )
    files.make_folder(folder)
    for name, text in contents.items():
        files.write_bytes(folder / name, text.encode())


def print_beside_pooled(folder: Path, relayed: Reservoir, seed: int) -> None:
    spec = load_model(str(folder / "model.py"))
    model, data, local = pool(
        spec.model, [spec.read(folder / f"{s}.csv") for s in SITES], spec.local
    )
    print(f"\n{Rehearsal(relayed, flagtorch.fit(model, data, local=local, seed=seed))}\n")


def demo(args: Namespace) -> None:
    folder: Path = args.folder
    write_template(folder, args.seed)
    _write(folder / "clinics", clinics.contents(args.seed))
    spec = load_model(str(folder / "model.py"))
    reservoir: Any = None
    for site, count in SITES.items():
        data = spec.read(folder / f"{site}.csv")
        reservoir = spec.advance(reservoir, data, holder=site, seed=args.seed)
        reservoir.save(folder / f"{site}.safetensors")
        print(f"{site}: {count} patients, verdict {reservoir.report.verdict}", flush=True)
    print_beside_pooled(folder, reservoir, args.seed)
    print(
        f"{folder / 'clinics'} has another tool's draws, and new data with new groups.\n"
        f"{folder} now holds the model and the data as a template. Try:\n"
        f"  cd {shlex.quote(str(folder))}\n"
        "  flagtorch fit model.py:model north.csv --holder north -o 1.safetensors\n"
        "  flagtorch update 1.safetensors model.py:model east.csv --holder east -o 2.safetensors\n"
        "  flagtorch report 2.safetensors -o report.html"
    )
