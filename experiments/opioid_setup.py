"""The opioid study's data (Section 4.1), and the random walk that it is compared with."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

import flagtorch
from experiments import reference
from experiments.cases import logistic_density
from flagtorch import GraphSampler, KnnGraph, OrdinaryKernel, Reservoir

BANDWIDTH, WALK_STEP, ROWS = 0.04, 0.02, 1500


@dataclass(frozen=True)
class Opioid:
    ohio: dict[str, Tensor]
    new_york: dict[str, Tensor]

    @classmethod
    def simulate(cls, dim: int, seed: int, rows: int = ROWS) -> "Opioid":
        """The paper does not give its coefficients, so they are drawn from its prior."""
        generator = torch.Generator().manual_seed(1000 * seed + dim)
        beta = torch.randn(dim, generator=generator).double()
        designs = [
            torch.randn(rows, dim, generator=generator).double() + shift for shift in (1, -1)
        ]
        return cls(
            *(
                {"X": X, "y": torch.bernoulli((X @ beta).sigmoid(), generator=generator)}
                for X in designs
            )
        )

    def pooled(self, draws: int, seed: int) -> Tensor:
        X, y = (torch.cat([self.ohio[key], self.new_york[key]]) for key in "Xy")
        chains = reference.metropolis(
            logistic_density(X, y), 0 * X[0], max(draws, 4000), seed, chains=100
        )
        return reference.checked(chains)[:draws]

    def log_likelihood(self) -> Callable[[Tensor], Tensor]:
        """New York's, by hand, for both samplers alike."""
        signed = (self.new_york["X"] * (2 * self.new_york["y"] - 1)[:, None]).T.contiguous()
        return lambda beta: torch.nn.functional.logsigmoid(beta @ signed).sum(1)


def paper_options(size: int, chains: int, warmup: int) -> dict[str, Any]:
    """Past the paper's sizes k stays at 32, since sqrt(B) neighbours would not fit in memory."""
    neighbors = math.ceil(size**0.5) if size <= 20_000 else 32
    return {
        "kernel": OrdinaryKernel(BANDWIDTH),
        "graph": KnnGraph(neighbors, symmetric=size <= 20_000),
        "sampler": GraphSampler(0.5, BANDWIDTH, chains=chains, warmup=warmup),
    }


def random_walk(
    anchors: Tensor, log_likelihood: Callable[[Tensor], Tensor], chains: int, steps: int, seed: int
) -> Tensor:
    """[chains, steps, d]. All chains move at once, and the mixture is one matrix product."""
    generator = torch.Generator().manual_seed(seed)
    origin = anchors.mean(0)
    scaled = ((anchors - origin) / BANDWIDTH).T.contiguous()
    offsets = -0.5 * scaled.square().sum(0)

    def log_density(beta: Tensor) -> Tensor:
        point = (beta - origin) / BANDWIDTH
        mixture = torch.addmm(offsets, point, scaled).logsumexp(1) - 0.5 * point.square().sum(1)
        return mixture + log_likelihood(beta)

    beta = anchors[torch.randint(len(anchors), (chains,), generator=generator)]
    moves = WALK_STEP * torch.randn(steps, *beta.shape, generator=generator).double()
    hurdles = torch.rand(steps, chains, generator=generator).log()
    value, path = log_density(beta), []
    for move, hurdle in zip(moves, hurdles, strict=True):
        proposed = log_density(beta + move)
        accepted = hurdle < proposed - value
        beta, value = beta + move * accepted[:, None], torch.where(accepted, proposed, value)
        path.append(beta)
    return torch.stack(path, 1)


class Stopwatch:
    """Wraps a likelihood. Each step calls it once, so the gap between calls is a step's time."""

    def __init__(self, log_likelihood: Callable[[Tensor], Tensor]) -> None:
        self.log_likelihood, self.times = log_likelihood, []

    def __call__(self, beta: Tensor) -> Tensor:
        self.times.append(time.perf_counter())
        return self.log_likelihood(beta)

    def step_seconds(self, steps: int) -> float:
        times = self.times[-steps:]
        return statistics.median(b - a for a, b in pairwise(times))


def step_seconds(study: Opioid, anchors: Tensor, chains: int, steps: int) -> float:
    """The time of one graph step of all chains."""
    watch = Stopwatch(study.log_likelihood())
    options = paper_options(len(anchors), chains, warmup=0)
    prior, model = Reservoir.from_draws({"beta": anchors}), flagtorch.LogLikelihood(watch)
    flagtorch.update(prior, model, num_draws=chains * steps, seed=0, **options)
    return watch.step_seconds(steps)


def stand_in_anchors(reservoir: Reservoir, size: int) -> Tensor:
    """For timing alone: any number of draws from a Gaussian fit."""
    draws = reservoir["beta"]
    return torch.distributions.MultivariateNormal(draws.mean(0), draws.T.cov()).sample((size,))
