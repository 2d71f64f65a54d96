"""Generated uses of `old_prior`, `discount`, `replaces`, `mix` and approximate fits.

Each has a reference from a grid, a closed form or a sampler that shares no code with flagtorch.
"""

import random
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import softplus

import flagtorch
from experiments import reference
from experiments.cases import observe, randn, vector
from experiments.problems.parts import (
    TRUTH_DRAWS,
    LogDensity,
    Measurements,
    Mixture,
    Values,
    covariance,
    location_model,
    log_uniform,
)
from flagtorch import Reservoir

OUTCOMES: dict[str, Callable[[Tensor], Any]] = {
    "normal": lambda eta: dist.Normal(eta, 1.0),
    "logistic": lambda eta: dist.Bernoulli(logits=eta),
    "poisson": lambda eta: dist.Poisson(eta.clamp(-30, 30).exp()),
}


@dataclass(frozen=True, kw_only=True)
class Revised:
    run: Callable[..., Reservoir]  # takes further options of `update` or `combine`
    before: Values  # from where the posterior has moved
    truth: Values
    log_likelihood: Callable[[Values], Tensor]  # the target's log density
    derived: dict[str, Callable[[Values], Tensor]] = field(default_factory=dict)
    logged: tuple[str, ...] = ()


def _seed() -> int:
    return random.getrandbits(31)


def _reservoir(name: str, draws: Tensor, log_density: LogDensity, densities: bool) -> Reservoir:
    return Reservoir.from_draws(
        {name: draws}, log_density=log_density(draws) if densities else None
    )


def _any_prior() -> Any:
    scale = log_uniform(0.3, 10)
    return random.choice(
        [
            dist.Normal(0.0, scale),
            dist.Normal(0.5, scale),
            dist.StudentT(4.0, 0.0, scale),
            dist.Laplace(0.0, scale),
        ]
    )


