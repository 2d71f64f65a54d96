"""What Flower's transport costs beside sampling, and a study of 40 holders, all on loopback.

Each holder has a real SuperNode and its own key. They share one worker process and come online
in turn, so that 40 of them fit on a small machine.
"""

import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import flagtorch
from experiments import common
from flagtorch import cli
from flagtorch.federation import folders, launch
from flagtorch.federation.credentials import read_public_key
from flagtorch.federation.flower.node import serve
from flagtorch.federation.holder import Holder
from flagtorch.federation.protocol import Reply, Request
from flagtorch.federation.study import Settings, Study
from flagtorch.model_file import source_digest

MODEL = b"""import pyro
import pyro.distributions as dist

COLUMNS = {"X": "x*"}


def model(X, y):
    beta = pyro.sample("beta", dist.Normal(0, 1).expand([X.shape[1]]).to_event(1))
    pyro.sample("y", dist.Normal(X @ beta, 3).to_event(1), obs=y)
"""

# The file runs afresh for each stage, and for a combination, and each then waits once.
WAITING_MODEL = (
    MODEL
    + b"""

import time

WAITS, quick = [10], model


def model(X, y):
    time.sleep(WAITS.pop() if WAITS else 0)
    quick(X, y)
"""
)


class TimedHolder(Holder):
    seconds = 0.0

    def answer(self, request: Request) -> Reply:
        start = time.perf_counter()
        reply = super().answer(request)
        self.seconds = time.perf_counter() - start
        return reply


@contextmanager
def online(holder: Holder) -> Iterator[None]:
    stop = threading.Event()
    thread = threading.Thread(target=serve, args=(holder, stop))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def _enrolled(kind: type[Holder], study: Study, number: int, X: Any, y: Any) -> Any:
    root, name = study.folder.parent, f"site{number}"
    header, path = ",".join([*(f"x{j}" for j in range(X.shape[1])), "y"]), root / f"{number}.csv"
    np.savetxt(path, np.column_stack([X, y]), delimiter=",", header=header, comments="")
    address, certificate = study.settings.address, study.folder / "ca.pem"
    holder = kind.create(root / name, name, str(root / "model.py"), path, address, certificate)
    study.add(name, read_public_key(root / name / "key.pub"))
    return holder


def _error(result: flagtorch.Reservoir, X: Any, y: Any, rng: np.random.Generator) -> float:
    rows = X.reshape(-1, X.shape[-1])
    covariance = np.linalg.inv(rows.T @ rows / 9 + np.eye(X.shape[-1]))
    mean, count = covariance @ rows.T @ y.ravel() / 9, min(len(result), 50_000)
    exact = torch.tensor(rng.multivariate_normal(mean, covariance, count))
    return flagtorch.marginal_w1(result.matrix(len(result) // count), exact)


def run_study(root: Path, count: int, draws: int, dim: int, seed: int) -> dict[str, Any]:
    """A linear model from draws of its prior, so that the pooled posterior is known exactly."""
    rng, address = np.random.default_rng(seed), f"127.0.0.1:{folders.free_port()}"
    X = rng.normal(size=(count, 10, dim))
    y = X @ rng.normal(size=dim) + 3 * rng.normal(size=(count, 10))
    (root / "model.py").write_bytes(MODEL)
    prior = flagtorch.Reservoir.from_draws({"beta": rng.normal(size=(draws, dim))})
    study = Study.create(
        root / "study", Settings(source_digest(MODEL, "model"), address, timeout=600), prior
    )
    holders = [_enrolled(TimedHolder, study, n, X[n], y[n]) for n in range(count)]
    with launch.child("flagtorch", ["study", "run", study.folder], root / "coordinator.log") as run:
        for holder in holders:
            with online(holder):
                while holder.settings.name in study.pending() and run.poll() is None:
                    time.sleep(0.2)
        run.wait(60)
    result = study.result()
    visits = sum(event["seconds"] for event in study.events() if event["event"] == "counted")
    sampling = sum(holder.seconds for holder in holders)
    return {
        "holders": len(result.history),
        "reservoir": f"{len(result):,} by {dim}",
        "seconds at a holder": sampling / count,
        "seconds in transport and checks": (visits - sampling) / count,
        "error": _error(result, X, y, rng),
    }


def waiting_holders(root: Path, parallel: bool, count: int, seed: int) -> dict[str, Any]:
    """The seconds of `study run`, from its start to its end, with every holder a process."""
    rng, address = np.random.default_rng(seed), f"127.0.0.1:{folders.free_port()}"
    X, model = rng.normal(size=(count, 10, 4)), root / "model.py"
    y = X @ rng.normal(size=4) + 3 * rng.normal(size=(count, 10))
    model.write_bytes(WAITING_MODEL)
    flags = ["--model", str(model), "--address", address, *["--parallel"] * parallel]
    cli.main(["study", "init", str(root / "study"), *flags])
    study = Study(root / "study")
    with ExitStack() as running:
        for number in range(count):
            holder = _enrolled(Holder, study, number, X[number], y[number])
            words = ["holder", "start", holder.folder]
            running.enter_context(launch.child("flagtorch", words, holder.folder / "log"))
        logs = [root / f"site{number}" / "supernode.log" for number in range(count)]
        while not all(log.exists() and "onnect" in log.read_text() for log in logs):
            time.sleep(0.5)
        start = time.perf_counter()
        with launch.child("flagtorch", ["study", "run", study.folder], root / "log") as run:
            if run.wait(1000):
                raise RuntimeError((root / "log").read_text())
        seconds = time.perf_counter() - start
    mode = "parallel" if parallel else "relay"
    return {"study": mode, "seconds": seconds, "error": _error(study.result(), X, y, rng)}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("federation", __doc__)
    parser.add_argument("--parallel", action="store_true", help="eight slow holders, in both modes")
    args = parser.parse_args(argv)
    results, rows = common.Results(args), []
    for parallel in (True, False) if args.parallel else ():
        with tempfile.TemporaryDirectory() as root:
            work = partial(waiting_holders, Path(root), parallel, 2 if args.quick else 8, args.seed)
            rows.append(results.get(f"parallel {parallel}", work))
    sizes = [(1, 2000, 2)] if args.quick else [(1, 10**6, 18), (40, 20_000, 4)]
    for size in () if args.parallel else sizes:
        with tempfile.TemporaryDirectory() as root:
            rows.append(
                results.get(str(size), lambda s=size, r=root: run_study(Path(r), *s, args.seed))
            )
    common.print_table(list(rows[0]), (row.values() for row in rows))


if __name__ == "__main__":
    main()
