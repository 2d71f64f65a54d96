"""Relays whose pooled posterior is known without flagtorch."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from experiments import datasets, reference

Data = dict[str, Any]
REFERENCE_DRAWS = 100_000


@dataclass(frozen=True)
class Case:
    model: Callable[..., Any]
    holders: list[Data]
    truth: dict[str, Tensor]
    local: tuple[str, ...] = ()


def blocks(count: int, **columns: Tensor) -> list[Data]:
    parts = {name: values.tensor_split(count) for name, values in columns.items()}
    return [{name: parts[name][i] for name in columns} for i in range(count)]


def vector(family: Any, size: int) -> Any:
    return family.expand([size]).to_event(1)


def observe(family: Any, y: Tensor) -> None:
    pyro.sample("y", family.to_event(len(family.batch_shape)), obs=y)


def logistic_model(X: Tensor, y: Tensor) -> None:
    beta = pyro.sample("beta", vector(dist.Normal(0, 1), X.shape[1]))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=X @ beta), obs=y)


def logistic_density(X: Tensor, y: Tensor, scale: Tensor | float = 1.0) -> Callable[..., Tensor]:
    signed = (X * (2 * y - 1)[:, None]).T

    def log_density(beta: Tensor) -> Tensor:
        fit = torch.nn.functional.logsigmoid(beta @ signed).sum(1)
        return fit - 0.5 * (beta / scale).square().sum(1)

    return log_density


def heart_model(X: Tensor, y: Tensor) -> None:
    beta = pyro.sample("beta", vector(dist.Normal(0, 1), X.shape[1]))
    intercept = pyro.sample("intercept", dist.Normal(0, 2.5))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=intercept + X @ beta), obs=y)


def regression_model(X: Tensor, y: Tensor) -> None:
    beta = pyro.sample("beta", vector(dist.Normal(0, 1000), X.shape[1]))
    observe(dist.Normal(X @ beta, pyro.sample("sigma", dist.HalfNormal(1000))), y)


def flat_regression_draws(X: Tensor, y: Tensor, draws: int) -> dict[str, Tensor]:
    """The exact posterior under flat priors on the coefficients and on sigma."""
    fit = torch.linalg.lstsq(X, y[:, None]).solution[:, 0]
    squares = (y - X @ fit).square().sum()
    sigma = (squares / dist.Chi2(X.new_tensor(len(X) - len(fit) - 1)).sample((draws,))).sqrt()
    factor = torch.linalg.cholesky((X.T @ X).inverse())
    return {"beta": fit + sigma[:, None] * randn(draws, len(fit)) @ factor.T, "sigma": sigma}


def randn(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def heart(root: Path) -> Case:
    holders = list(datasets.heart(root).values())
    sites = torch.block_diag(*(torch.ones(len(h["y"]), 1) for h in holders))
    X = torch.cat([torch.cat([h["X"] for h in holders]), sites], 1)
    scale = torch.tensor([1.0] * 6 + [2.5] * 4)
    density = logistic_density(X, torch.cat([h["y"] for h in holders]), scale)
    draws = reference.checked(reference.metropolis(density, torch.zeros(10), REFERENCE_DRAWS, 0))
    return Case(heart_model, holders, {"beta": draws[:, :6]}, ("intercept",))


def nes1972(root: Path) -> Case:
    data, truth = datasets.posteriordb(root, "nes1972")
    ages = [(data["age_discrete"] == age).double() for age in (2, 3, 4)]
    columns = [torch.ones_like(ages[0]), data["real_ideo"], data["race_adj"], *ages]
    X = torch.stack([*columns, data["educ1"], data["gender"], data["income"]], 1)
    return Case(regression_model, blocks(10, X=X, y=data["partyid7"]), truth)


def diamonds(root: Path) -> Case:
    data, truth = datasets.posteriordb(root, "diamonds")

    def model(X: Tensor, y: Tensor) -> None:
        b = pyro.sample("b", vector(dist.Normal(0, 1), 24))
        intercept = pyro.sample("Intercept", dist.StudentT(3, 8, 10))
        sigma = pyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3, 0, 10)))
        observe(dist.Normal(intercept + X @ b, sigma), y)

    X = data["X"][:, 1:]
    return Case(model, blocks(5, X=X - X.mean(0), y=data["Y"]), truth)


def kilpisjarvi(root: Path) -> Case:
    data, truth = datasets.posteriordb(root, "kilpisjarvi_mod")

    def model(x: Tensor, y: Tensor) -> None:
        alpha = pyro.sample("alpha", dist.Normal(data["pmualpha"], data["psalpha"]))
        beta = pyro.sample("beta", dist.Normal(data["pmubeta"], data["psbeta"]))
        observe(dist.Normal(alpha + beta * x, pyro.sample("sigma", dist.HalfNormal(1000))), y)

    return Case(model, blocks(4, x=data["x"], y=data["y"]), truth)


def eight_schools(root: Path) -> Case:
    data, truth = datasets.posteriordb(root, "eight_schools")

    def model(sigma: Tensor, y: Tensor) -> None:
        mu, tau = pyro.sample("mu", dist.Normal(0, 5)), pyro.sample("tau", dist.HalfCauchy(5))
        observe(dist.Normal(mu + tau * pyro.sample("z", dist.Normal(0, 1)), sigma), y)

    holders = blocks(8, sigma=data["sigma"], y=data["y"])
    return Case(model, holders, {"mu": truth["mu"], "tau": truth["tau"]}, ("z",))


def gauss_mix(root: Path) -> Case:
    data, truth = datasets.posteriordb(root, "low_dim_gauss_mix")

    def model(y: Tensor) -> None:
        mu = pyro.sample("mu", OrderedNormal())
        sigma = pyro.sample("sigma", vector(dist.HalfNormal(2), 2))
        theta = pyro.sample("theta", dist.Beta(5, 5))
        first, second = (dist.Normal(mu[i], sigma[i]).log_prob(y) for i in (0, 1))
        pyro.factor("y", torch.logaddexp(theta.log() + first, (-theta).log1p() + second).sum())

    return Case(model, blocks(5, y=data["y"]), truth)


def lynx_hare(root: Path) -> Case:
    data, truth = datasets.posteriordb(root, "hudson_lynx_hare")

    def model(t: Tensor, y: Tensor) -> None:
        theta = pyro.sample("theta", PositiveNormal([1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05]))
        sigma = pyro.sample("sigma", vector(dist.LogNormal(-1, 1), 2))
        state = pyro.sample("z_init", vector(dist.LogNormal(torch.tensor(10.0).log(), 1), 2)).log()
        growth, coupling = torch.stack([theta[0], -theta[2]]), torch.stack([-theta[1], theta[3]])

        def rate(z: Tensor) -> Tensor:
            return growth + coupling * z.clamp(max=30).exp().flip(0)

        path, dt = [state], 0.25
        for _ in range(int(t.max())):
            for _ in range(4):  # Runge-Kutta, on the logs of the two populations
                a = rate(state)
                b = rate(state + dt / 2 * a)
                c = rate(state + dt / 2 * b)
                state = state + dt / 6 * (a + 2 * (b + c) + rate(state + dt * c))
            path.append(state)
        observe(dist.Normal(torch.stack(path)[t], sigma), y.log())

    y = torch.cat([data["y_init"][None], data["y"]])
    return Case(model, blocks(2, t=torch.arange(21), y=y), truth)


class OrderedNormal(dist.TorchDistribution):
    """Two sorted draws from Normal(0, 2)."""

    arg_constraints = {}  # noqa: RUF012
    support = dist.constraints.ordered_vector

    def __init__(self) -> None:
        super().__init__(event_shape=torch.Size([2]))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return dist.Normal(0.0, 2.0).sample((*sample_shape, 2)).sort().values

    def log_prob(self, value: Tensor) -> Tensor:
        return dist.Normal(0.0, 2.0).log_prob(value).sum(-1) + torch.tensor(2.0).log()


class PositiveNormal(dist.TorchDistribution):
    """Independent normals, cut at zero."""

    arg_constraints = {}  # noqa: RUF012
    support = dist.constraints.independent(dist.constraints.positive, 1)

    def __init__(self, loc: list[float], scale: list[float]) -> None:
        self.whole = dist.Normal(torch.tensor(loc), torch.tensor(scale))
        self.cut = self.whole.cdf(torch.zeros(()))
        super().__init__(event_shape=self.whole.batch_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        share = torch.rand((*sample_shape, *self.event_shape))
        return self.whole.icdf(self.cut + (1 - self.cut) * share)

    def log_prob(self, value: Tensor) -> Tensor:
        return (self.whole.log_prob(value) - (1 - self.cut).log()).sum(-1)


def saturation_model(x: Tensor, y: Tensor) -> None:
    a, k = pyro.sample("a", dist.Normal(0, 3)), pyro.sample("k", dist.Normal(0, 0.5))
    observe(dist.Normal(a * (1 - torch.exp(-k * x)), 0.25), y)


def saturation(root: Path) -> Case:
    def log_density(p: Tensor) -> Tensor:
        rates, index = p[:, 1].unique(return_inverse=True)
        curves = 1 - torch.exp(-rates[:, None] * x)
        cross, square = (curves @ y)[index], curves.square().sum(1)[index]
        fit = (y @ y - 2 * p[:, 0] * cross + p[:, 0] ** 2 * square) / 0.25**2
        return -0.5 * (fit + (p[:, 0] / 3) ** 2 + (p[:, 1] / 0.5) ** 2)

    x = torch.linspace(0.1, 3, 60).double()
    y = 2 * (1 - torch.exp(-0.4 * x)) + 0.25 * randn(60)
    axes = [torch.linspace(-14, 14, 2000), torch.linspace(-0.5, 2, 2000)]
    a, k = reference.grid(log_density, axes, REFERENCE_DRAWS, 0).T
    return Case(saturation_model, blocks(6, x=x, y=y), {"a": a, "k": k})


def two_mode_model(x: Tensor, y: Tensor) -> None:
    a, b = pyro.sample("a", dist.Normal(0.5, 2)), pyro.sample("b", dist.Normal(0, 2))
    observe(dist.Normal(a**2 + b * x, 1), y)


def two_modes(root: Path) -> Case:
    """The sign of `a` is never identified, and its prior favours one side."""

    def log_density(p: Tensor) -> Tensor:
        fit = (y - p[:, :1] ** 2 - p[:, 1:] * x).square().sum(1)
        return -0.5 * (fit + ((p[:, 0] - 0.5) / 2) ** 2 + (p[:, 1] / 2) ** 2)

    x = randn(100)
    y = 2.25 + 0.5 * x + randn(100)
    axes = [torch.linspace(-2, 2, 2000), torch.linspace(-1, 2, 600)]
    a, b = reference.grid(log_density, axes, REFERENCE_DRAWS, 0).T
    return Case(two_mode_model, blocks(10, x=x, y=y), {"a": a, "b": b})


def funnel(root: Path) -> Case:
    """Eight shared, centred effects with an unknown scale; each holder measures all, noisily."""

    def model(y: Tensor) -> None:
        log_tau = pyro.sample("log_tau", dist.Normal(0, 1))
        effect = pyro.sample("effect", vector(dist.Normal(0, log_tau.exp()), 8))
        observe(dist.Normal(effect, 2.0).expand(y.shape), y)

    def log_density(log_tau: Tensor) -> Tensor:
        spread = ((2 * log_tau).exp() + noise).sqrt()
        return dist.Normal(0, spread).log_prob(y.mean(0)).sum(1) - 0.5 * log_tau[:, 0] ** 2

    y, noise = 0.7 * randn(8) + 2 * randn(5, 8), 4 / 5
    log_tau = reference.grid(log_density, [torch.linspace(-7, 4, 4000)], REFERENCE_DRAWS, 0)
    variance = 1 / ((-2 * log_tau).exp() + 1 / noise)
    effect = variance * y.mean(0) / noise + variance.sqrt() * randn(REFERENCE_DRAWS, 8)
    return Case(model, blocks(5, y=y), {"log_tau": log_tau[:, 0], "effect": effect})


def heavy_tails(root: Path) -> Case:
    """Three Cauchy locations under Cauchy priors, with two rows a holder."""

    def model(y: Tensor) -> None:
        loc = pyro.sample("loc", vector(dist.Cauchy(0, 5), 3))
        observe(dist.Cauchy(loc, 1).expand(y.shape), y)

    def column(rows: Tensor, seed: int) -> Tensor:
        def log_density(p: Tensor) -> Tensor:
            return -(rows - p).square().log1p().sum(1) - (p[:, 0] / 5).square().log1p()

        return reference.grid(log_density, [torch.linspace(-60, 60, 60_000)], REFERENCE_DRAWS, seed)

    y = dist.Cauchy(torch.tensor([1.0, -2.0, 4.0]).double(), 1).sample((10,))
    return Case(
        model, blocks(5, y=y), {"loc": torch.cat([column(y[:, j], j) for j in range(3)], 1)}
    )


def boundary(root: Path) -> Case:
    """Shares on a simplex, two of which are never seen, so that they pile up against zero."""

    def model(y: Tensor) -> None:
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(5)))
        observe(dist.Categorical(shares).expand(y.shape), y)

    y = dist.Categorical(torch.tensor([0.6, 0.3, 0.1])).sample((150,))
    truth = dist.Dirichlet(1 + torch.bincount(y, minlength=5).double()).sample((REFERENCE_DRAWS,))
    return Case(model, blocks(5, y=y), {"shares": truth})


def twenty_rows(root: Path) -> Case:
    """A regression with eight coefficients and unknown noise, on 20 rows a holder."""
    X = torch.cat([torch.ones(160, 1), randn(160, 7) + 0.7 * randn(160, 1)], 1)
    y = X @ randn(8) + 1.5 * randn(160)
    return Case(regression_model, blocks(8, X=X, y=y), flat_regression_draws(X, y, REFERENCE_DRAWS))


def hundred(root: Path) -> Case:
    """A logistic regression with 100 coefficients."""
    X = randn(1600, 100) / 5
    y = torch.bernoulli((X @ randn(100)).sigmoid())
    chains = reference.metropolis(logistic_density(X, y), torch.zeros(100), 50_000, 0)
    return Case(logistic_model, blocks(4, X=X, y=y), {"beta": reference.checked(chains)})


CASES = {
    build.__name__: build
    for build in (
        *(nes1972, diamonds, kilpisjarvi, eight_schools, gauss_mix, lynx_hare, heart),
        *(saturation, two_modes, funnel, heavy_tails, boundary, twenty_rows, hundred),
    )
}


def build(name: str, root: Path) -> Case:
    """A case with its generated data fixed."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return CASES[name](root)