@dataclass(frozen=True)
class Regression:
    family: str
    X: Tensor
    y: Tensor

    @classmethod
    def of(cls, rows: int) -> "Regression":
        dim, family = random.choice([1, 2, 3, 5, 8]), random.choice(list(OUTCOMES))
        X = (randn(rows, dim) + 0.5 * randn(rows, 1)) / dim**0.5
        return cls(family, X, OUTCOMES[family](X @ (0.7 * randn(dim))).sample())

    def model(self, prior: Any, X: Tensor, y: Tensor) -> None:
        beta = pyro.sample("beta", vector(prior, self.X.shape[1]))
        observe(OUTCOMES[self.family](X.to(beta) @ beta), y)

    def rows(self, rows: slice) -> dict[str, Tensor]:
        return {"X": self.X[rows], "y": self.y[rows]}

    def log_density(self, prior: Any, weights: Tensor) -> LogDensity:
        def at(beta: Tensor) -> Tensor:
            terms = OUTCOMES[self.family](beta @ self.X.T).log_prob(self.y)
            return prior.log_prob(beta).sum(1) + terms @ weights

        return at

    def weights(self, rows: slice) -> Tensor:
        weights = torch.zeros_like(self.y)
        weights[rows] = 1
        return weights

    def draws(self, log_density: LogDensity, count: int) -> Tensor:
        start = 0.01 + torch.zeros(self.X.shape[1])
        smooth = partial(_rounded_off, log_density)
        chains = reference.metropolis(log_density, start, max(count, 2000), _seed(), guide=smooth)
        return chains.flatten(0, 1)[:count]

    def case(self, run: Callable[..., Reservoir], before: Tensor, target: LogDensity) -> Revised:
        return Revised(
            run=run,
            before={"beta": before},
            truth={"beta": self.draws(target, TRUTH_DRAWS // 2)},
            log_likelihood=lambda values: target(values["beta"]),
        )


def _rounded_off(log_density: LogDensity, beta: Tensor) -> Tensor:
    """Add curvature, so that a first proposal exists where a Laplace prior has none."""
    return log_density(beta) - beta.square().sum(1) / 2


def _updated(swap: bool, discount: bool, take_out: bool, count: int, densities: bool) -> Revised:
    old, new = round(log_uniform(20, 400)), random.choice([0, 10, 50, 200])
    gone = round(old * random.choice([0.1, 0.3, 0.6, 1])) * take_out
    power = log_uniform(0.05, 0.9) if discount else 1.0
    study, prior = Regression.of(old + new), _any_prior()
    old_prior = _any_prior() if swap else prior
    before = study.log_density(old_prior, study.weights(slice(old)))
    reservoir = _reservoir("beta", study.draws(before, count), before, densities)
    run = partial(
        flagtorch.update,
        reservoir,
        partial(study.model, prior),
        study.rows(slice(old, None)) if new else None,
        old_prior={"beta": old_prior} if swap else None,
        discount=power,
        replaces=study.rows(slice(gone)) if gone else None,
    )
    weights = power * study.weights(slice(gone, old)) + study.weights(slice(old, None))
    return study.case(run, reservoir["beta"], study.log_density(prior, weights))


def rate(count: int, densities: bool) -> Revised:
    """A skewed posterior of a few events, under another prior and a discount."""
    events, shape, power = (
        random.choice([0, 1, 3, 10, 50]),
        log_uniform(0.5, 3),
        log_uniform(0.1, 1),
    )
    old, prior = (
        dist.Gamma(shape + events, 1.2),
        dist.LogNormal(float(randn(1)), log_uniform(0.5, 3)),
    )
    exposure = log_uniform(0.01, 2)
    y = torch.poisson(exposure * old.sample())

    def model(y: Tensor) -> None:
        pyro.sample("y", dist.Poisson(exposure * pyro.sample("rate", prior)), obs=y)

    def target(u: Tensor) -> Tensor:
        return prior.base_dist.log_prob(u) + (power * events + y) * u - (power + exposure) * u.exp()

    reservoir = _reservoir("rate", old.sample([count]), old.log_prob, densities)
    options = {"old_prior": {"rate": dist.Gamma(shape, 0.2)}, "discount": power}
    logs = reference.grid(
        lambda u: target(u[:, 0]), [torch.linspace(-20, 10, 30_000)], TRUTH_DRAWS, _seed()
    )
    return Revised(
        run=partial(flagtorch.update, reservoir, model, {"y": y}, **options),
        before=dict(reservoir.draws),
        truth={"rate": logs[:, 0].exp()},
        log_likelihood=lambda values: target(values["rate"].log()),
        logged=("rate",),
    )


def shards(count: int, densities: bool) -> Revised:
    """Each part was fitted under a prior of its own."""
    number, rows, prior = random.choice([2, 4, 8]), round(log_uniform(15, 150)), _any_prior()
    study, parts, olds = Regression.of(number * rows), {}, {}
    for place in range(number):
        olds[name := f"part {place}"] = {"beta": (own := _any_prior())}
        before = study.log_density(own, study.weights(slice(place * rows, (place + 1) * rows)))
        parts[name] = _reservoir("beta", study.draws(before, count), before, densities)
    run = partial(
        flagtorch.combine, parts, partial(study.model, prior), study.rows(slice(3)), old_prior=olds
    )
    return study.case(run, parts[name]["beta"], study.log_density(prior, torch.ones_like(study.y)))


def arms_model(count: int) -> None:
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 2.0)), pyro.sample("tau", dist.HalfNormal(1.0))
    with pyro.plate("arm", count):
        pyro.sample("theta", dist.Normal(mu, tau))


def exact_arms(responders: Tensor, patients: Tensor, count: int) -> tuple[Values, LogDensity]:
    """Return draws of `arms_model`'s mu and tau, and the log density of (mu, tau)."""
    nodes = torch.linspace(-6, 6, 321)

    def log_density(points: Tensor) -> Tensor:
        theta = points[:, :1] + points[:, 1:] * nodes
        costs, total = softplus(theta), -(points[:, 0] ** 2) / 8 - points[:, 1] ** 2 / 2
        for y, n in zip(responders, patients, strict=True):
            total = total + (y * theta - n * costs - nodes**2 / 2).logsumexp(1)
        return total

    cells = (torch.arange(120) + 0.5) / 120
    rough = reference.grid(log_density, [12 * cells - 6, 4 * cells], 10_000, 0)
    low, high = rough.amin(0) - 0.1, rough.amax(0) + 0.1
    axes = [low[0] + (high[0] - low[0]) * cells, high[1] * cells]
    mu, tau = reference.grid(log_density, axes, count, 0).T
    return {"mu": mu, "tau": tau}, log_density


