"""Models with many local variables, each beside the same model with those summed out by hand.

A hand-written likelihood takes an array library, so that NumPyro can run it for the reference.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

ENUMERATE = {"enumerate": "parallel"}
STATES = 3


@dataclass(frozen=True, kw_only=True)
class Case:
    model: Callable[..., Any]
    data: dict[str, Any]
    local: tuple[str, ...] = ()
    # These two take a sampling function, the distributions and the array library.
    shared: Callable[..., dict[str, Any]]
    by_hand: Callable[..., Any]  # the log likelihood, from the shared variables and the data
    truth: dict[str, Any]  # where the reference chains start
    canonical: Callable[[dict[str, Tensor]], dict[str, Tensor]] = dict  # undoes label switching

    def summed(self, sample: Any, factor: Any, d: Any, xp: Any, **data: Any) -> None:
        factor("y", self.by_hand(d, xp, **self.shared(sample, d, xp), **data))

    @property
    def summed_in_pyro(self) -> Callable[..., None]:
        return lambda **data: self.summed(pyro.sample, pyro.factor, dist, torch, **data)


def log_sum_exp(xp: Any, values: Any, axis: int) -> Any:
    if xp is torch:
        return values.logsumexp(axis)
    from jax.nn import logsumexp

    return logsumexp(values, axis)


def _by_order_of(key: str, draws: dict[str, Tensor]) -> dict[str, Tensor]:
    order, found = draws[key].argsort(1), dict(draws)
    for name, values in draws.items():
        if values.ndim == 2:
            found[name] = values.gather(1, order)
        elif values.ndim == 3:
            rows = torch.arange(len(values))[:, None, None]
            found[name] = values[rows, order[:, :, None], order[:, None, :]]
    return found


def normal_mixture(rows: int = 24) -> Case:
    def shared(sample: Any, d: Any, xp: Any) -> dict[str, Any]:
        return {
            "w": sample("w", d.Beta(0.5, 0.5)),
            "sd": sample("sd", d.LogNormal(0.0, 2.0)),
            "mu": sample("mu", d.Normal(0.0, 10.0).expand([2]).to_event(1)),
        }

    def model(y: Tensor) -> None:
        w, sd, mu = shared(pyro.sample, dist, torch).values()
        with pyro.plate("rows", len(y)):
            z = pyro.sample("z", dist.Bernoulli(w), infer=ENUMERATE)
            pyro.sample("y", dist.Normal(mu[0] + z * (mu[1] - mu[0]), sd), obs=y)

    def by_hand(d: Any, xp: Any, w: Any, sd: Any, mu: Any, y: Any) -> Any:
        each = d.Normal(mu, sd).log_prob(y[:, None]) + xp.log(xp.stack([1 - w, w]))
        return log_sum_exp(xp, each, 1).sum()

    def canonical(draws: dict[str, Tensor]) -> dict[str, Tensor]:
        swapped = draws["mu"][:, 0] > draws["mu"][:, 1]
        return _by_order_of("mu", draws) | {"w": torch.where(swapped, 1 - draws["w"], draws["w"])}

    return Case(
        model=model,
        data={"y": torch.randn(rows).double() + 10 * (torch.arange(rows) % 2)},
        shared=shared,
        by_hand=by_hand,
        truth={"w": 0.5, "sd": 1.0, "mu": np.array([0.0, 10.0])},
        canonical=canonical,
    )


def poisson_mixture(rows: int = 300) -> Case:
    """Enumeration is not asked for."""

    def shared(sample: Any, d: Any, xp: Any) -> dict[str, Any]:
        return {
            "w": sample("w", d.Dirichlet(2 * xp.ones(STATES))),
            "rate": sample("rate", d.LogNormal(2.0, 1.5).expand([STATES]).to_event(1)),
        }

    def model(y: Tensor) -> None:
        w, rate = shared(pyro.sample, dist, torch).values()
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Poisson(rate[pyro.sample("z", dist.Categorical(w))]), obs=y)

    def by_hand(d: Any, xp: Any, w: Any, rate: Any, y: Any) -> Any:
        return log_sum_exp(xp, d.Poisson(rate).log_prob(y[:, None]) + xp.log(w), 1).sum()

    truth = {"w": np.array([0.5, 0.3, 0.2]), "rate": np.array([2.0, 9.0, 25.0])}
    z = torch.multinomial(torch.tensor(truth["w"]), rows, True)
    return Case(
        model=model,
        data={"y": torch.poisson(torch.tensor(truth["rate"])[z])},
        local=("z",),
        shared=shared,
        by_hand=by_hand,
        truth=truth,
        canonical=partial(_by_order_of, "rate"),
    )


def hidden_markov(steps: int = 150, as_distribution: bool = False) -> Case:
    def shared(sample: Any, d: Any, xp: Any) -> dict[str, Any]:
        return {
            "moves": sample("moves", d.Dirichlet(1 + 4 * xp.eye(STATES)).to_event(1)),
            "mu": sample("mu", d.Normal(0.0, 5.0).expand([STATES]).to_event(1)),
            "sd": sample("sd", d.LogNormal(0.0, 1.0)),
        }

    def model(y: Tensor) -> None:
        moves, mu, sd = shared(pyro.sample, dist, torch).values()
        chances = torch.ones(STATES) / STATES
        for t in pyro.markov(range(len(y))):
            x = pyro.sample(f"x_{t}", dist.Categorical(chances), infer=ENUMERATE)
            pyro.sample(f"y_{t}", dist.Normal(mu[x], sd), obs=y[t])
            chances = moves[x]

    def with_distribution(y: Tensor) -> None:
        moves, mu, sd = shared(pyro.sample, dist, torch).values()
        # DiscreteHMM makes a move before its first observation, so the first leaves it uniform.
        logits = torch.cat(
            [0 * moves[None] - np.log(STATES), moves.log().expand(len(y) - 1, -1, -1)]
        )
        pyro.sample("y", dist.DiscreteHMM(torch.zeros(STATES), logits, dist.Normal(mu, sd)), obs=y)

    def by_hand(d: Any, xp: Any, moves: Any, mu: Any, sd: Any, y: Any) -> Any:
        seen, log_moves = d.Normal(mu, sd).log_prob(y[:, None]), xp.log(moves)

        def forward(state: Any, row: Any) -> tuple[Any, None]:
            return log_sum_exp(xp, state[:, None] + log_moves, 0) + row, None

        state = seen[0] - np.log(STATES)
        if xp is torch:
            for row in seen[1:]:
                state = forward(state, row)[0]
        else:
            from jax.lax import scan

            state = scan(forward, state, seen[1:])[0]
        return log_sum_exp(xp, state, 0)

    truth = {"moves": 0.08 + 0.76 * np.eye(STATES), "mu": np.array([-3.0, 0.0, 3.0]), "sd": 1.0}
    path = [0]
    for _ in range(steps - 1):
        path.append(int(torch.multinomial(torch.tensor(truth["moves"][path[-1]]), 1)))
    return Case(
        model=with_distribution if as_distribution else model,
        data={"y": torch.tensor(truth["mu"][path]) + torch.randn(steps)},
        shared=shared,
        by_hand=by_hand,
        truth=truth,
        canonical=partial(_by_order_of, "mu"),
    )


def _effects_prior(sample: Any, d: Any, xp: Any) -> dict[str, Any]:
    return {"mu": sample("mu", d.Normal(0.0, 5.0)), "tau": sample("tau", d.HalfNormal(2.0))}


def normal_effects(library: Any, d: Any, centred: bool, y: Any) -> None:
    """`library` is Pyro or NumPyro."""
    mu, tau = _effects_prior(library.sample, d, None).values()
    with library.plate("rows", len(y)):
        library.sample("y", d.Normal(_effect(library, d, centred, mu, tau), 1.0), obs=y)


def logistic_effects(library: Any, d: Any, centred: bool, x: Any, group: Any, y: Any) -> None:
    mu, tau, beta = _logistic_prior(library.sample, d, None).values()
    with library.plate("groups", len(y) // ROWS_A_GROUP):
        u = _effect(library, d, centred, mu, tau)
    with library.plate("rows", len(y)):
        library.sample("y", d.Bernoulli(logits=u[group] + beta * x), obs=y)


def _effect(library: Any, d: Any, centred: bool, mu: Any, tau: Any) -> Any:
    if centred:
        return library.sample("u", d.Normal(mu, tau))
    return mu + tau * library.sample("u", d.Normal(0.0, 1.0))


def _logistic_prior(sample: Any, d: Any, xp: Any) -> dict[str, Any]:
    return _effects_prior(sample, d, xp) | {"beta": sample("beta", d.Normal(0.0, 2.0))}


ROWS_A_GROUP = 4
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


def normal_locals(groups: int = 500) -> Case:
    return Case(
        model=partial(normal_effects, pyro, dist, True),
        data={"y": 1 + 1.49**0.5 * torch.randn(groups).double()},
        local=("u",),
        shared=_effects_prior,
        by_hand=lambda d, xp, mu, tau, y: d.Normal(mu, xp.sqrt(1 + tau**2)).log_prob(y).sum(),
        truth={"mu": 1.0, "tau": 0.7},
    )


def logistic_locals(groups: int = 500) -> Case:
    def by_hand(d: Any, xp: Any, mu: Any, tau: Any, beta: Any, x: Any, group: Any, y: Any) -> Any:
        logits = mu + tau * xp.asarray(NODES)[:, None] + beta * x
        each = d.Bernoulli(logits=logits).log_prob(y).reshape(len(NODES), -1, ROWS_A_GROUP).sum(2)
        weights = xp.asarray(np.log(NODE_WEIGHTS / NODE_WEIGHTS.sum()))
        return log_sum_exp(xp, each + weights[:, None], 0).sum()

    group = torch.arange(groups).repeat_interleave(ROWS_A_GROUP)
    x = torch.randn(len(group)).double()
    y = torch.bernoulli((torch.randn(groups)[group] - 0.5 + 0.8 * x).sigmoid())
    return Case(
        model=partial(logistic_effects, pyro, dist, True),
        data={"x": x, "group": group, "y": y},
        local=("u",),
        shared=_logistic_prior,
        by_hand=by_hand,
        truth={"mu": -0.5, "tau": 1.0, "beta": 0.8},
    )


TOPICS, WORDS = 5, 100
WORD_WEIGHT, TOPIC_WEIGHT = 0.3, 0.5  # of the Dirichlet priors


def topic_model(words: Tensor) -> None:
    """`words` is [words of a document, documents]."""
    with pyro.plate("topics", TOPICS):
        topics = pyro.sample("topic_words", dist.Dirichlet(WORD_WEIGHT * torch.ones(WORDS)))
    with pyro.plate("documents", words.shape[1]):
        shares = pyro.sample("shares", dist.Dirichlet(TOPIC_WEIGHT * torch.ones(TOPICS)))
        with pyro.plate("places", len(words)):
            z = pyro.sample("z", dist.Categorical(shares), infer=ENUMERATE)
            pyro.sample("words", dist.Categorical(topics[z]), obs=words)


def corpus(documents: int, length: int) -> Tensor:
    topics = dist.Dirichlet(WORD_WEIGHT * torch.ones(WORDS)).sample((TOPICS,))
    shares = dist.Dirichlet(TOPIC_WEIGHT * torch.ones(TOPICS)).sample((documents,))
    return torch.multinomial(shares @ topics, length, True).T
