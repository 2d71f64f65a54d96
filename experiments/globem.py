"""The paper's GLOBEM study (Section 5): 40 participants in turn, against the pooled posterior.

An interrupted run resumes from its last stage.
"""

import argparse
import statistics
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import flagtorch
from experiments import common, datasets, globem_figures
from experiments.globem_model import local_model, pooled_chains, quadrature_model
from flagtorch import GraphSampler, KnnGraph, RandomProjection, Reservoir, ShrinkageKernel
from flagtorch.diagnostics.convergence import unsplit_size

METHODS = ("paper", "auto", "refresh", "gaussian")
GRID = np.linspace(-5, 5, 401)


def options(method: str, draws: int) -> dict[str, Any]:
    chains = max(4, min(4000, draws // 1000 * 4))
    if method == "paper":
        graph = KnnGraph(32, embedding=RandomProjection(5))
        sampler = GraphSampler(refresh=0.05, chains=chains, warmup=100)
        return {"kernel": ShrinkageKernel(0.22), "graph": graph, "sampler": sampler}
    if method == "refresh":
        return {
            "kernel": ShrinkageKernel(0.22),
            "sampler": GraphSampler(1.0, chains=chains, warmup=30),
        }
    return {"kernel": ShrinkageKernel(1.0)} if method == "gaussian" else {}


def four_chains(draws: Tensor) -> Tensor:
    """Short chains joined end to end into the paper's four."""
    return draws[: len(draws) // 4 * 4].view(4, -1, draws.shape[1])


def histograms(draws: Tensor) -> list[list[float]]:
    return [np.histogram(c, GRID, density=True)[0].round(4).tolist() for c in draws.T.numpy()]


class Study:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.results = args, common.Results(args, "draws")
        self.holders = datasets.globem(args.data)
        self.count = 3 if args.quick else len(self.holders)
        self.draws = 4000 if args.quick else args.draws
        self.size = min(self.draws, 200_000)  # of the samples that are compared
        quarters = (4,) if args.quick else (1, 2, 3, 4)
        self.shown = [self.count * quarter // 4 for quarter in quarters]

    def pooled(self, stage: int) -> Tensor:
        path: Path = self.args.out / f"pooled-{stage}.safetensors"
        if f"pooled {stage}" not in self.results.values or not path.exists():
            chains = pooled_chains(list(self.holders.values())[:stage], self.size, self.args.seed)
            draws = chains.flatten(0, 1)
            Reservoir.from_draws({"theta": draws.float()}).save(path)
            row = {
                "mpsrf": flagtorch.mpsrf(four_chains(draws)),
                "effective_size": float(unsplit_size(chains).min()),
                "histograms": histograms(draws) if stage in self.shown else None,
            }
            if row["mpsrf"] > 1.05:
                raise RuntimeError(f"The pooled sampler did not converge at stage {stage}: {row}")
            self.results.put(f"pooled {stage}", row)
        return Reservoir.load(path).matrix()

    def advance(self, prior: Reservoir | None, name: str, model: Any, **given: Any) -> Reservoir:
        common = {"holder": name, "seed": self.args.seed} | given
        if prior is None:
            first = {k: v for k, v in common.items() if k not in ("kernel", "graph", "sampler")}
            return flagtorch.fit(model, self.holders[name], **first)
        return flagtorch.update(prior, model, self.holders[name], **common)

    def relay(self, method: str) -> None:
        """A stage's file is written before its row, and the older file is removed after."""

        def path(stage: int) -> Path:
            return self.args.out / f"{method}-{stage}.safetensors"

        done = sum(f"{method} {stage}" in self.results.values for stage in range(1, self.count + 1))
        reservoir = Reservoir.load(path(done)) if 0 < done < self.count else None
        given = options(method, self.draws) | {"num_draws": self.draws}
        for stage, name in list(enumerate(self.holders, 1))[done : self.count]:
            reservoir, seconds = common.timed(
                self.advance, reservoir, name, quadrature_model, **given
            )
            reservoir.save(path(stage))
            pooled, sample = (
                self.pooled(stage),
                reservoir.matrix(self.draws // self.size)[: self.size],
            )
            row = {
                "marginal": flagtorch.marginal_w1(sample, pooled),
                "sliced": flagtorch.sliced_w1(sample, pooled),
                "mpsrf": flagtorch.mpsrf(four_chains(reservoir.matrix())),
                "seconds": seconds,
                "verdict": reservoir.report.verdict,
                "peak_gigabytes": common.peak_gigabytes(),
                "histograms": histograms(sample) if stage in self.shown else None,
            }
            self.results.put(f"{method} {stage}", row)
            path(stage - 1).unlink(missing_ok=True)
            print(f"{method} {stage}: error {row['marginal']:.4f}, {seconds:.1f} s", flush=True)

    def local_check(self) -> dict[str, float]:
        """The random intercept sampled as a local variable, against the quadrature."""
        count, draws = min(self.count, 10), min(self.draws, 50_000)
        summed = sampled = None
        for name in list(self.holders)[:count]:
            summed = self.advance(summed, name, quadrature_model, num_draws=draws)
            sampled = self.advance(sampled, name, local_model, num_draws=draws, local=["b"])
        pooled = self.pooled(count)
        return {
            "stages": count,
            "quadrature against pooled": flagtorch.marginal_w1(summed.matrix(), pooled),
            "local against pooled": flagtorch.marginal_w1(sampled.matrix(), pooled),
            "local against quadrature": flagtorch.marginal_w1(sampled, summed),
        }

    def rows(self, method: str) -> list[dict[str, Any]]:
        return [self.results.values[f"{method} {stage}"] for stage in range(1, self.count + 1)]

    def summary(self, method: str) -> dict[str, Any]:
        rows = self.rows(method)
        figures: dict[str, Any] = {"method": method}
        for distance in ("marginal", "sliced"):
            values = [row[distance] for row in rows[1:]]
            figures |= {
                f"mean {distance}": statistics.mean(values),
                f"worst {distance}": max(values),
            }
        return figures | {
            "worst MPSRF": f"{max(row['mpsrf'] for row in rows):.4f}",
            "minutes": sum(row["seconds"] for row in rows) / 60,
            "peak GB": max(row["peak_gigabytes"] for row in rows),
            "verdict": rows[-1]["verdict"],
        }


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("globem", __doc__)
    parser.add_argument("--draws", type=int, default=10**6)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    study = Study(args)
    for method in args.methods:
        study.relay(method)
    print(study.results.get("local intercept", study.local_check))
    table = [study.summary(method) for method in args.methods]
    study.results.put("summary", table)
    common.print_table(list(table[0]), (row.values() for row in table))
    runs = {method: study.rows(method) for method in args.methods}
    globem_figures.draw_all(args.out, runs, study.rows("pooled"), study.shown, GRID)


if __name__ == "__main__":
    main()
