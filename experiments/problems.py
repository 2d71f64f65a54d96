"""Generated updates, from easy to hopeless, each with an exact answer."""

import math
import random
from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from experiments import reference
from experiments.cases import (
    Case,
    flat_regression_draws,
    observe,
    randn,
    regression_model,
    vector,
)

TRUTH_DRAWS = 20_000
Problem = tuple[dict[str, Tensor], Case]  # the prior's draws, and the holders that follow


def location_model(y: Tensor, noise: Tensor) -> None:
    observe(dist.Normal(pyro.sample("x", vector(dist.Normal(0, 100), len(y))), noise), y)


def _log_uniform(low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _covariance(dim: int) -> Tensor:
    loadings = randn(dim, 2) * random.choice([0, 0.5, 1.5])
    covariance = loadings @ loadings.T + torch.eye(dim)
    return covariance / covariance.diag().sqrt().outer(covariance.diag().sqrt())


def _measurements(truth: Tensor) -> tuple[list[dict[str, Tensor]], Tensor, Tensor]:
    """One to three holders who measure x, often with a bias; and their joint mean and variance."""
    noise = torch.full_like(truth, _log_uniform(0.1, 3))
    if random.random() < 0.4:
        truth = truth + random.uniform(1, 12) * torch.nn.functional.normalize(
            randn(len(truth)), dim=0
        )
    count = random.choice([1, 1, 2, 3])
    holders = [{"y": truth + noise * randn(len(truth)), "noise": noise} for _ in range(count)]
    return holders, sum(h["y"] for h in holders) / count, noise**2 / count


def _mixture_problem(weights: Tensor, means: Tensor, covariances: Tensor, count: int) -> Problem:
    def mixture(logits: Tensor, loc: Tensor, covariance: Tensor, size: int) -> Tensor:
        pick = dist.Categorical(logits=logits).sample((size,))
        return (
            loc[pick]
            + (torch.linalg.cholesky(covariance)[pick] @ randn(size, loc.shape[1], 1))[..., 0]
        )

    draws = mixture(weights.log(), means, covariances, count + 1)
    holders, y, variance = _measurements(draws[-1])
    joint = covariances + variance.diag()
    gain = covariances @ joint.inverse()
    logits = weights.log() + dist.MultivariateNormal(means, joint).log_prob(y)
    loc, spread = means + (gain @ (y - means)[..., None])[..., 0], gain @ variance.diag()
    truth = mixture(logits, loc, (spread + spread.mT) / 2, TRUTH_DRAWS)
    return {"x": draws[:-1]}, Case(location_model, holders, {"x": truth})


def gaussian(count: int) -> Problem:
    dim = random.choice([1, 2, 4, 8, 16, 30])
    return _mixture_problem(torch.ones(1), 0 * randn(1, dim), _covariance(dim)[None], count)


def modes(count: int) -> Problem:
    dim, parts = random.choice([1, 2, 4, 8]), random.choice([2, 3, 5])
    covariances = torch.stack([_covariance(dim) * _log_uniform(0.1, 1) for _ in range(parts)])
    return _mixture_problem(randn(parts).softmax(0), 1.5 * randn(parts, dim), covariances, count)


def student(count: int) -> Problem:
    """A Student-t prior, as a fine mixture of scales."""
    dim, freedom = random.choice([1, 2, 4, 8]), random.choice([3, 5, 10, 30])
    precision = torch.linspace(-9, 2.5, 100).double().exp()
    weights = (dist.Gamma(freedom / 2, freedom / 2).log_prob(precision) + precision.log()).softmax(
        0
    )
    return _mixture_problem(
        weights, 0 * randn(100, dim), _covariance(dim) / precision[:, None, None], count
    )


def rates(count: int) -> Problem:
    def model(y: Tensor, exposure: float) -> None:
        observe(dist.Poisson(pyro.sample("rate", vector(dist.Gamma(1, 1), len(y))) * exposure), y)

    dim, shape = random.choice([1, 3, 6, 12]), _log_uniform(0.7, 30)
    draws = dist.Gamma(torch.full((dim,), shape).double(), shape).sample((count + 1,))
    truth, exposure = draws[-1] * random.choice([1, 1, 1, 0.2, 4]), shape * _log_uniform(0.3, 30)
    y = torch.poisson(truth * exposure)
    exact = dist.Gamma(shape + y, shape + exposure).sample((TRUTH_DRAWS,))
    return {"rate": draws[:-1]}, Case(model, [{"y": y, "exposure": exposure}], {"rate": exact})


def regression(count: int) -> Problem:
    dim = random.choice([2, 5, 10, 20])
    beta, holders = randn(dim), []
    sizes = [dim + random.choice([5, 15, 100])] + [random.choice([10, 50, 300])] * random.randint(
        1, 2
    )
    for number, rows in enumerate(sizes):
        X = randn(rows, dim) + 0.5 * randn(rows, 1)
        shift = random.choice([0, 0, 0, 1.5]) * (number > 0)
        holders.append({"X": X, "y": X @ beta + shift * X[:, 0] + randn(rows)})
    X, y = (torch.cat([h[key] for h in holders]) for key in "Xy")
    truth = flat_regression_draws(X, y, TRUTH_DRAWS)
    return flat_regression_draws(**holders[0], draws=count), Case(
        regression_model, holders[1:], truth
    )


def banana(count: int) -> Problem:
    bend, width = random.uniform(0.2, 1), _log_uniform(0.1, 0.7)
    raw = randn(count + 1, 2)
    draws = torch.stack([raw[:, 0], bend * (raw[:, 0] ** 2 - 1) + width * raw[:, 1]], 1)
    holders, y, variance = _measurements(draws[-1])

    def log_density(x: Tensor) -> Tensor:
        prior = x[:, 0] ** 2 + ((x[:, 1] - bend * (x[:, 0] ** 2 - 1)) / width) ** 2
        return -0.5 * (prior + ((x - y) ** 2 / variance).sum(1))

    rough = reference.grid(log_density, [torch.linspace(-15, 25, 700)] * 2, 4000, 0)
    axes = [torch.linspace(c.min() - 0.3, c.max() + 0.3, 500) for c in rough.T]
    truth = reference.grid(log_density, axes, TRUTH_DRAWS, 0)
    return {"x": draws[:-1]}, Case(location_model, holders, {"x": truth})


FAMILIES: list[Callable[[int], Problem]] = [gaussian, modes, student, rates, regression, banana]


def generate(number: int, seed: int) -> tuple[str, dict[str, Tensor], Case]:
    """A third of the reservoirs come from a sticky chain, which repeats its draws."""
    random.seed(f"{seed} {number}")
    torch.manual_seed(random.getrandbits(32))
    family, count = FAMILIES[number % len(FAMILIES)], int(_log_uniform(150, 40_000))
    draws, case = family(count)
    if random.random() < 1 / 3:
        fresh = torch.rand(count) < random.choice([0.25, 0.5])
        fresh[0] = True
        draws = {name: values[fresh.cumsum(0) - 1] for name, values in draws.items()}
    return family.__name__, draws, case
