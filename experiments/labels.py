"""Groups that come and go, against a closed form; and the speed of reading a large Stan file."""

import io
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import flagtorch
from experiments import common
from experiments.federation import online
from flagtorch.cli import main as command
from flagtorch.federation import folders, launch
from flagtorch.federation.holder import Holder
from flagtorch.federation.study import Settings, Study
from flagtorch.model_file import load_model, source_digest

MODEL = """import pyro
import pyro.distributions as dist


def model(site, y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("sites", int(site.max()) + 1):
        a = pyro.sample("a", dist.Normal(mu, 1.0))
    pyro.sample("y", dist.Normal(a[site], 1.0).to_event(1), obs=y)
"""
SITES, SEEN, ROWS, HOLDERS = 12, 6, 3, 4


def write_holders(root: Path, seed: int) -> list[pd.DataFrame]:
    """Each holder has a few rows of half of the sites."""
    rng = np.random.default_rng(seed)
    effects, tables = rng.normal() + rng.normal(size=SITES), []
    (root / "model.py").write_text(MODEL)
    for number in range(HOLDERS):
        sites = rng.permutation(rng.choice(SITES, SEEN, replace=False).repeat(ROWS))
        y = effects[sites] + rng.normal(size=len(sites))
        tables.append(pd.DataFrame({"site": [f"site {s}" for s in sites], "y": y}))
        tables[-1].to_csv(root / f"h{number}.csv", index=False)
    return tables


def error(result: flagtorch.Reservoir, tables: list[pd.DataFrame]) -> float:
    rows, labels = pd.concat(tables), result.coords["sites"]
    X = np.column_stack([np.zeros(len(rows)), rows.site.to_numpy()[:, None] == labels])
    prior = 1 + np.diag([0] + [1] * len(labels))
    covariance = np.linalg.inv(np.linalg.inv(prior) + X.T @ X)
    exact = np.random.default_rng(0).multivariate_normal(
        covariance @ X.T @ rows.y, covariance, 10**5
    )
    return flagtorch.marginal_w1(result.matrix(), exact)


def in_library(root: Path, tables: list[pd.DataFrame], **options: Any) -> flagtorch.Reservoir:
    """Each holder codes its sites in the order in which it met them."""
    model, result = load_model(str(root / "model.py")).model, None
    for table in tables:
        codes, labels = pd.factorize(table.site)
        stage = (flagtorch.update, result) if result else (flagtorch.fit,)
        data = {"site": codes, "y": table.y}
        result = stage[0](*stage[1:], model, data, coords={"sites": labels}, **options)
    return result


def by_command(root: Path, tables: list[pd.DataFrame], **options: Any) -> flagtorch.Reservoir:
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    words = ["fit"]
    for number in range(len(tables)):
        files = [root / "model.py", root / f"h{number}.csv", "-o", root / f"{number}.safetensors"]
        command([*words, *map(str, files), *flags])
        words = ["update", str(files[-1])]
    return flagtorch.Reservoir.load(words[-1])


def in_federation(root: Path, tables: list[pd.DataFrame], **options: Any) -> flagtorch.Reservoir:
    address = f"127.0.0.1:{folders.free_port()}"
    settings = Settings(source_digest(MODEL.encode(), "model"), address, False, **options)
    study = Study.create(root / "study", settings)
    for number in range(len(tables)):
        study.add(f"h{number}", None)
    with launch.child("flagtorch", ["study", "run", study.folder], root / "log") as run:
        for name in study.pending():
            model, data = str(root / "model.py"), root / f"{name}.csv"
            with online(Holder.create(root / name, name, model, data, address, None)):
                while name in study.pending() and run.poll() is None:
                    time.sleep(0.2)
        run.wait(60)
    return study.result()


def relay(route: Any, **options: Any) -> list[Any]:
    with tempfile.TemporaryDirectory() as root, redirect_stdout(io.StringIO()):
        tables = write_holders(Path(root), options["seed"])
        result = route(Path(root), tables, **options)
    return [error(result, tables), result.report.verdict]


def reading(draws: int, columns: int) -> list[Any]:
    """Runs in a process of its own, so that the peak memory is this job's."""
    read_draws = flagtorch.read_draws  # loads torch, whose memory is not the file's
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as root:
        with open(path := Path(root) / "chain.csv", "w") as file:
            names = ["lp__", *(f"theta.{i}" for i in range(1, columns))]
            file.write("# stan_version_major = 2\n" + ",".join(names) + "\n")
            for _ in range(100):
                np.savetxt(file, rng.normal(size=(draws // 100, columns)), "%.6g", ",")
        before = common.peak_gigabytes()
        read_draws(path)
        memory = (common.peak_gigabytes() - before) * 1e9 / (8 * draws * columns)
        ours, theirs = common.in_turn(
            3, lambda: read_draws(path), lambda: pd.read_csv(path, comment="#")
        )
        return [f"{draws:,} by {columns:,}", path.stat().st_size / 1e6, ours, theirs, memory]


def main(argv: list[str] | None = None) -> None:
    args = common.parser("labels", __doc__).parse_args(argv)
    results, rows = common.Results(args), []
    options = {"num_draws": 1000} if args.quick else {}
    for route in (in_library, by_command, in_federation)[: 1 if args.quick else None]:
        for seed in range(args.seed, args.seed + (1 if args.quick else 3)):
            found = results.get(
                f"{route.__name__} {seed}", partial(relay, route, seed=seed, **options)
            )
            rows.append([route.__name__, seed, *found])
    common.print_table(["route", "seed", "error", "verdict"], rows)
    if not args.quick:
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            sizes = [(4000, 11_000), (40_000, 1100), (440_000, 100)]
            rows = [
                results.get(str(s), lambda s=s: pool.submit(reading, *s).result()) for s in sizes
            ]
        common.print_table(["file", "MB", "seconds", "pandas", "memory over values"], rows)


if __name__ == "__main__":
    main()
