"""Speed beside the alternatives, each pair in one run. Give it the machine to itself."""

import argparse
import pkgutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing import get_context
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import flagtorch
from experiments import common, datasets, fits, globem, globem_model, gpu, gpu_speed, peers, replays
from experiments import opioid_setup as setup
from experiments.cases import logistic_model, randn
from experiments.peers import repeated
from experiments.problems import location_model
from flagtorch import GraphSampler, KnnGraph, OrdinaryKernel, Reservoir, ShrinkageKernel
from flagtorch.graph import indexes
from flagtorch.models.binding import bind

Rows = list[list[Any]]  # work, ours, the other, unit
CHECKS = [
    "flagtorch.models.pyro.misuse.review",
    "flagtorch.stage.chains.held_by_rounding",
    "flagtorch.stage.prior.find_walls",
    "flagtorch.stage.trial.TwoSampleCheck.notice_same_data",
    "flagtorch.stage.trial.TwoSampleCheck.tried",
    "flagtorch.verdict.imports.convergence",
    "flagtorch.verdict.relay.relay_drift",
    "flagtorch.stage.judgement.measure",
]


def rates(work: str, ours: peers.Runs, other: peers.Runs, draws: tuple[int, int]) -> Rows:
    return [
        [
            name,
            ours.rate(draws[0], capped),
            other.rate(draws[1], capped),
            "effective draws a second",
        ]
        for name, capped in ((work, False), ("the same, capped at the draws", True))
    ]


def best_seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    return min(common.timed(work)[1] for _ in range(repeats))


