"""Models written in Pyro, NumPyro and PyMC, with pooled posteriors from NumPy alone."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

LANGUAGES = ("Pyro", "NumPyro", "PyMC")
DRAWS = 200_000  # of a reference
ALPHA = (1.0, 2.0, 0.5, 1.0)

Arrays = dict[str, Any]


@dataclass(frozen=True)
class Suite:
    in_either: Callable[..., None]  # gets Pyro or NumPyro, and its array library
    in_pymc: Callable[..., None]  # gets PyMC, inside a model
    holders: list[Arrays]
    truth: Callable[[], Arrays]
    coords: list[Any] = field(default_factory=lambda: [None, None])
    local: tuple[str, ...] = ()
    compared: Callable[[Any], dict[str, Tensor]] = lambda result: dict(result.draws)

    def model(self, language: str) -> Callable[..., Any]:
        if language == "Pyro":
            import pyro.distributions

            return partial(self.in_either, pyro, torch)
        if language == "NumPyro":
            import jax.numpy
            import numpyro.distributions

            return partial(self.in_either, numpyro, jax.numpy)
        import pymc

        def build(**data: Any) -> Any:
            with pymc.Model() as model:
                self.in_pymc(pymc, **data)
            return model

        return build


def on_grid(rng: Any, log_density: Any, *axes: Any) -> list[Any]:
    """Draws from a density over evenly spaced axes, spread inside their cells."""
    chances = special.softmax(log_density).ravel()
    cells = np.unravel_index(rng.choice(chances.size, DRAWS, p=chances), np.shape(log_density))
    jitters = rng.uniform(-0.5, 0.5, (len(axes), DRAWS))
    return [a[i] + u * (a[1] - a[0]) for a, i, u in zip(axes, cells, jitters, strict=True)]


def constrained(rng: Any) -> Suite:
    def in_either(lib: Any, xp: Any, counts: Any, hits: Any, y: Any) -> None:
        dist = lib.distributions
        rate = lib.sample("rate", dist.Gamma(2.0, 1.0))
        chance = lib.sample("chance", dist.Beta(1.0, 3.0))
        level = lib.sample("level", dist.Uniform(-1.0, 3.0))
        with lib.plate("rows", len(y)):
            lib.sample("counts", dist.Poisson(rate), obs=counts)
            lib.sample("hits", dist.Bernoulli(chance), obs=hits)
            lib.sample("y", dist.Normal(level, 2.0), obs=y)

    def in_pymc(pm: Any, counts: Any, hits: Any, y: Any) -> None:
        pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=counts)
        pm.Bernoulli("hits", pm.Beta("chance", 1, 3), observed=hits)
        pm.Normal("y", pm.Uniform("level", -1, 3), 2, observed=y)

    counts, hits, y = rng.poisson(0.7, 16), rng.binomial(1, 0.2, 16), rng.normal(2.6, 2, 16)

    def truth() -> Arrays:
        ends = (np.array([-1, 3]) - y.mean()) / 0.5
        return {
            "rate": rng.gamma(2 + counts.sum(), 1 / 17, DRAWS),
            "chance": rng.beta(1 + hits.sum(), 19 - hits.sum(), DRAWS),
            "level": stats.truncnorm(*ends, y.mean(), 0.5).rvs(DRAWS, rng),
        }

    holders = [{"counts": counts[h::2], "hits": hits[h::2], "y": y[h::2]} for h in (0, 1)]
    return Suite(in_either, in_pymc, holders, truth)


def simplex(rng: Any) -> Suite:
    def in_either(lib: Any, xp: Any, y: Any) -> None:
        shares = lib.sample("shares", lib.distributions.Dirichlet(xp.asarray(ALPHA)))
        with lib.plate("rows", len(y)):
            lib.sample("y", lib.distributions.Categorical(shares), obs=y)

    def in_pymc(pm: Any, y: Any) -> None:
        pm.Categorical("y", pm.Dirichlet("shares", np.array(ALPHA)), observed=y)

    y = rng.choice(4, 40, p=[0.5, 0.3, 0.05, 0.15])
    posterior = np.bincount(y, minlength=4) + ALPHA
    holders = [{"y": y[:20]}, {"y": y[20:]}]
    return Suite(in_either, in_pymc, holders, lambda: {"shares": rng.dirichlet(posterior, DRAWS)})


def correlation(rng: Any) -> Suite:
    def in_either(lib: Any, xp: Any, y: Any) -> None:
        dist = lib.distributions
        factor = lib.sample("factor", dist.LKJCholesky(3, 2.0))
        with lib.plate("rows", len(y)):
            lib.sample("y", dist.MultivariateNormal(xp.zeros(3), scale_tril=factor), obs=y)

    def in_pymc(pm: Any, y: Any) -> None:
        if pm.__version__.startswith("5."):
            matrix = {"cov": pm.LKJCorr("r", n=3, eta=2, return_matrix=True)}
        else:
            matrix = {"chol": pm.LKJCorr("factor", n=3, eta=2)}
        pm.MvNormal("y", np.zeros(3), **matrix, observed=y)

    def compared(result: Any) -> dict[str, Tensor]:
        if "r" in result.draws:
            return {"r": result["r"]}
        return {"r": (result["factor"] @ result["factor"].mT)[:, [0, 0, 1], [1, 2, 2]]}

    y = rng.multivariate_normal(np.zeros(3), [[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]], 30)

    def truth() -> Arrays:
        axis, s = np.linspace(-0.9925, 0.9925, 140), y.T @ y
        a, b, c = np.meshgrid(axis, axis, axis, indexing="ij", sparse=True)
        volume = np.maximum(1 - a * a - b * b - c * c + 2 * a * b * c, 1e-9)
        trace = s[0, 0] * (1 - c * c) + s[1, 1] * (1 - b * b) + s[2, 2] * (1 - a * a)
        trace = trace + 2 * (s[0, 1] * (b * c - a) + s[0, 2] * (a * c - b) + s[1, 2] * (a * b - c))
        density = (1 - len(y) / 2) * np.log(volume) - trace / volume / 2
        density[volume <= 1e-9] = -np.inf
        return {"r": np.stack(on_grid(rng, density, axis, axis, axis), 1)}

    return Suite(in_either, in_pymc, [{"y": y[:15]}, {"y": y[15:]}], truth, compared=compared)


def _groups_in_either(lib: Any, xp: Any, group: Any, y: Any) -> None:
    dist = lib.distributions
    mu, tau = lib.sample("mu", dist.Normal(0.0, 2.0)), lib.sample("tau", dist.LogNormal(0.0, 0.5))
    with lib.plate("group", int(group.max()) + 1):
        effect = lib.sample("effect", dist.Normal(mu, tau))
    with lib.plate("rows", len(y)):
        lib.sample("y", dist.Normal(effect[group], 1.0), obs=y)


def _groups_in_pymc(pm: Any, group: Any, y: Any) -> None:
    pm.modelcontext(None).add_coord("group", length=int(group.max()) + 1)
    effect = pm.Normal("effect", pm.Normal("mu", 0, 2), pm.LogNormal("tau", 0, 0.5), dims="group")
    pm.Normal("y", effect[group], 1, observed=y)


def _pooled_groups(rng: Any, group: Any, y: Any) -> Arrays:
    counts = np.bincount(group)
    means, mus, logs = (
        np.bincount(group, y) / counts,
        np.linspace(-4, 4, 400),
        np.linspace(-3, 2, 300),
    )
    spread = np.sqrt(np.exp(2 * logs)[:, None] + 1 / counts)
    density = stats.norm.logpdf(means, mus[:, None, None], spread).sum(2)
    mu, log_tau = on_grid(rng, density - mus[:, None] ** 2 / 8 - 2 * logs**2, mus, logs)
    pull = np.exp(-2 * log_tau)[:, None]
    effect = rng.normal(
        (pull * mu[:, None] + counts * means) / (pull + counts), (pull + counts) ** -0.5
    )
    return {"mu": mu, "tau": np.exp(log_tau), "effect": effect}


def _grouped(rng: Any, parts: list[Any], rows: int) -> tuple[list[Arrays], Callable[[], Arrays]]:
    """Each holder has some of the groups, in an order of its own."""
    effects = rng.normal(0.5, 1, max(map(max, parts)) + 1)
    holders = [
        {"group": np.repeat(np.arange(len(own)), rows), "y": rng.normal(effects[own].repeat(rows))}
        for own in parts
    ]
    group, y = np.concatenate(parts).repeat(rows), np.concatenate([h["y"] for h in holders])
    return holders, partial(_pooled_groups, rng, group, y)


def hierarchy(rng: Any) -> Suite:
    """The second holder has old groups in another order, lacks some, and brings new ones."""
    parts, names = [[0, 1, 2, 3, 4, 5], [4, 7, 1, 6, 0]], "abcdefgh"
    holders, truth = _grouped(rng, parts, 3)

    def compared(result: Any) -> dict[str, Tensor]:
        order = [result.coords["group"].index(name) for name in names]
        return dict(result.draws) | {"effect": result["effect"][:, order]}

    coords = [{"group": [names[place] for place in own]} for own in parts]
    return Suite(_groups_in_either, _groups_in_pymc, holders, truth, coords, compared=compared)


def effects(rng: Any) -> Suite:
    holders, truth = _grouped(rng, [list(range(30)), list(range(30, 60))], 2)
    return Suite(_groups_in_either, _groups_in_pymc, holders, truth, local=("effect",))


def mixture(rng: Any) -> Suite:
    """Each row's component is a discrete local variable."""

    def in_either(lib: Any, xp: Any, y: Any) -> None:
        dist = lib.distributions
        share, gap = (
            lib.sample("share", dist.Beta(2.0, 2.0)),
            lib.sample("gap", dist.HalfNormal(3.0)),
        )
        with lib.plate("rows", len(y)):
            lib.sample("y", dist.Normal(gap * lib.sample("z", dist.Bernoulli(share)), 1.0), obs=y)

    def in_pymc(pm: Any, y: Any) -> None:
        z = pm.Bernoulli("z", pm.Beta("share", 2, 2), shape=len(y))
        pm.Normal("y", pm.HalfNormal("gap", 3) * z, 1, observed=y)

    y = rng.normal(2.5 * rng.binomial(1, 0.35, 80))

    def truth() -> Arrays:
        shares, gaps = np.linspace(0.00125, 0.99875, 400), np.linspace(0.01, 5.99, 300)
        p, gap = shares[:, None, None], gaps[:, None]
        rows = np.log(p * stats.norm.pdf(y, gap) + (1 - p) * stats.norm.pdf(y)).sum(2)
        density = rows + np.log(p * (1 - p))[..., 0] - gaps**2 / 18
        return dict(zip(("share", "gap"), on_grid(rng, density, shares, gaps), strict=True))

    return Suite(in_either, in_pymc, [{"y": y[:40]}, {"y": y[40:]}], truth, local=("z",))


SUITES = {f.__name__: f for f in (constrained, simplex, correlation, hierarchy, effects, mixture)}


def build(name: str, seed: int = 0) -> Suite:
    return SUITES[name](np.random.default_rng(seed))
