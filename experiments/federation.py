"""What Flower's transport costs beside sampling, and a study of 40 holders, all on loopback.

Each holder has a real SuperNode and its own key. They share one worker process and come online
in turn, so that 40 of them fit on a small machine.
"""

import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

import flagtorch
from experiments import common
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
    holders = []
    for number in range(count):
        name, path = f"site{number}", root / f"{number}.csv"
        header = ",".join([*(f"x{j}" for j in range(dim)), "y"])
        np.savetxt(
            path, np.column_stack([X[number], y[number]]), delimiter=",", header=header, comments=""
        )
        holders.append(
            TimedHolder.create(
                root / name, name, str(root / "model.py"), path, address, study.folder / "ca.pem"
            )
        )
        study.add(name, read_public_key(root / name / "key.pub"))
    with launch.child("flagtorch", ["study", "run", study.folder], root / "coordinator.log") as run:
        for holder in holders:
            with online(holder):
                while holder.settings.name in study.pending() and run.poll() is None:
                    time.sleep(0.2)
        run.wait(60)
    rows, result = X.reshape(-1, dim), study.result()
    covariance = np.linalg.inv(rows.T @ rows / 9 + np.eye(dim))
    exact = rng.multivariate_normal(
        covariance @ rows.T @ y.ravel() / 9, covariance, min(draws, 50_000)
    )
    visits = sum(event["seconds"] for event in study.events() if event["event"] == "counted")
    sampling = sum(holder.seconds for holder in holders)
    return {
        "holders": len(result.history),
        "reservoir": f"{len(result):,} by {dim}",
        "seconds at a holder": sampling / count,
        "seconds in transport and checks": (visits - sampling) / count,
        "error": flagtorch.marginal_w1(result.matrix(draws // len(exact)), torch.tensor(exact)),
    }


def main(argv: list[str] | None = None) -> None:
    args = common.parser("federation", __doc__).parse_args(argv)
    results, rows = common.Results(args), []
    for size in [(1, 2000, 2)] if args.quick else [(1, 10**6, 18), (40, 20_000, 4)]:
        with tempfile.TemporaryDirectory() as root:
            rows.append(
                results.get(str(size), lambda s=size, r=root: run_study(Path(r), *s, args.seed))
            )
    common.print_table(list(rows[0]), (row.values() for row in rows))


if __name__ == "__main__":
    main()