class Benchmarks:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.study = args, setup.Opioid.simulate(6, args.seed)
        self.runs, self.out, self.large = (3, 2000, 30_000) if args.quick else (10, 50_000, 10**6)
        self.ohio = flagtorch.fit(logistic_model, self.study.ohio, num_draws=10_000, seed=args.seed)

    def update(self, seed: int, **options: Any) -> Reservoir:
        options = {"num_draws": self.out, "seed": seed} | options
        return flagtorch.update(self.ohio, logistic_model, self.study.new_york, **options)

    def nuts(self) -> Rows:
        anchors, data = self.ohio["beta"], self.study.new_york
        same = repeated(
            self.runs, lambda seed: self.update(seed, kernel=OrdinaryKernel(setup.BANDWIDTH))
        )
        auto, pooled = repeated(self.runs, self.update), self.study.pooled(self.out, self.args.seed)
        pyro = peers.pyro_nuts(anchors, self.study.log_likelihood(), self.runs, 60)
        kernel = peers.numpyro_opioid(anchors, data, False, self.runs, 200)
        gaussian = peers.numpyro_opioid(anchors, data, True, 5 * self.runs, self.out // 50)
        errors = [
            flagtorch.marginal_w1(d, pooled) for d in (auto.draws[0], gaussian.draws.flatten(0, 1))
        ]
        draws = self.out, self.out
        return [
            *rates("kernel prior, against Pyro NUTS", same, pyro, draws),
            *rates("kernel prior, against NumPyro NUTS", same, kernel, draws),
            *rates("no options, against NumPyro on a Gaussian", auto, gaussian, draws),
            ["the same", *errors, "error"],
        ]

    def likelihood(self) -> Rows:
        problem = bind(logistic_model, self.study.new_york, self.ohio)
        rows = self.ohio["beta"][:8192]
        problem.model.speed_up(rows, 0)
        X, y = (self.study.new_york[key].float() for key in "Xy")
        signed = (X * (2 * y - 1)[:, None]).T.contiguous()

        def by_hand(size: int) -> list[Tensor]:
            return [
                torch.nn.functional.logsigmoid(p @ signed).sum(1) for p in rows.float().split(size)
            ]

        size = min((128, 256, 1024), key=lambda size: best_seconds(lambda: by_hand(size)))
        ours, hand = (
            1e6 * seconds / len(rows)
            for seconds in common.in_turn(15, lambda: problem.evaluate(rows), lambda: by_hand(size))
        )
        table = [["batched Pyro likelihood, against by hand", ours, hand, "microseconds a draw"]]
        for draws, rounds in ((self.out, 9), (self.large, 3)):
            calls = self.update(0, num_draws=draws).report.likelihood_evaluations / len(rows)
            seconds, batched, hand = common.in_turn(
                1 if self.args.quick else rounds,
                lambda draws=draws: self.update(0, num_draws=draws),
                lambda: problem.evaluate(rows),
                lambda: by_hand(size),
            )
            work = f"update to {draws:,} draws, against its likelihoods"
            table += [[work, seconds, calls * batched, "seconds"]]
            table += [["the same, against them by hand", seconds, calls * hand, "seconds"]]
        return table

    def checks(self) -> Rows:
        """Whole updates, and the part of them that goes on the verdict's checks and the notices."""
        cases = {f"to {self.out:,} draws": self.update}
        sizes = [] if self.args.quick else [(20_000, 1500, 10), (4000, 1500, 6), (4000, 1500, 30)]
        for draws, rows, dim in sizes:
            cases[f"from {draws:,} draws at d = {dim}"] = partial(imported_update, draws, rows, dim)
        table = []
        for name, work in cases.items():
            work(0)
            with timing(CHECKS) as spent:
                seconds = sum(common.timed(work, seed)[1] for seed in range(self.runs))
            means = (sum(spent) / self.runs, seconds / self.runs)
            table += [[f"checks, against their update {name}", *means, "seconds"]]
        return table

    def step(self) -> Rows:
        times = [
            1e3 * setup.step_seconds(self.study, setup.stand_in_anchors(self.ohio, size), 128, 200)
            for size in (self.large, 1000)
        ]
        return [
            [f"a step of 128 chains at B = {self.large:,}, against 1,000", *times, "milliseconds"]
        ]

    def replay(self) -> Rows:
        """Whole updates, with torch's own routes in the place of the tape and the arena."""
        rows = self.large // 10
        prior, data = logistic_case(20_000, rows, 6)
        works = {
            f"update to {self.out:,} draws": lambda: self.update(0),
            f"update to {self.large:,} draws": lambda: self.update(0, num_draws=self.large),
            f"update on {rows:,} rows": lambda: flagtorch.update(
                prior, logistic_model, data, seed=0
            ),
        }

        def run(way: str, work: Callable[[], Any]) -> None:
            with replays.batching_by(way):
                work()

        table = []
        for name, work in works.items():
            runs = (partial(run, way, work) for way in replays.WAYS)
            ours, *others = common.in_turn(1 if self.args.quick else 3, *runs)
            pairs = zip(replays.WAYS[1:], others, strict=True)
            table += [[f"{name}, against {way}", ours, other, "seconds"] for way, other in pairs]
        return table

    def graph(self) -> Rows:
        """A whole update on our cells, and on FAISS's inverted file at its fastest setting.

        That is lists of 250 points, trained as briefly as the cells are. Longer lists, more
        probes, and an HNSW or two-level quantiser are all slower.
        """

        def stock(probes: int, faiss: Any, array: Any, count: int) -> Any:
            index = faiss.index_factory(array.shape[1], f"IVF{len(array) // 250},Flat")
            index.cp.niter, index.cp.max_points_per_centroid = 4, 32
            index.nprobe = probes
            index.train(array)
            index.add(array)
            return index.search(array, count)[1]

        prior = Reservoir.from_draws({"x": randn(self.large, 5)})
        data = {"y": torch.ones(5), "noise": torch.full((5,), 0.4)}
        options = {"kernel": ShrinkageKernel(0.22), "graph": KnnGraph(32, index="ivf"), "seed": 0}
        options["sampler"] = GraphSampler(0.05, chains=4096, warmup=20)
        found = []
        for way in (indexes.SEARCHES["ivf"], partial(stock, 1), partial(stock, 2)):
            with mock.patch.dict(indexes.SEARCHES, ivf=way):
                result, seconds = common.timed(
                    flagtorch.update, prior, location_model, data, **options
                )
            found.append((seconds, result.report.effective_size))  # from 4,096 chains' spread
        table = []
        for probes, (seconds, size) in enumerate(found[1:], 1):
            work = f"update on a graph of {self.large:,}, against FAISS IVF with {probes} probe(s)"
            table += [[work, found[0][0], seconds, "seconds"]]
            table += [["the same", found[0][1], size, "effective size"]]
        return table

    def globem(self) -> Rows:
        """Both relays advance stage by stage. experiments.globem gives every stage's error."""
        holders = list(datasets.globem(self.args.data).values())[: 3 if self.args.quick else None]
        model, seed = globem_model.quadrature_model, {"seed": self.args.seed}
        first, seconds = common.timed(
            flagtorch.fit, model, holders[0], num_draws=self.large, **seed
        )
        latest = dict.fromkeys(("auto", "paper"), first)
        totals = dict.fromkeys(latest, seconds)
        for data in holders[1:]:
            for method, prior in latest.items():
                options = globem.options(method, self.large) | seed
                latest[method], seconds = common.timed(
                    flagtorch.update, prior, model, data, **options
                )
                totals[method] += seconds
        pooled = globem_model.pooled_chains(holders, self.out, self.args.seed).flatten(0, 1)
        errors = [flagtorch.marginal_w1(r.matrix(5), pooled) for r in latest.values()]
        return [
            ["GLOBEM with no options, against the paper's settings", *totals.values(), "seconds"],
            ["the same", *errors, "error at the last stage"],
        ]

    def last_holder(self) -> Rows:
        holders = list(datasets.globem(self.args.data).values())
        draws = globem_model.pooled_chains(holders[:-1], self.out, self.args.seed).flatten(0, 1)
        prior = Reservoir.from_draws({"beta": draws[:, :17], "eta": draws[:, 17]})
        ours = repeated(
            self.runs,
            lambda s: flagtorch.update(prior, globem_model.quadrature_model, holders[-1], seed=s),
        )
        nuts = peers.numpyro_globem(holders, self.runs, 500)
        # NUTS is given a run long enough to match our effective size.
        matched = int(500 * ours.size() / nuts.size())
        work = "GLOBEM's 40th holder, against a pooled NumPyro refit"
        return rates(work, ours, nuts, (len(prior), matched))

    def startup(self) -> Rows:
        def wall(*words: str) -> float:
            start = time.perf_counter()
            subprocess.run([sys.executable, *words], check=True, capture_output=True)
            return time.perf_counter() - start

        times = [
            min(wall(*words) for _ in range(5))
            for words in (("-m", "flagtorch", "--help"), ("-c", ""))
        ]
        return [["flagtorch --help, against bare Python", *times, "seconds"]]


def logistic_case(draws: int, rows: int, dim: int) -> tuple[Reservoir, dict[str, Tensor]]:
    torch.manual_seed(0)
    X, beta = randn(rows, dim) / dim**0.5, randn(dim)
    prior = Reservoir.from_draws({"beta": beta + randn(draws, dim) * 2 * (dim / rows) ** 0.5})
    return prior, {"X": X, "y": torch.bernoulli((X @ beta).sigmoid())}


def imported_update(draws: int, rows: int, dim: int, seed: int) -> Reservoir:
    """From four chains of a correlated posterior, with as much information as the new rows."""
    torch.manual_seed(seed)
    X, beta = randn(rows, dim) + randn(rows, 1), randn(dim) / dim
    factor = torch.linalg.cholesky((X.T @ X / 5).inverse())
    chains = torch.arange(4).repeat_interleave(draws // 4)
    prior = Reservoir.from_draws({"beta": beta + randn(draws, dim) @ factor.T}, chains=chains)
    data = {"X": X, "y": torch.bernoulli((X @ beta).sigmoid())}
    return flagtorch.update(prior, logistic_model, data, seed=seed)


@contextmanager
def timing(paths: Sequence[str]) -> Iterator[list[float]]:
    """The seconds of each call of those functions."""
    spent: list[float] = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **options: Any) -> Any:
            result, seconds = common.timed(function, *args, **options)
            spent.append(seconds)
            return result

        return call

    with ExitStack() as stack:
        for path in paths:
            stack.enter_context(mock.patch(path, timed(pkgutil.resolve_name(path))))
        yield spent


def scaled_update(draws: int, rows: int, dim: int) -> list[Any]:
    """Runs in a process of its own, so that the peak memory is this job's."""
    prior, data = logistic_case(draws, rows, dim)
    result, seconds = common.timed(flagtorch.update, prior, logistic_model, data, seed=0)
    return [f"{draws:,}", f"{rows:,}", dim, seconds, common.peak_gigabytes(), result.report.verdict]


SCALES = [
    (10**6, 300, 6),
    (10**7, 300, 6),
    (10**6, 300, 20),
    (20_000, 10**5, 6),
    (20_000, 10**6, 6),
]
SCALES += [(10**5, 300, 10), (10**5, 300, 100)]
PARTS = (
    "likelihood",
    "checks",
    "replay",
    "step",
    "graph",
    "startup",
    "nuts",
    "last_holder",
    "globem",
    "scale",
    "fits",
    "gpu",
    "devices",
)


def main(argv: list[str] | None = None) -> None:
    parser = common.parser("speed", __doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--device", default="cuda", help="for the gpu and devices parts")
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    results, benchmarks = common.Results(args), Benchmarks(args)
    rows = [
        row
        for part in args.parts
        if part not in ("scale", "fits", "gpu", "devices")
        for row in results.get(part, getattr(benchmarks, part))
    ]
    if rows:
        header = ["work", "ours", "other", "unit", "ratio"]
        common.print_table(header, ([*row, row[1] / row[2]] for row in rows))
    if "scale" in args.parts:
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            sizes = [(2000, 100, 2)] if args.quick else SCALES
            rows = [
                results.get(f"scale {s}", lambda s=s: pool.submit(scaled_update, *s).result())
                for s in sizes
            ]
        common.print_table(["draws", "rows", "dimension", "seconds", "peak GB", "verdict"], rows)
    if "fits" in args.parts:
        fits.report(args, results)
    if "gpu" in args.parts and gpu.is_there(args, required=args.parts != PARTS):
        gpu_speed.report(args)
    if "devices" in args.parts:
        gpu.report(args, required=args.parts != PARTS)


if __name__ == "__main__":
    main()
