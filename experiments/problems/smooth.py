"""Priors that a mixture can follow, if the draws are enough and the data agree with them."""

import random

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from experiments import reference
from experiments.cases import flat_regression_draws, observe, randn, regression_model, vector
from experiments.nuts import Sampled
from experiments.problems.parts import (
    TRUTH_DRAWS,
    Measurements,
    Mixture,
    Problem,
    Values,
    covariance,
    log_uniform,
)


def gaussian(count: int) -> Problem:
    return Mixture.gaussian(random.choice([1, 2, 4, 8, 16, 30])).problem(count)


def modes(count: int) -> Problem:
    dim, parts = random.choice([1, 2, 4, 8]), random.choice([2, 3, 5])
    covariances = torch.stack([covariance(dim) * log_uniform(0.1, 1) for _ in range(parts)])
    return Mixture(randn(parts), 1.5 * randn(parts, dim), covariances).problem(count)


def student(count: int) -> Problem:
    """A Student-t prior, as a fine mixture of scales."""
    dim, freedom = random.choice([1, 2, 4, 8]), random.choice([3, 5, 10, 30])
    precision = torch.linspace(-9, 2.5, 60).double().exp()
    logits = dist.Gamma(freedom / 2, freedom / 2).log_prob(precision) + precision.log()
    covariances = covariance(dim) / precision[:, None, None]
    return Mixture(logits, torch.zeros(60, dim), covariances).problem(count)


def wide(count: int) -> Problem:
    """From 60 to 300 parameters, with 3 to 130 draws for each."""
    dim = random.choice([60, 100, 150, 300])
    prior = Mixture.gaussian(dim)
    seen = Measurements.of(prior.sample(1)[0], log_uniform(1, 10), 1)
    return prior.problem(int(dim * log_uniform(3, 130)), seen)


def _poisson_model(y: Tensor, exposure: float) -> None:
    observe(dist.Poisson(pyro.sample("rate", vector(dist.Gamma(1, 1), len(y))) * exposure), y)


def _rates(count: int, dim: int, bias: float, holders: int) -> Problem:
    shape = log_uniform(0.7, 30)
    old = dist.Gamma(torch.full((dim,), shape).double(), shape)
    exposure = shape * log_uniform(0.3, 30)
    y = torch.poisson((old.sample() * bias * exposure / holders).expand(holders, -1))
    exact = dist.Gamma(shape + y.sum(0), shape + exposure)
    return Problem(
        old=lambda count: Sampled({"rate": old.sample((count,))}, None),
        count=count,
        model=_poisson_model,
        holders=[{"y": own, "exposure": exposure / holders} for own in y],
        truth={"rate": exact.sample((TRUTH_DRAWS,))},
        log_likelihood=lambda values: (exact.log_prob(values["rate"]) + values["rate"]).sum(1),
    )


def rates(count: int) -> Problem:
    return _rates(count, random.choice([1, 3, 6, 12]), random.choice([1, 1, 1, 0.2, 4]), 1)


def relay(count: int) -> Problem:
    """From 5 to 100 small updates, a quarter of them with a bias that only their sum shows."""
    stages, dim = round(log_uniform(5, 100)), random.choice([1, 2, 4, 8])
    biased = random.random() < 0.25
    if random.random() < 0.4:
        return _rates(count, dim, 3 if biased else 1, stages)
    prior = Mixture.gaussian(dim)
    truth = prior.sample(1)[0] + biased * random.uniform(2, 8) * torch.eye(dim)[0]
    return prior.problem(count, Measurements.of(truth, log_uniform(0.2, 3) * stages**0.5, stages))


def regression_log_likelihood(X: Tensor, y: Tensor, values: Values) -> Tensor:
    beta, sigma = values["beta"], values["sigma"]
    squares = y @ y - 2 * beta @ (X.T @ y) + (beta @ (X.T @ X) * beta).sum(1)
    return -len(y) * sigma.log() - squares / (2 * sigma**2)


def regression(count: int) -> Problem:
    dim = random.choice([2, 5, 10, 20])
    beta, holders = randn(dim), []
    later = [random.choice([10, 50, 300])] * random.randint(1, 2)
    for number, rows in enumerate([dim + random.choice([5, 15, 100]), *later]):
        X = randn(rows, dim) + 0.5 * randn(rows, 1)
        shift = random.choice([0, 0, 0, 1.5]) * (number > 0)
        holders.append({"X": X, "y": X @ beta + shift * X[:, 0] + randn(rows)})
    X, y = (torch.cat([h[key] for h in holders]) for key in "Xy")
    return Problem(
        old=lambda count: Sampled(flat_regression_draws(**holders[0], draws=count), None),
        count=count,
        model=regression_model,
        holders=holders[1:],
        truth=flat_regression_draws(X, y, TRUTH_DRAWS),
        log_likelihood=lambda values: regression_log_likelihood(X, y, values),
    )


def banana(count: int) -> Problem:
    bend, width = random.uniform(0.2, 1), log_uniform(0.1, 0.7)

    def sample(count: int) -> Tensor:
        raw = randn(count, 2)
        return torch.stack([raw[:, 0], bend * (raw[:, 0] ** 2 - 1) + width * raw[:, 1]], 1)

    seen = Measurements.usual(sample(1)[0])

    def old(x: Tensor) -> Tensor:
        return -0.5 * (x[:, 0] ** 2 + ((x[:, 1] - bend * (x[:, 0] ** 2 - 1)) / width) ** 2)

    def log_density(x: Tensor) -> Tensor:
        return old(x) + seen.log_likelihood(x)

    rough = reference.grid(log_density, [torch.linspace(-15, 25, 700)] * 2, 4000, 0)
    axes = [torch.linspace(c.min() - 0.3, c.max() + 0.3, 1000) for c in rough.T]
    return seen.problem(sample, count, reference.grid(log_density, axes, TRUTH_DRAWS, 0), old)
