"""Models for timing `fit`, each written once for Pyro and NumPyro as in `imported_cases`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from experiments import cases, datasets
from experiments.cases import Data, randn, vector


class Fit(NamedTuple):
    model: Callable[..., Any]
    data: Data
    truth: dict[str, Tensor] | None = None  # published reference draws


def _volatility(sample: Any, dist: Any, xp: Any, y: Any) -> None:
    level = sample("level", dist.Normal(0.0, 2.0))
    step = sample("step", dist.HalfNormal(0.5))
    shocks = sample("shocks", vector(dist.Normal(0.0, 1.0), len(y)))
    scale = xp.exp((level + step * xp.cumsum(shocks, 0)) / 2)
    sample("y", dist.Normal(0.0, scale).to_event(1), obs=y)


def volatility(root: Path, days: int = 250) -> Fit:
    """Returns whose log variance is a random walk."""
    return Fit(_volatility, {"y": (0.15 * randn(days).cumsum(0) / 2).exp() * randn(days)})


def _crossed(sample: Any, dist: Any, xp: Any, x: Any, a: Any, b: Any, y: Any, sizes: Any) -> None:
    mean = sample("intercept", dist.Normal(0.0, 5.0)) + sample("slope", dist.Normal(0.0, 5.0)) * x
    for name, index, size in zip("ab", (a, b), sizes, strict=True):
        spread = sample(f"sd_{name}", dist.HalfNormal(1.0))
        mean = mean + spread * sample(f"z_{name}", vector(dist.Normal(0.0, 1.0), size))[index]
    sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(2.0))).to_event(1), obs=y)


def crossed(root: Path, rows: int = 2000, sizes: tuple[int, int] = (100, 40)) -> Fit:
    """A regression with an effect for each level of two factors."""
    x, (a, b) = randn(rows), (torch.randint(size, (rows,)) for size in sizes)
    y = 1 + 0.5 * x + 0.7 * randn(sizes[0])[a] + 0.4 * randn(sizes[1])[b] + randn(rows)
    return Fit(_crossed, {"x": x, "a": a, "b": b, "y": y, "sizes": sizes})


def _responses(sample: Any, dist: Any, xp: Any, person: Any, item: Any, y: Any, sizes: Any) -> None:
    mean = sample("mean", dist.Normal(0.75, 1.0))
    ability = sample("ability", vector(dist.Normal(0.0, 1.0), sizes[0]))
    difficulty = sample("difficulty", vector(dist.Normal(0.0, 1.0), sizes[1]))
    logits = mean + ability[person] - difficulty[item]
    sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=y)


def responses(root: Path, rows: int = 4000, sizes: tuple[int, int] = (150, 40)) -> Fit:
    """Item responses under Rasch's model, with some answers missing."""
    pairs = torch.randperm(sizes[0] * sizes[1])[:rows].sort().values
    person, item = pairs // sizes[1], pairs % sizes[1]
    y = torch.bernoulli((0.75 + randn(sizes[0])[person] - randn(sizes[1])[item]).sigmoid())
    return Fit(_responses, {"person": person, "item": item, "y": y, "sizes": sizes})


def _robust(sample: Any, dist: Any, xp: Any, X: Any, y: Any) -> None:
    beta = sample("beta", vector(dist.Normal(0.0, 1.0), X.shape[1]))
    rows = dist.StudentT(4.0, X @ beta, sample("sigma", dist.HalfNormal(2.0)))
    sample("y", rows.to_event(1), obs=y)


def robust(root: Path, rows: int = 1000, dim: int = 120) -> Fit:
    """A regression with Student's errors, on inputs that have a correlation of 0.2."""
    X = randn(rows, dim) + 0.5 * randn(rows, 1)
    noise = torch.distributions.StudentT(4.0).sample((rows,)).double()
    return Fit(_robust, {"X": X, "y": X @ (0.3 * randn(dim)) + noise})


def _logistic(sample: Any, dist: Any, xp: Any, X: Any, y: Any) -> None:
    beta = sample("beta", vector(dist.Normal(0.0, 1.0), X.shape[1]))
    sample("y", dist.Bernoulli(logits=X @ beta).to_event(1), obs=y)


def logistic(root: Path, rows: int, dim: int) -> Fit:
    X = randn(rows, dim)
    return Fit(_logistic, {"X": X, "y": torch.bernoulli((X @ randn(dim) / dim**0.5).sigmoid())})


def _pooled(case: cases.Case) -> Data:
    return {name: torch.cat([own[name] for own in case.holders]) for name in case.holders[0]}


def _linear(sample: Any, dist: Any, xp: Any, X: Any, y: Any) -> None:
    beta = sample("beta", vector(dist.Normal(0.0, 1000.0), X.shape[1]))
    sample("y", dist.Normal(X @ beta, sample("sigma", dist.HalfNormal(1000.0))).to_event(1), obs=y)


def nes1972(root: Path) -> Fit:
    return Fit(_linear, _pooled(case := cases.nes1972(root)), case.truth)


def _diamonds(sample: Any, dist: Any, xp: Any, X: Any, y: Any) -> None:
    b = sample("b", vector(dist.Normal(0.0, 1.0), X.shape[1]))
    intercept = sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
    sigma = sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 10.0)))
    sample("y", dist.Normal(intercept + X @ b, sigma).to_event(1), obs=y)


def diamonds(root: Path) -> Fit:
    return Fit(_diamonds, _pooled(case := cases.diamonds(root)), case.truth)


def _schools(sample: Any, dist: Any, xp: Any, sigma: Any, y: Any) -> None:
    mu, tau = sample("mu", dist.Normal(0.0, 5.0)), sample("tau", dist.HalfCauchy(5.0))
    z = sample("z", vector(dist.Normal(0.0, 1.0), len(y)))
    sample("y", dist.Normal(mu + tau * z, sigma).to_event(1), obs=y)


def eight_schools(root: Path) -> Fit:
    return Fit(_schools, _pooled(case := cases.eight_schools(root)), case.truth)


def _warming(sample: Any, dist: Any, xp: Any, x: Any, y: Any, priors: Any) -> None:
    alpha, beta = (sample(name, dist.Normal(*priors[name])) for name in ("alpha", "beta"))
    rows = dist.Normal(alpha + beta * x, sample("sigma", dist.HalfNormal(1000.0)))
    sample("y", rows.to_event(1), obs=y)


def kilpisjarvi(root: Path) -> Fit:
    data, truth = datasets.posteriordb(root, "kilpisjarvi_mod")
    priors = {n: (float(data[f"pmu{n}"]), float(data[f"ps{n}"])) for n in ("alpha", "beta")}
    return Fit(_warming, {"x": data["x"], "y": data["y"], "priors": priors}, truth)


FITS = {
    make.__name__: make
    for make in (
        *(volatility, crossed, responses, robust),
        *(nes1972, diamonds, eight_schools, kilpisjarvi),
    )
}
