"""Generated studies in parts, from easy to hopeless, each with exact draws and an exact answer."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from experiments import reference
from experiments.cases import Data, flat_regression_draws, observe, randn, regression_model, vector
from experiments.imported_cases import InPyro, exact_groups, groups
from experiments.problems.parts import TRUTH_DRAWS, Values, covariance, log_uniform
from experiments.problems.smooth import regression_log_likelihood


@dataclass(frozen=True, kw_only=True)
class Split:
    parts: list[Values]
    log_densities: list[Tensor] | None = None
    parent: Values | None = None
    model: Any = None
    data: Data | None = None
    truth: Values
    log_likelihood: Callable[[Values], Tensor]
    derived: dict[str, Callable[[Values], Tensor]] = field(default_factory=dict)
    logged: tuple[str, ...] = ()


def _normal_prior(dim: int, scale: float) -> None:
    pyro.sample("x", vector(dist.Normal(0.0, scale), dim))


def _shifts(count: int, dim: int) -> Tensor:
    """Of what each holder measures, in its own deviations. A third of the studies disagree."""
    return randn(count, dim) * random.choice([1, 1, 1, 1, 2, 4])


def gaussian(count: int, draws: int) -> Split:
    """From parts that the prior rules to parts that rule it. The truth may lie in its tail."""
    dim, noise = random.choice([1, 2, 4, 8, 16]), log_uniform(0.1, 8)
    truth = randn(dim) * random.choice([1, 1, 1, 3])
    spreads = [covariance(dim) * (noise * log_uniform(0.5, 2)) ** 2 for _ in range(count)]
    ys = [
        truth + torch.linalg.cholesky(s) @ z
        for s, z in zip(spreads, _shifts(count, dim), strict=True)
    ]
    terms = [
        (spread.inverse(), spread.inverse() @ y) for spread, y in zip(spreads, ys, strict=True)
    ]
    total = tuple(map(sum, zip(*terms, strict=True)))

    def exact(precision: Tensor, pull: Tensor, size: int) -> Values:
        spread = (precision + torch.eye(dim)).inverse()
        return {"x": spread @ pull + randn(size, dim) @ torch.linalg.cholesky(spread).T}

    return Split(
        parts=[exact(*term, draws) for term in terms],
        model=partial(_normal_prior, dim, 1.0),
        truth=exact(*total, TRUTH_DRAWS),
        log_likelihood=lambda v: v["x"] @ total[1] - (v["x"] @ total[0] * v["x"]).sum(1) / 2,
    )


def under_parent(count: int, draws: int) -> Split:
    """The common prior is known only by its draws, and the holders used the exact one."""
    split = gaussian(count, draws)
    size = int(log_uniform(2000, 50_000))
    return replace(split, model=None, parent={"x": randn(size, split.truth["x"].shape[1])})


def regression(count: int, draws: int) -> Split:
    dim = random.choice([2, 5, 10])
    beta, rows = randn(dim), dim + random.choice([5, 15, 100])
    X = (
        randn(count, rows, dim)
        + 0.5 * randn(count, rows, 1)
        + random.choice([0, 1]) * randn(count, 1, dim)
    )
    y = X @ beta + randn(count, rows) + random.choice([0, 0, 0, 0.7]) * randn(count, 1) * X[:, :, 0]
    pooled = X.flatten(0, 1), y.flatten()
    return Split(
        parts=[flat_regression_draws(a, b, draws) for a, b in zip(X, y, strict=True)],
        model=regression_model,
        data={"X": X[0], "y": y[0]},
        truth=flat_regression_draws(*pooled, TRUTH_DRAWS),
        log_likelihood=partial(regression_log_likelihood, *pooled),
    )


def _gamma_prior(dim: int, shape: float) -> None:
    pyro.sample("rate", vector(dist.Gamma(shape, shape), dim))


def rates(count: int, draws: int) -> Split:
    """Rare events, of which many holders see none."""
    dim, shape, exposure = random.choice([1, 3, 6]), log_uniform(0.5, 5), log_uniform(0.1, 30)
    rate = dist.Gamma(shape, shape).sample((dim,)) * (0.3 * _shifts(count, dim)).exp()
    y = torch.poisson(rate * exposure)
    exact = dist.Gamma(shape + y.sum(0), shape + count * exposure)
    return Split(
        parts=[{"rate": dist.Gamma(shape + own, shape + exposure).sample((draws,))} for own in y],
        model=partial(_gamma_prior, dim, shape),
        truth={"rate": exact.sample((TRUTH_DRAWS,))},
        log_likelihood=lambda v: (y.sum(0) * v["rate"].log() - count * exposure * v["rate"]).sum(1),
    )


def hierarchy(count: int, draws: int) -> Split:
    """Every holder measures each of 5 to 40 groups."""
    size, count = round(log_uniform(5, 40)), min(count, 5)
    noise = torch.randint(1, 8, (count, size)).double().rsqrt() * log_uniform(0.5, 3)
    y = 1 + log_uniform(0.2, 1) * randn(size) + noise * randn(count, size)
    precision = (noise**-2).sum(0)
    pooled = (y / noise**2).sum(0) / precision
    return Split(
        parts=[exact_groups(a, b, min(draws, 10_000)) for a, b in zip(y, noise, strict=True)],
        model=InPyro(groups),
        data={"y": y[0], "noise": noise[0]},
        truth=exact_groups(pooled, precision.rsqrt(), TRUTH_DRAWS),
        log_likelihood=lambda values: -0.5 * (values["theta"] - pooled).square() @ precision,
    )


def _on_grid(each: list[Callable[[Tensor], Tensor]], draws: int) -> Split:
    """Two parameters under a standard normal prior. Half of these studies have log densities."""

    def exact(terms: list[Callable[[Tensor], Tensor]], size: int) -> tuple[Tensor, Tensor]:
        def log_density(x: Tensor) -> Tensor:
            return sum(term(x) for term in terms) - x.square().sum(1) / 2

        rough = reference.grid(log_density, [torch.linspace(-7, 7, 500)] * 2, 50_000, 0)
        axes = [torch.linspace(c.min() - 0.3, c.max() + 0.3, 700) for c in rough.T]
        points = reference.grid(log_density, axes, size, random.getrandbits(31))
        return points, log_density(points)

    parts = [exact([term], draws) for term in each]
    return Split(
        parts=[{"x": points} for points, _ in parts],
        log_densities=[values for _, values in parts] if random.random() < 0.5 else None,
        model=partial(_normal_prior, 2, 1.0),
        truth={"x": exact(each, TRUTH_DRAWS)[0]},
        log_likelihood=lambda values: sum(term(values["x"]) for term in each),
    )


def curves(count: int, draws: int) -> Split:
    """Each holder measures its own curved function, so the parts cross, perhaps more than once."""
    truth, noise = randn(2), log_uniform(0.1, 2)

    def term(shift: Tensor) -> Callable[[Tensor], Tensor]:
        slope, bend = randn(2), random.uniform(0, 0.8) * randn(2)

        def mean(x: Tensor) -> Tensor:
            return x @ slope + x**2 @ bend

        return lambda x: -0.5 * ((mean(x) - mean(truth)) / noise - shift) ** 2

    return _on_grid([term(shift) for shift in _shifts(min(count, 8), 1)], draws)


def outliers(count: int, draws: int) -> Split:
    """Heavy-tailed likelihoods, which give several modes where the holders disagree."""
    noise = log_uniform(0.1, 1.5)
    ys = randn(2) + noise * _shifts(min(count, 8), 2) * 1.5
    return _on_grid(
        [lambda x, y=y: dist.StudentT(2.0, y, noise).log_prob(x).sum(1) for y in ys], draws
    )


def _flat_enough(y: Tensor) -> None:
    observe(dist.Normal(pyro.sample("x", vector(dist.Normal(0.0, 10.0), len(y))), 1.0), y)


def walls(count: int, draws: int) -> Split:
    """Each holder's data allow a box, as measurements with uniform errors do."""
    dim, width = random.choice([1, 2, 3]), log_uniform(0.2, 3)
    centres = randn(dim) + width * (2 * torch.rand(count, dim) - 1)

    def exact(low: Tensor, high: Tensor, size: int) -> Values:
        a, b = torch.special.ndtr(low / 10), torch.special.ndtr(high / 10)
        return {"x": 10 * torch.special.ndtri(a + (b - a) * torch.rand(size, dim))}

    return Split(
        parts=[exact(centre - width, centre + width, draws) for centre in centres],
        model=_flat_enough,
        data={"y": centres[0]},
        truth=exact(centres.amax(0) - width, centres.amin(0) + width, TRUTH_DRAWS),
        log_likelihood=lambda values: values["x"].sum(1),  # the true one is constant
    )


KINDS = [gaussian, regression, rates, hierarchy, curves, outliers, under_parent, walls]


def kind_of(number: int) -> str:
    return KINDS[number % len(KINDS)].__name__


def generate(number: int, seed: int) -> Split:
    """From 2 to 20 parts, of 300 to 20,000 draws each."""
    random.seed(f"split {seed} {number}")
    torch.manual_seed(random.getrandbits(32))
    return KINDS[number % len(KINDS)](round(log_uniform(2, 20)), int(log_uniform(300, 20_000)))
