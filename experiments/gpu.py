"""Check a GPU against the CPU, on one case for each kind of prior and sampler."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

import flagtorch
from experiments import common, imported_cases, latent_cases
from experiments.cases import logistic_model, randn
from experiments.problems import location_model
from flagtorch import GraphSampler, KnnGraph, Reservoir, ShrinkageKernel

Work = Callable[..., Reservoir]  # takes `seed` and `device`
NOISE = (3, 0.01)  # the devices may differ by so many times what two seeds do, and by so much more


def regression(anchors: int, rows: int, dim: int, draws: int | None = None, **options: Any) -> Work:
    X, prior = randn(rows, dim), Reservoir.from_draws({"beta": 0.2 * randn(anchors, dim)})
    data = {"X": X, "y": torch.bernoulli((0.1 * X.sum(1)).sigmoid())}
    return partial(flagtorch.update, prior, logistic_model, data, num_draws=draws, **options)


def cases(quick: bool) -> dict[str, Work]:
    draws = 2000 if quick else 100_000

    found = {"1,500 rows": regression(draws, 1500, 6)}
    if quick:
        return found
    located = location_model, {"y": torch.ones(5), "noise": torch.ones(5)}
    x = torch.distributions.Gamma(3.0, 1.0).sample((2000, 5)).log().double()
    skewed = Reservoir.from_draws({"x": x}, log_density=(3 * x - x.exp()).sum(1))
    plain = Reservoir.from_draws({"x": randn(draws, 5)})
    paper = {"kernel": ShrinkageKernel(0.3), "graph": KnnGraph(32), "sampler": GraphSampler(0.1)}
    groups = imported_cases.hierarchy(200, None, 0)  # type: ignore[arg-type]
    mixture = latent_cases.poisson_mixture(200)
    parts = [Reservoir.from_draws({"x": 0.5 * randn(draws, 5) + 0.3 * randn(5)}) for _ in range(4)]
    return found | {
        "100,000 rows": regression(draws, 100_000, 6),
        "log densities": partial(flagtorch.update, skewed, *located),
        "the paper's graph": partial(flagtorch.update, plain, *located, **paper),
        "200 groups": partial(
            flagtorch.update, Reservoir.from_draws(groups.old.draws), groups.model, groups.data
        ),
        "a mixture": partial(flagtorch.fit, mixture.model, mixture.data, local=mixture.local),
        "combine": partial(flagtorch.combine, parts, *located),
    }


def compared(work: Work, device: str, seed: int) -> list[Any]:
    """The second run on each device is timed, with the copy of its draws to the CPU."""

    def run(where: str, seed: int) -> torch.Tensor:
        return work(seed=seed, device=where).matrix().cpu()

    other, (own, on_cpu) = run("cpu", seed + 1), common.timed(run, "cpu", seed)
    first, (second, on_device) = run(device, seed + 2), common.timed(run, device, seed + 2)
    gap, noise = (flagtorch.marginal_w1(draws, own) for draws in (second, other))
    return [on_cpu, on_device, gap, noise, gap < NOISE[0] * noise + NOISE[1], first.equal(second)]


def is_there(args: argparse.Namespace, required: bool) -> bool:
    """Print the device's name, or say that it is missing. That is an error if it is `required`."""
    if args.device != "cpu" and not torch.cuda.is_available():
        (sys.exit if required else print)("torch sees no GPU, so the gpu part did not run.")
        return False
    print(torch.cuda.get_device_name(args.device) if args.device != "cpu" else "The CPU")
    return True


def report(args: argparse.Namespace, required: bool) -> None:
    if not is_there(args, required):
        return
    torch.manual_seed(args.seed)
    works = cases(args.quick)
    rows = [[name, *compared(work, args.device, args.seed)] for name, work in works.items()]
    header = ["case", "CPU seconds", "GPU seconds", "distance", "of two seeds", "agrees", "repeats"]
    common.print_table(header, rows)
    if failed := [row[0] for row in rows if not all(row[-2:])]:
        sys.exit(f"The GPU fails on: {', '.join(failed)}.")
