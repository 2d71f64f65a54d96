"""Random walks, horseshoes and small networks.

Each is linear in standard normals z, given its other variables. Those are resampled from their
prior by their marginal likelihood, and z then has a closed form.
"""

import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from experiments.cases import observe, randn, vector
from experiments.nuts import Sampled
from experiments.problems.parts import TRUTH_DRAWS, Problem, Values, log_uniform

CHUNK, MOST_DRAWS = 5000, 8000


@dataclass(frozen=True, kw_only=True)
class _Linear:
    priors: Mapping[str, Any]
    design: Callable[[Values, Tensor], Tensor]  # of the other variables and X: [..., rows, size]
    size: int
    noise: float
    proposals: int

    def mean(self, values: Values, X: Tensor) -> Tensor:
        return (self.design(values, X) * values["z"][..., None, :]).sum(-1)

    def model(self, X: Tensor, y: Tensor) -> None:
        values = {name: pyro.sample(name, prior) for name, prior in self.priors.items()}
        values["z"] = pyro.sample("z", vector(dist.Normal(0.0, 1.0), self.size))
        observe(dist.Normal(pyro.deterministic("mean", self.mean(values, X)), self.noise), y)

    def _others(self, count: int) -> Values:
        return {name: prior.sample((count,)) for name, prior in self.priors.items()}

    def posterior(self, X: Tensor, y: Tensor, count: int) -> Values:
        others = self._others(self.proposals)

        def given(index: Tensor) -> tuple[Tensor, Tensor]:
            A = self.design({name: v[index] for name, v in others.items()}, X) / self.noise
            factor = torch.linalg.cholesky(A.mT @ A + torch.eye(self.size))
            pull = A.mT @ y[:, None] / self.noise
            return factor, torch.linalg.solve_triangular(factor, pull, upper=False)

        def log_weight(factor: Tensor, pull: Tensor) -> Tensor:
            return pull.square().sum((1, 2)) / 2 - factor.diagonal(0, 1, 2).log().sum(1)

        def draw(factor: Tensor, pull: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(factor.mT, pull + randn(*pull.shape), upper=True)

        every = torch.arange(self.proposals).split(CHUNK)
        weights = torch.cat([log_weight(*given(index)) for index in every]).softmax(0)
        picked = weights.multinomial(count, True)
        z = torch.cat([draw(*given(index))[..., 0] for index in picked.split(CHUNK)])
        return {name: values[picked] for name, values in others.items()} | {"z": z}

    def problem(self, count: int, X: Tensor, first: int, true: Values | None = None) -> Problem:
        """The old holder had the `first` rows."""
        true = self._others(1) | {"z": randn(1, self.size)} | (true or {})
        y = self.mean(true, X)[0] + self.noise * randn(len(X))

        def log_likelihood(values: Values) -> Tensor:
            parts = zip(*(v.split(CHUNK) for v in values.values()), strict=True)
            means = torch.cat([self.mean(dict(zip(values, p, strict=True)), X) for p in parts])
            return -((means - y) / self.noise).square().sum(1) / 2

        return Problem(
            old=lambda count: Sampled(self.posterior(X[:first], y[:first], count), None),
            count=min(count, MOST_DRAWS),
            model=self.model,
            holders=[{"X": X[first:], "y": y[first:]}],
            truth=self.posterior(X, y, TRUTH_DRAWS),
            log_likelihood=log_likelihood,
            derived={"predictions": lambda values: self.mean(values, X[-3:])},
        )


def random_walk(count: int) -> Problem:
    """A non-centred walk with an unknown step, whose last third is new."""
    years = random.choice([6, 12, 24])

    def design(values: Values, X: Tensor) -> Tensor:
        return values["step"][..., None, None] * (X[:, None] >= torch.arange(years))

    priors, noise = {"step": dist.HalfNormal(1.0)}, log_uniform(0.5, 2)
    linear = _Linear(priors=priors, design=design, size=years, noise=noise, proposals=40_000)
    return linear.problem(count, torch.arange(years), 2 * years // 3)


def horseshoe(count: int) -> Problem:
    """A regularised horseshoe on 2 to 6 predictors, of which the first has an effect."""
    size, rows = random.choice([2, 4, 6]), random.choice([10, 20])

    def scales(values: Values) -> Tensor:
        scale = values["tau"][..., None] * values["lam"]
        return scale / (1 + scale**2).sqrt()

    linear = _Linear(
        priors={"tau": dist.HalfCauchy(0.3), "lam": vector(dist.HalfCauchy(1.0), size)},
        design=lambda values, X: X * scales(values)[..., None, :],
        size=size,
        noise=1.0,
        proposals=400_000,
    )
    true = {"tau": torch.ones(1), "lam": torch.eye(size)[:1]}
    problem = linear.problem(count, randn(2 * rows, size), rows, true)
    derived = {"effects": lambda values: values["z"] * scales(values)}
    return replace(problem, derived=derived, logged=("tau", "lam"))


def network(count: int) -> Problem:
    """One input, and two or three tanh units."""
    size, rows = random.choice([2, 3]), random.choice([5, 10])
    linear = _Linear(
        priors={name: vector(dist.Normal(0.0, 1.0), size) for name in "wb"},
        design=lambda v, X: (X * v["w"][..., None, :] + v["b"][..., None, :]).tanh(),
        size=size,
        noise=log_uniform(0.4, 1),
        proposals=600_000,
    )
    return linear.problem(count, randn(2 * rows, 1), rows)
