"""The paper's three theorems (Section 3), measured in one dimension."""

import math
import statistics
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

import flagtorch
from experiments import common
from flagtorch import GraphSampler, KnnGraph, LogLikelihood, OrdinaryKernel, Reservoir

ANCHORS = torch.tensor([-2.0, -1.6, -1.3, -0.2, 0.9, 1.2, 2.4]).double()
CENTRE, NOISE, BANDWIDTH, REFRESH = 0.4, 1.5, 0.05, 0.2
LIKELIHOOD = LogLikelihood(lambda x: -0.5 * ((x - CENTRE) / NOISE) ** 2)  # its supremum is 1


def visited_cells(length: int, seed: int) -> Tensor:
    """[chains, steps] on a directed graph. A cell is one side of one anchor."""
    options = {"kernel": OrdinaryKernel(BANDWIDTH), "graph": KnnGraph(2)}
    prior, sampler = Reservoir.from_draws({"x": ANCHORS}), GraphSampler(REFRESH, chains=1000)
    x = flagtorch.update(
        prior, LIKELIHOOD, sampler=sampler, num_draws=1000 * length, seed=seed, **options
    )["x"]
    edges = torch.cat([ANCHORS, (ANCHORS[1:] + ANCHORS[:-1]) / 2]).sort().values
    return torch.bucketize(x, edges).view(1000, length)


def flows(cells: Tensor, lag: int) -> Tensor:
    count = 2 * len(ANCHORS)
    pairs = cells[:, :-lag] * count + cells[:, lag:]
    return pairs.flatten().bincount(minlength=count**2).view(count, count).double()


def detailed_balance(cells: Tensor) -> dict[str, float]:
    """Theorem 3.1: as many chains step from cell i to j as from j to i."""
    flow = flows(cells, 1)
    i, j = torch.triu_indices(len(flow), len(flow), 1)
    scores = (flow[i, j] - flow[j, i]) / (flow[i, j] + flow[j, i]).sqrt()
    return {"pairs": len(scores), "largest standardised imbalance": float(scores.abs().max())}


def mixing(cells: Tensor) -> dict[str, Any]:
    """Theorem 3.3: from the worst starting cell, the total variation over cells after t steps."""
    masses = Normal(ANCHORS, math.hypot(NOISE, BANDWIDTH)).log_prob(torch.tensor(CENTRE)).exp()
    rate = REFRESH * float(masses.mean()) * NOISE * math.sqrt(2 * math.pi)
    stationary = cells.flatten().bincount() / cells.numel()
    laws = (flows(cells, lag) for lag in range(1, 41))
    worst = [
        float((law / law.sum(1, keepdim=True) - stationary).abs().sum(1).max() / 2) for law in laws
    ]
    levels = (0.25, 0.1, 0.05)
    return {
        "rate": rate,
        "distance": worst,
        "levels": levels,
        "measured": [
            next((t for t, value in enumerate(worst, 1) if value <= e), None) for e in levels
        ],
        "bound": [math.ceil(-math.log(level) / rate) for level in levels],
    }


def consistency(size: int, draws: int, seed: int) -> float:
    """Theorem 3.2: the total variation to the exact posterior, over 60 bins, at h = B^(-1/5)."""
    torch.manual_seed(seed)
    prior = Reservoir.from_draws(
        {"x": 0.5 * torch.randn(size) + 3 * torch.randint(2, (size,)) - 1.5}
    )
    options = {
        "kernel": OrdinaryKernel(size**-0.2),
        "sampler": GraphSampler(0.5, chains=2000, warmup=20),
    }
    x = flagtorch.update(prior, LIKELIHOOD, num_draws=draws, seed=seed, **options)["x"]
    grid = torch.linspace(-4.5, 4.5, 6001).double()[:-1] + 0.00075
    exact = Normal(torch.tensor([[-1.5], [1.5]]), 0.5).log_prob(grid).logsumexp(0) + LIKELIHOOD.fn(
        grid
    )
    found = x.clamp(-4.5, 4.5).histc(60, -4.5, 4.5) / draws
    return float((found - exact.softmax(0).view(60, -1).sum(1)).abs().sum() / 2)


def main(argv: list[str] | None = None) -> None:
    args = common.parser("theorems", __doc__).parse_args(argv)
    results = common.Results(args)
    cells = visited_cells(200 if args.quick else 2000, args.seed)
    print(results.get("detailed balance", lambda: detailed_balance(cells)))
    speed = results.get("mixing", lambda: mixing(cells))
    common.print_table(
        ["total variation", *speed["levels"]], ([k, *speed[k]] for k in ("measured", "bound"))
    )
    sizes, draws, runs = (
        ([30, 3000], 40_000, 1) if args.quick else ([30, 300, 3000, 30_000], 400_000, 3)
    )
    seeds = range(args.seed, args.seed + runs)
    errors = results.get(
        "consistency",
        lambda: [statistics.mean(consistency(b, draws, s) for s in seeds) for b in sizes],
    )
    common.print_table(["B", *sizes], [["total variation", *errors]])
    canvas, ((left, right),) = common.figure(1, 2, 9, 3.5)
    left.loglog(sizes, errors, "o-", color=common.TEAL)
    left.set(
        xlabel="reservoir size B, with h = B^(-1/5)", ylabel="total variation", title="Theorem 3.2"
    )
    steps = range(1, len(speed["distance"]) + 1)
    right.semilogy(
        steps, speed["distance"], color=common.TEAL, label="measured, from the worst start"
    )
    right.semilogy(
        steps, [math.exp(-speed["rate"] * t) for t in steps], "--", color=common.RED, label="bound"
    )
    right.set(xlabel="steps", title="Theorem 3.3")
    right.legend()
    canvas.savefig(args.out / "theorems.png")


if __name__ == "__main__":
    main()
