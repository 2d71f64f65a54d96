"""What the kinds of problem share."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from experiments.cases import Data, observe, randn, vector
from experiments.nuts import Sampled

TRUTH_DRAWS = 50_000
Values = dict[str, Tensor]
LogDensity = Callable[[Tensor], Tensor]


@dataclass(frozen=True, kw_only=True)
class Problem:
    old: Callable[[int], Sampled]  # makes so many draws of the old posterior
    count: int  # how many the user has
    model: Any
    holders: list[Data]
    truth: Values
    # Of old and new data. Where the old are only known by their posterior, its prior was flat.
    log_likelihood: Callable[[Values], Tensor]
    derived: dict[str, Callable[[Values], Tensor]] = field(default_factory=dict)
    logged: tuple[str, ...] = ()  # variables with no variance, whose logarithms are compared


def of_x(sample: Callable[[int], Tensor]) -> Callable[[int], Sampled]:
    return lambda count: Sampled({"x": sample(count)}, None)


def location_model(y: Tensor, noise: Tensor) -> None:
    observe(dist.Normal(pyro.sample("x", vector(dist.Normal(0, 100), len(y))), noise), y)


def log_uniform(low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def covariance(dim: int) -> Tensor:
    loadings = randn(dim, 2) * random.choice([0, 0.5, 1.5])
    matrix = loadings @ loadings.T + torch.eye(dim)
    return matrix / matrix.diag().sqrt().outer(matrix.diag().sqrt())


@dataclass(frozen=True)
class Measurements:
    """Holders who measure x under `location_model`; and their joint mean and variance."""

    holders: list[Data]
    y: Tensor
    variance: Tensor

    @classmethod
    def of(cls, truth: Tensor, noise: float, count: int) -> "Measurements":
        noises = torch.full_like(truth, noise)
        holders = [{"y": truth + noise * randn(len(truth)), "noise": noises} for _ in range(count)]
        return cls(holders, sum(h["y"] for h in holders) / count, noises**2 / count)

    @classmethod
    def usual(cls, truth: Tensor) -> "Measurements":
        """One to three holders, often with a bias."""
        noise = log_uniform(0.1, 3)
        if random.random() < 0.4:
            direction = torch.nn.functional.normalize(randn(len(truth)), dim=0)
            truth = truth + random.uniform(1, 12) * direction
        return cls.of(truth, noise, random.choice([1, 1, 2, 3]))

    def log_likelihood(self, x: Tensor) -> Tensor:
        return -0.5 * ((x - self.y) ** 2 / self.variance).sum(1)

    def problem(
        self, sample: Callable[[int], Tensor], count: int, truth: Tensor, old: LogDensity
    ) -> Problem:
        return Problem(
            old=of_x(sample),
            count=count,
            model=location_model,
            holders=self.holders,
            truth={"x": truth},
            log_likelihood=lambda values: old(values["x"]) + self.log_likelihood(values["x"]),
        )


@dataclass(frozen=True)
class Mixture:
    """Of Gaussians, which `Measurements` update in closed form."""

    logits: Tensor
    means: Tensor
    covariances: Tensor

    @classmethod
    def gaussian(cls, dim: int) -> "Mixture":
        return cls(torch.zeros(1), torch.zeros(1, dim), covariance(dim)[None])

    def sample(self, count: int) -> Tensor:
        pick = dist.Categorical(logits=self.logits).sample((count,))
        points, factors = randn(count, self.means.shape[1]), torch.linalg.cholesky(self.covariances)
        for part in pick.unique():
            points[pick == part] = self.means[part] + points[pick == part] @ factors[part].T
        return points

    def log_prob(self, x: Tensor) -> Tensor:
        parts = zip(self.logits, self.means, self.covariances, strict=True)
        terms = [w + dist.MultivariateNormal(mean, spread).log_prob(x) for w, mean, spread in parts]
        return torch.stack(terms).logsumexp(0)

    def given(self, seen: Measurements) -> "Mixture":
        joint = self.covariances + seen.variance.diag()
        gain = self.covariances @ joint.inverse()
        logits = self.logits + dist.MultivariateNormal(self.means, joint).log_prob(seen.y)
        means = self.means + (gain @ (seen.y - self.means)[..., None])[..., 0]
        spread = gain @ seen.variance.diag()
        return Mixture(logits, means, (spread + spread.mT) / 2)

    def problem(self, count: int, seen: Measurements | None = None) -> Problem:
        seen = seen or Measurements.usual(self.sample(1)[0])
        return seen.problem(self.sample, count, self.given(seen).sample(TRUTH_DRAWS), self.log_prob)
