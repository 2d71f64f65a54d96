"""Rows of many shapes, and models that are fitted to them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pyro
import pyro.distributions
import torch
from torch import Tensor

from experiments.cases import Data, randn
from experiments.globem_model import shared_variables
from experiments.synthetic_cases import network_model


def _clusters(count: int, features: int) -> Tensor:
    own = torch.randint(6, (count,))
    return 2 * randn(6, features)[own] + torch.rand(6, 1)[own] * randn(count, features)


def _mixed(count: int, features: int) -> Tensor:
    values = randn(count, features)
    return values.where(torch.arange(features) % 2 == 0, (values > 0.5).double())


# Each makes [count, features] from one population, so that some of the rows can be set aside.
SHAPES: dict[str, Callable[[int, int], Tensor]] = {
    "normal": randn,
    "correlated": lambda n, k: randn(n, k) @ randn(k, k) / k**0.5,
    "skewed": lambda n, k: randn(n, k).exp(),
    "heavy": lambda n, k: randn(n, k) / randn(n, 3).square().mean(1, True).sqrt(),
    "curved": lambda n, k: (randn(n, 2) @ randn(2, k)).sin() + 0.05 * randn(n, k),
    "clusters": _clusters,
    "binary": lambda n, k: (randn(n, k) > 0.5).double(),
    "mixed": _mixed,
    "rounded": lambda n, k: (3 * randn(n, k)).round() / 3,
    "censored": lambda n, k: randn(n, k).clamp(min=0),
}

SIZES, GAINS = (4, 20, 1), (0.5, 0.5)
network = partial(network_model, SIZES, GAINS)


def network_rows(count: int, shape: str = "normal") -> Data:
    """Rows for a network of 121 weights, as in `synthetic_cases.network`."""
    X = SHAPES[shape](count, SIZES[0])
    return {"X": X, "y": (1.5 * X[:, 0]).sin() + 0.5 * X[:, 1] * X[:, 2] + 0.3 * randn(count)}


def logistic(sample: Any, dist: Any, xp: Any, X: Any, y: Any) -> None:
    intercept = sample("intercept", dist.Normal(0.0, 1.0))
    beta = sample("beta", dist.Normal(0.0, 1.0).expand([X.shape[1]]).to_event(1))
    sample("y", dist.Bernoulli(logits=intercept + X @ beta).to_event(1), obs=y)


def logistic_rows(count: int, shape: str = "normal", features: int = 15) -> Data:
    X = SHAPES[shape](count, features)
    return {"X": X, "y": (X @ randn(features) / features**0.5).sigmoid().bernoulli()}


def powered(model: Any, power: float, sample: Any, *libraries: Any, **data: Any) -> None:
    """Raise a model's likelihood to a power, under NumPyro."""
    from numpyro import handlers

    def scaled(name: str, fn: Any, obs: Any = None) -> Any:
        with handlers.scale(scale=1.0 if obs is None else power):
            return sample(name, fn, obs=obs)

    model(scaled, *libraries, **data)


def participants(X: Tensor, who: Tensor, y: Tensor) -> None:
    """The paper's GLOBEM model, for a holder that may have several participants."""
    beta, tau = shared_variables()
    with pyro.plate("participants", int(who.max()) + 1):
        b = pyro.sample("b", pyro.distributions.Normal(0, tau))
    pyro.sample("y", pyro.distributions.Bernoulli(logits=X @ beta + b[who]).to_event(1), obs=y)


def joined(holders: Sequence[Data]) -> Data:
    who = [torch.full([len(own["y"])], number) for number, own in enumerate(holders)]
    return {name: torch.cat([own[name] for own in holders]) for name in "Xy"} | {
        "who": torch.cat(who)
    }
