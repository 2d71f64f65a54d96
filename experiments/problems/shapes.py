"""Priors that a smooth fit gets wrong: funnels, thin shapes, walls and heavy tails."""

import random
from collections.abc import Callable
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from experiments import reference
from experiments.cases import observe, randn, vector
from experiments.imported_cases import InPyro, exact_groups, groups
from experiments.nuts import Sampled
from experiments.problems.parts import (
    TRUTH_DRAWS,
    Measurements,
    Mixture,
    Problem,
    Values,
    log_uniform,
    of_x,
)


def hierarchy(count: int) -> Problem:
    """From 5 to 298 groups, each measured twice."""
    size, spread = round(log_uniform(5, 298)), log_uniform(0.3, 1)
    noise = torch.randint(1, 8, (2, size)).double().rsqrt()
    noise[1] *= log_uniform(0.5, 3)
    y = 1 + spread * randn(size) + noise * randn(2, size)
    precision = (noise**-2).sum(0)
    pooled = (y / noise**2).sum(0) / precision
    return Problem(
        old=lambda count: Sampled(exact_groups(y[0], noise[0], count), None),
        count=min(max(count, 5 * size), 10_000),
        model=InPyro(groups),
        holders=[{"y": y[1], "noise": noise[1]}],
        truth=exact_groups(pooled, precision.rsqrt(), TRUTH_DRAWS),
        log_likelihood=lambda values: -0.5 * (values["theta"] - pooled).square() @ precision,
    )


def _pin(shape: str, x: Tensor) -> Tensor:
    """Of all but the last parameter, which is free."""
    x, half = x[..., :-1], x.shape[-1] // 2
    if shape == "product":
        return (x[..., :half] * x[..., half:]).sum(-1) - 1
    if shape == "shell":
        return x.norm(dim=-1) - x.shape[-1] ** 0.5
    return x[..., 0] - (1.5 * x[..., 1]).sin() - 0.5 * x[..., 2:4].prod(-1)


def _pinned_draws(shape: str, dim: int, y: float, noise: float, count: int) -> Tensor:
    """Standard normals, given that the pin was measured as y."""
    if shape == "shell":
        radius = reference.grid(
            lambda r: ((dim - 1) * r.log() - r**2 / 2 - ((r - dim**0.5 - y) / noise) ** 2 / 2)[
                :, 0
            ],
            [dim**0.5 + y + noise * torch.linspace(-7, 7, 4000)],
            count,
            random.getrandbits(31),
        )
        return radius * torch.nn.functional.normalize(randn(count, dim), dim=1)
    # The pin is linear in the first columns, b, given the rest. Those are drawn by rejection.
    linear, kept = dim // 2 if shape == "product" else 1, list[Tensor]()
    while sum(map(len, kept)) < count:
        x = randn(count, dim + 1)
        x[:, :linear] = 0
        slope = x[:, linear:dim] if shape == "product" else torch.ones(count, 1)
        miss, variance = y - _pin(shape, x), slope.square().sum(1) + noise**2
        log_weights = -(miss**2) / variance / 2 - variance.log() / 2
        most = -0.5 - torch.tensor(y + 1).abs().log() if shape == "product" else 0.0
        b = randn(count, linear)
        gap = miss - (slope * b).sum(1) - noise * randn(count)
        x[:, :linear] = b + slope * (gap / variance)[:, None]
        kept.append(x[torch.rand(count).log() < log_weights - most, :dim])
    return torch.cat(kept)[:count]


def _pin_model(shape: str, dim: int, y: Tensor, noise: Tensor) -> None:
    x = pyro.sample("x", vector(dist.Normal(0.0, 1.0), dim + 1))
    observe(dist.Normal(torch.stack([_pin(shape, x), x[-1]]), noise), y)


