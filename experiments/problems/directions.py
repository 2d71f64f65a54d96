"""Updates along a direction that no single parameter shows."""

import random
from collections.abc import Callable
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from experiments.cases import observe, randn, vector
from experiments.nuts import Sampled
from experiments.problems.parts import (
    TRUTH_DRAWS,
    Measurements,
    Mixture,
    Problem,
    log_uniform,
    of_x,
)
from experiments.problems.shapes import each_column, inside


def _rotation(dim: int) -> Tensor:
    return torch.linalg.qr(randn(dim, dim))[0]


def _counts_model(X: Tensor, exposure: Tensor, y: Tensor) -> None:
    x = pyro.sample("x", vector(dist.Normal(0.0, 100.0), X.shape[1]))
    observe(dist.Poisson(exposure * pyro.deterministic("log_rate", X @ x).exp()), y)


def contrast(count: int) -> Problem:
    """A Poisson regression with one rare cell, whose rate has risen half of the time."""
    dim = random.choice([4, 10, 20, 40])
    events = torch.tensor([log_uniform(2, 60), *[200.0] * (dim - 1)])
    X, seen = events[:, None] ** -0.5 * _rotation(dim), random.choice([1, 3, dim])

    def cells(shape: Tensor, rate: Tensor, count: int) -> Tensor:
        return dist.Gamma(shape, rate).sample((count,)).log() @ X.inverse().T

    exposure = events * log_uniform(0.3, 3) * (torch.arange(dim) < seen)
    rates = dist.Gamma(events, events).sample()
    rates[0] *= random.choice([1, log_uniform(1.5, 7)])
    y = torch.poisson(rates * exposure)
    shape, rate = events + y, events + exposure
    return Problem(
        old=of_x(partial(cells, events, events)),
        count=count,
        model=_counts_model,
        holders=[{"X": X[:seen], "exposure": exposure[:seen], "y": y[:seen]}],
        truth={"x": cells(shape, rate, TRUTH_DRAWS)},
        log_likelihood=lambda v: v["x"] @ X.T @ shape - (v["x"] @ X.T).exp() @ rate,
        derived={"cells": lambda values: values["x"] @ X[:seen].T},
    )


def _projected_model(direction: Tensor, y: Tensor, noise: float) -> None:
    x = pyro.sample("x", vector(dist.Normal(0.0, 100.0), len(direction)))
    observe(dist.Normal((x @ direction)[None], noise), y)


def _seen_along(
    direction: Tensor,
    seen: Measurements,
    old: Callable[[int], Sampled],
    count: int,
    truth: Tensor,
    log_density: Callable[[Tensor], Tensor],
) -> Problem:
    """The new data measure x @ direction, and the user names no quantity."""
    return Problem(
        old=old,
        count=count,
        model=_projected_model,
        holders=[{"direction": direction, "y": seen.y, "noise": float(seen.variance.sqrt())}],
        truth={"x": truth},
        log_likelihood=lambda v: (
            log_density(v["x"]) + seen.log_likelihood(v["x"] @ direction[:, None])
        ),
    )


def oblique_wall(count: int) -> Problem:
    """Standard normals that stop at a wall across all the parameters, and data on either side."""
    dim, limit = random.choice([3, 10, 25, 40]), torch.tensor(random.uniform(0.5, 3))
    rotation, unit = _rotation(dim), Mixture.gaussian(1)

    def sample(first: Mixture, count: int) -> Tensor:
        along = inside(first, torch.ones(1), limit, count)
        return torch.cat([along, randn(count, dim - 1)], 1) @ rotation

    place = sample(unit, 1) @ rotation[0] + random.choice([0, random.uniform(1, 4)])
    seen = Measurements.of(place, log_uniform(0.4, 3), 1)
    truth, old = sample(unit.given(seen), TRUTH_DRAWS), of_x(partial(sample, unit))
    return _seen_along(rotation[0], seen, old, count, truth, lambda x: -x.square().sum(1) / 2)


def rare_component(count: int) -> Problem:
    """Each rotated coordinate is sometimes far wider. Half of the reservoirs have log densities."""
    dim, share, scale = random.choice([1, 3, 6]), log_uniform(0.001, 0.05), log_uniform(3, 8)
    rotation, densities = _rotation(dim), random.random() < 0.5

    def each(z: Tensor) -> Tensor:
        wide = share / scale * (-((z / scale) ** 2) / 2).exp()
        return ((1 - share) * (-(z**2) / 2).exp() + wide + 1e-300).log()

    def log_density(x: Tensor) -> Tensor:
        return each(x @ rotation.T).sum(1)

    def old(count: int) -> Sampled:
        x = each_column(each, dim, count) @ rotation
        return Sampled({"x": x}, log_density(x) if densities else None)

    seen = Measurements.of(randn(1) + random.choice([0, 0, 3]), log_uniform(0.5, 3), 1)
    z = each_column(each, dim, TRUTH_DRAWS)
    z[:, :1] = each_column(lambda z: each(z) + seen.log_likelihood(z)[:, None], 1, TRUTH_DRAWS)
    return _seen_along(rotation[0], seen, old, min(count, 10_000), z @ rotation, log_density)