def arm_alone(responders: Tensor, patients: Tensor, count: int, densities: bool) -> Reservoir:
    """Under a prior that is Normal(0, 3)."""

    def log_density(theta: Tensor) -> Tensor:
        return responders * theta - patients * softplus(theta) - theta**2 / 18

    draws = reference.grid(
        lambda x: log_density(x[:, 0]), [torch.linspace(-15, 15, 30_000)], count, _seed()
    )
    return _reservoir("theta", draws[:, 0], log_density, densities)


def population(count: int, densities: bool) -> Revised:
    number = random.choice([3, 5, 8, 12])
    patients = torch.tensor([round(log_uniform(10, 200)) for _ in range(number)]).double()
    logits = -1 + randn(1) + log_uniform(0.1, 1.5) * randn(number)
    responders = dist.Binomial(patients, logits=logits).sample()
    parts = [arm_alone(*arm, count, densities) for arm in zip(responders, patients, strict=True)]
    truth, log_density = exact_arms(responders, patients, TRUTH_DRAWS)
    old_prior = {"theta": dist.Normal(0.0, 3.0)}
    return Revised(
        run=partial(flagtorch.combine, parts, partial(arms_model, number), old_prior=old_prior),
        before={"mu": 2 * randn(count), "tau": randn(count).abs()},
        truth=truth,
        log_likelihood=lambda values: log_density(torch.stack([values["mu"], values["tau"]], 1)),
    )


def imputed(count: int, densities: bool) -> Revised:
    dim, number = random.choice([1, 2, 4, 8]), random.choice([2, 5, 20])
    spread = covariance(dim).expand(number, -1, -1)
    whole = Mixture(
        randn(number) * random.choice([0, 1]), log_uniform(0.3, 3) * randn(number, dim), spread
    )
    seen, parts = Measurements.usual(whole.sample(1)[0]), []
    for mean in whole.means:
        own = dist.MultivariateNormal(mean, spread[0])
        parts.append(
            _reservoir("x", own.sample([max(count // number, 250)]), own.log_prob, densities)
        )
    mixed = flagtorch.mix(parts, whole.logits.softmax(0))
    return Revised(
        run=partial(
            flagtorch.update, mixed, location_model, {"y": seen.y, "noise": seen.variance.sqrt()}
        ),
        before=dict(mixed.draws),
        truth={"x": whole.given(seen).sample(TRUTH_DRAWS)},
        log_likelihood=lambda v: whole.log_prob(v["x"]) + seen.log_likelihood(v["x"]),
    )


def approximate(count: int, densities: bool) -> Revised:
    """CmdStan's file of a Laplace approximation, or of one with no correlations."""
    old, prior = round(log_uniform(10, 300)), dist.Normal(0.0, log_uniform(1, 10))
    study = Regression.of(old + random.choice([5, 20, 100]))
    before = study.log_density(prior, study.weights(slice(old)))
    mode, factor = reference.laplace(before, torch.zeros(dim := study.X.shape[1]))
    if random.random() < 0.5:
        factor = torch.cholesky_inverse(factor).diag().rsqrt().diag()
    draws = mode + (z := randn(count, dim)) @ factor.T
    names = ",".join(f"beta.{column + 1}" for column in range(dim))
    header = f"# stan_version_major = 2\n# method = laplace\nlog_p__,log_q__,{names}"
    rows = torch.column_stack([before(draws), -z.square().sum(1) / 2, draws])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "output.csv"
        np.savetxt(path, rows, "%.8g", ",", header=header, comments="")
        reservoir = flagtorch.read_draws(path)
    reservoir = reservoir if densities else replace(reservoir, log_density=None)
    run = partial(
        flagtorch.update, reservoir, partial(study.model, prior), study.rows(slice(old, None))
    )
    return study.case(run, draws, study.log_density(prior, torch.ones_like(study.y)))


KINDS: dict[str, Callable[[int, bool], Revised]] = {
    "old_prior": partial(_updated, True, False, False),
    "discount": partial(_updated, False, True, False),
    "replaces": partial(_updated, False, False, True),
    "all three": partial(_updated, True, True, True),
    "rate": rate,
    "shards": shards,
    "population": population,
    "mix": imputed,
    "approximate": approximate,
}


def kind_of(number: int) -> str:
    return list(KINDS)[number % len(KINDS)]


def generate(number: int, seed: int) -> Revised:
    """There are 1,000 to 20,000 draws, and half of the problems have their log densities."""
    random.seed(f"revised {seed} {number}")
    torch.manual_seed(random.getrandbits(32))
    return KINDS[kind_of(number)](int(log_uniform(1000, 20_000)), random.random() < 0.5)