def thin(count: int) -> Problem:
    """The new data see the pin weakly or hardly at all, and one free parameter."""
    shape, dim = random.choice(["product", "shell", "wave"]), random.choice([4, 6, 10, 20, 60])
    width = log_uniform(0.02, 0.3)
    noise = torch.tensor([width * log_uniform(3, 300), log_uniform(0.5, 5)])
    y = randn(2) * torch.stack([noise[0], (noise[1] ** 2 + 1).sqrt()])
    variance = 1 / (noise**-2 + torch.tensor([width**-2, 1]))
    mean, deviation = variance * y / noise**2, variance.sqrt()
    new = _pinned_draws(shape, dim, float(mean[0]), float(deviation[0]), TRUTH_DRAWS)

    def log_likelihood(values: Values) -> Tensor:
        pin, free = _pin(shape, values["x"]), values["x"][:, -1]
        return -((pin - mean[0]) ** 2 / variance[0] + ((free - y[1]) / noise[1]) ** 2) / 2

    return Problem(
        old=of_x(lambda n: torch.cat([_pinned_draws(shape, dim, 0.0, width, n), randn(n, 1)], 1)),
        count=count,
        model=_pin_model,
        holders=[{"shape": shape, "dim": dim, "y": y, "noise": noise}],
        truth={"x": torch.cat([new, mean[1] + deviation[1] * randn(TRUTH_DRAWS, 1)], 1)},
        log_likelihood=log_likelihood,
    )


def inside(parts: Mixture, normal: Tensor, limit: Tensor, count: int) -> Tensor:
    """One Gaussian, where x @ normal is under the limit."""
    free, spread = parts.sample(count), parts.covariances[0] @ normal
    mean, deviation = parts.means[0] @ normal, (normal @ spread).sqrt()
    along = mean + deviation * torch.special.ndtri(
        torch.rand(count) * torch.special.ndtr((limit - mean) / deviation)
    )
    return free + (along - free @ normal)[:, None] * spread / deviation**2


def wall(count: int) -> Problem:
    """A Gaussian, cut along one parameter or across two. The log likelihood omits the cut."""
    dim = random.choice([1, 2, 4, 8])
    prior, normal = Mixture.gaussian(dim), torch.zeros(dim)
    normal[: random.choice([1, 1, 2])] = 1
    limit = random.uniform(-2, 1.5) * (normal @ prior.covariances[0] @ normal).sqrt()
    sample = partial(inside, prior, normal, limit)
    seen = Measurements.of(sample(1)[0], log_uniform(0.2, 3), random.choice([1, 1, 2, 5]))
    truth = inside(prior.given(seen), normal, limit, TRUTH_DRAWS)
    return seen.problem(sample, count, truth, prior.log_prob)


def _robust_model(y: Tensor, noise: float) -> None:
    observe(dist.StudentT(4.0, pyro.sample("x", vector(dist.Normal(0, 100), len(y))), noise), y)


def each_column(log_density: Callable[[Tensor], Tensor], dim: int, count: int) -> Tensor:
    """Independent columns, on a grid whose cells grow as a sinh."""
    axis = [torch.linspace(-6, 6, 20_000)]
    columns = (
        reference.grid(
            lambda u, j=j: log_density(u.sinh().expand(-1, dim))[:, j] + u[:, 0].cosh().log(),
            axis,
            count,
            random.getrandbits(31),
        )
        for j in range(dim)
    )
    return torch.cat(list(columns), 1).sinh()


def heavy_tail(count: int) -> Problem:
    """A power law above and a Gaussian below, under a likelihood that lets the tail stand."""
    dim, power, noise = random.choice([1, 2, 4]), log_uniform(1.5, 6), log_uniform(0.5, 10)

    def old(x: Tensor) -> Tensor:
        return torch.where(x < 0, -x.square() / 2, -(power + 1) / 2 * (x**2 / (power + 1)).log1p())

    y = each_column(old, dim, 1)[0] + noise * (randn(dim) + random.choice([0, 0, 2]))

    def pooled(x: Tensor) -> Tensor:
        return old(x) + dist.StudentT(4.0, x, noise).log_prob(y)

    return Problem(
        old=of_x(partial(each_column, old, dim)),
        count=count,
        model=_robust_model,
        holders=[{"y": y, "noise": noise}],
        truth={"x": each_column(pooled, dim, TRUTH_DRAWS)},
        log_likelihood=lambda values: pooled(values["x"]).sum(1),
    )
