"""Updates that start from another sampler's draws, with pooled posteriors that owe us nothing.

A model here is written once for Pyro and NumPyro. Its first arguments are the library's `sample`,
its distributions and its array functions.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyro
import pyro.distributions
import torch
from torch import Tensor

from experiments import cases, reference
from experiments.cases import Data, randn
from experiments.nuts import Sampled, nuts

Values = dict[str, Tensor]
FEW, SOME, MANY, REFERENCE = 1000, 4000, 20_000, 100_000


@dataclass(frozen=True, kw_only=True)
class Start:
    model: Callable[..., Any]
    old: Sampled
    data: Data
    pooled: Data  # old and new
    truth: Values
    options: dict[str, Any] = field(default_factory=dict)
    updates: int = 1  # among which the rows of `data` are shared out
    quantity: Callable[[Values], Tensor] | None = None  # what the case is about, if not the mean


@dataclass(frozen=True)
class InPyro:
    model: Callable[..., Any]

    def __call__(self, **data: Any) -> None:
        self.model(pyro.sample, pyro.distributions, torch, **data)


def regression(sample: Any, dist: Any, xp: Any, X: Any, y: Any, family: str, scale: float) -> None:
    mean = X @ sample("beta", dist.Normal(0.0, scale).expand([X.shape[1]]).to_event(1))
    if family == "normal":
        rows = dist.Normal(mean, sample("sigma", dist.HalfNormal(scale)))
    else:
        rows = dist.Bernoulli(logits=mean) if family == "logistic" else dist.Poisson(xp.exp(mean))
    sample("y", rows.to_event(1), obs=y)


def _first_fifth(X: Tensor, y: Tensor, family: str, scale: float, seed: int) -> Start:
    order = torch.randperm(len(y))
    old, new, pooled = (
        {"X": X[rows], "y": y[rows], "family": family, "scale": scale}
        for rows in (order[: len(y) // 5], order[len(y) // 5 :], order)
    )
    return Start(
        model=InPyro(regression),
        old=nuts(regression, old, FEW, seed),
        data=new,
        pooled=pooled,
        truth=_pooled_regression(X, y, family, scale, seed),
    )


def _pooled_regression(X: Tensor, y: Tensor, family: str, scale: float, seed: int) -> Values:
    """By Metropolis, in coordinates in which X is orthonormal. Log sigma is the last."""
    basis, triangle = torch.linalg.qr(X)
    back, along = triangle.inverse().T, y @ basis
    left, dim = (y - basis @ along).square().sum(), X.shape[1]

    def log_density(p: Tensor) -> Tensor:
        prior = -0.5 * (p[:, :dim] @ back / scale).square().sum(1)
        if family == "normal":
            squares, s = left + (p[:, :dim] - along).square().sum(1), p[:, dim]
            return (
                prior - (len(y) - 1) * s - (squares * (-2 * s).exp() + (s.exp() / scale) ** 2) / 2
            )
        link = torch.exp if family == "poisson" else torch.nn.functional.softplus
        return prior + p @ along - link(p @ basis.T).sum(1)

    start = torch.cat([along, (left / len(y)).log()[None] / 2]) if family == "normal" else 0 * along
    draws = reference.checked(reference.metropolis(log_density, start, REFERENCE, seed))
    return {"beta": draws[:, :dim] @ back} | (
        {"sigma": draws[:, dim].exp()} if family == "normal" else {}
    )


def public(name: str, scale: float, root: Path, seed: int) -> Start:
    holders = cases.CASES[name](root).holders
    X, y = (torch.cat([holder[column] for holder in holders]) for column in ("X", "y"))
    X = X if (X[:, 0] == 1).all() else torch.cat([torch.ones(len(X), 1), X], 1)
    return _first_fifth(X, y, "normal", scale, seed)


def generated(
    family: str, rows: int, dim: int, correlation: float, level: float, root: Path, seed: int
) -> Start:
    """`level` is the intercept. The other terms together have a standard deviation near 1."""
    X = (1 - correlation) ** 0.5 * randn(rows, dim) + correlation**0.5 * randn(rows, 1)
    X[:, 0] = 1
    mean = level + X[:, 1:] @ randn(dim - 1) / dim**0.5
    y = {
        "normal": lambda: mean + randn(rows),
        "logistic": lambda: torch.bernoulli(mean.sigmoid()),
        "poisson": lambda: torch.poisson(mean.exp()),
    }[family]()
    return _first_fifth(X, y, family, 2.5, seed)


def on_grid(name: str, axes: Callable[[], dict[str, Tensor]], root: Path, seed: int) -> Start:
    """Exact draws given every fifth row."""
    case, axis = cases.build(name, root), axes()
    pooled = {key: torch.cat([holder[key] for holder in case.holders]) for key in case.holders[0]}
    first = torch.arange(len(pooled["y"])) % 5 == seed % 5
    old, new = ({key: v[rows] for key, v in pooled.items()} for rows in (first, ~first))

    def log_density(points: Tensor) -> Tensor:
        return sum(log_probs(case.model, old, dict(zip(axis, points.T, strict=True))).values())

    points = reference.grid(log_density, list(axis.values()), FEW, seed)
    draws = Sampled(dict(zip(axis, points.T, strict=True)), log_density(points))
    return Start(model=case.model, old=draws, data=new, pooled=pooled, truth=case.truth)


def log_probs(model: Callable[..., Any], data: Data, values: Values) -> Values:
    """Each site's log density at each draw, by Pyro alone."""

    def one(draw: Values) -> Values:
        trace = pyro.poutine.trace(pyro.condition(model, draw)).get_trace(**data)
        sites = (site for site in trace.nodes.values() if site["type"] == "sample")
        return {s["name"]: s["fn"].log_prob(s["value"]).sum() for s in sites}

    with pyro.validation_enabled(False):
        return torch.func.vmap(one, chunk_size=256)(values)


def schools(sample: Any, dist: Any, xp: Any, sigma: Any, y: Any) -> None:
    mu, tau = sample("mu", dist.Normal(0.0, 5.0)), sample("tau", dist.HalfCauchy(5.0))
    z = sample("z", dist.Normal(0.0, 1.0).expand([len(y)]).to_event(1))
    sample("y", dist.Normal(mu + tau * z, sigma).to_event(1), obs=y)


def marginal_schools(sample: Any, dist: Any, xp: Any, sigma: Any, y: Any) -> None:
    mu, tau = sample("mu", dist.Normal(0.0, 5.0)), sample("tau", dist.HalfCauchy(5.0))
    sample("y", dist.Normal(mu, (sigma**2 + tau**2) ** 0.5).to_event(1), obs=y)


def eight_schools(summed: bool, root: Path, seed: int) -> Start:
    """Two schools, then six. Their effects are summed out, or else sampled and then dropped."""
    case = cases.build("eight_schools", root)
    pooled = {key: torch.cat([holder[key] for holder in case.holders]) for key in ("sigma", "y")}
    old, new = ({key: v[rows] for key, v in pooled.items()} for rows in (slice(2), slice(2, None)))

    def log_density(points: Tensor) -> Tensor:
        values = {"mu": points[:, 0], "tau": points[:, 1]}
        return sum(log_probs(InPyro(marginal_schools), pooled, values).values())

    axes = [torch.linspace(-15, 25, 800), (torch.arange(2000) + 0.5) / 40]
    mu, tau = reference.grid(log_density, axes, REFERENCE, seed).T
    sampled = nuts(marginal_schools if summed else schools, old, FEW, seed)
    return Start(
        model=InPyro(marginal_schools),
        old=sampled._replace(draws={name: sampled.draws[name] for name in ("mu", "tau")}),
        data=new,
        pooled=pooled,
        truth={"mu": mu, "tau": tau},
    )


def groups(sample: Any, dist: Any, xp: Any, y: Any, noise: Any) -> None:
    mu, tau = sample("mu", dist.Normal(0.0, 5.0)), sample("tau", dist.HalfNormal(1.0))
    theta = sample("theta", dist.Normal(mu, tau).expand([len(y)]).to_event(1))
    sample("y", dist.Normal(theta, noise).to_event(1), obs=y)


def exact_groups(y: Tensor, noise: Tensor, count: int) -> Values:
    """The posterior of `groups`: tau on a grid, and the others from their normal conditionals."""

    def of_mu(tau: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        weights = 1 / (noise**2 + tau**2)
        precision = weights.sum(1, keepdim=True) + 1 / 25
        return weights, (weights * y).sum(1, keepdim=True) / precision, precision

    def log_density(tau: Tensor) -> Tensor:
        weights, mean, precision = of_mu(tau)
        own = (weights.log() - weights * y**2).sum(1, keepdim=True)
        return (own + precision * mean**2 - precision.log() - tau**2)[:, 0] / 2

    seed = int(torch.randint(2**31, ()))
    tau = reference.grid(log_density, [(torch.arange(8000) + 0.5) / 2000], count, seed)
    _, mean, precision = of_mu(tau)
    mu = mean + randn(count, 1) / precision.sqrt()
    each = noise**-2 + tau**-2
    theta = (y / noise**2 + mu / tau**2) / each + randn(count, len(y)) / each.sqrt()
    return {"mu": mu[:, 0], "tau": tau[:, 0], "theta": theta}


def hierarchy(count: int, root: Path, seed: int, draws: int = SOME) -> Start:
    """Each group is measured twice, from 1 to 7 rows each time. There are no log densities."""
    effects = 1 + 0.5 * randn(count)
    noise = torch.randint(1, 8, (2, count)).double().rsqrt()
    y = effects + noise * randn(2, count)
    precision = (noise**-2).sum(0)
    pooled = {"y": (y / noise**2).sum(0) / precision, "noise": precision.rsqrt()}
    return Start(
        model=InPyro(groups),
        old=Sampled(exact_groups(y[0], noise[0], draws)),
        data={"y": y[1], "noise": noise[1]},
        pooled=pooled,
        truth=exact_groups(**pooled, count=30_000),
        quantity=partial(variable, "tau"),
    )


def variable(name: str, values: Values) -> Tensor:
    return values[name]


def multilevel(
    sample: Any, dist: Any, xp: Any, x: Any, group: Any, y: Any, count: int, form: str
) -> None:
    a, b = sample("a", dist.Normal(0.0, 2.0)), sample("b", dist.Normal(0.0, 2.0))
    tau = sample("tau", dist.HalfNormal(1.0))

    def effects(name: str, scale: Any) -> Any:
        return sample(name, dist.Normal(0.0, scale).expand([count]).to_event(1))[group]

    mean = a + b * x + (tau * effects("u", 1.0) if form == "uncentred" else effects("u", tau))
    if form == "slopes":
        mean = mean + x * effects("v", sample("tau_v", dist.HalfNormal(1.0)))
    if form == "binary":
        sample("y", dist.Bernoulli(logits=mean).to_event(1), obs=y)
    else:
        sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(2.0))).to_event(1), obs=y)


def other_hierarchy(form: str, root: Path, seed: int) -> Start:
    """60 groups and 1,600 rows, of which half are old."""
    count, rows = 60, 1600
    x, group = 0.5 + randn(rows), torch.randint(count, (rows,))
    mean = 0.5 - 0.7 * x + 0.7 * randn(count)[group]
    mean += 0.5 * x * randn(count)[group] * (form == "slopes")
    y = torch.bernoulli(mean.sigmoid()) if form == "binary" else mean + randn(rows)
    old, new, pooled = (
        {"x": x[part], "group": group[part], "y": y[part], "count": count, "form": form}
        for part in (slice(rows // 2), slice(rows // 2, None), slice(None))
    )
    return Start(
        model=InPyro(multilevel),
        old=nuts(multilevel, old, SOME, seed),
        data=new,
        pooled=pooled,
        truth=nuts(multilevel, pooled, MANY, seed + 1000).draws,
        quantity=partial(variable, "tau"),
    )


def radon_model(log_radon: Tensor, floor: Tensor, county: Tensor, old: int) -> None:
    """The `old` counties come first. The others are a variable of their own, as 0.1.0 needs."""
    dist = pyro.distributions
    a, b = (pyro.sample(name, dist.Normal(0.0, 5.0)) for name in ("b_Intercept", "b_floor"))
    spread = dist.Normal(0.0, pyro.sample("sd_county__Intercept", dist.HalfNormal(1.0)))
    sigma = pyro.sample("sigma", dist.HalfNormal(2.0))
    sizes = {"r_county": old, "r_new": 85 - old}
    effects = torch.cat([pyro.sample(n, cases.vector(spread, size)) for n, size in sizes.items()])
    cases.observe(dist.Normal(a + b * floor + effects[county], sigma), log_radon)


def radon_counties(root: Path) -> list[int]:
    old, new = (set(pd.read_csv(root / "brms-radon" / f"{n}.csv").county) for n in ("old", "new"))
    return sorted(old) + sorted(new - old)


def radon(root: Path, seed: int) -> Start:
    """Exact on a grid over the two scales, given which all else is normal."""
    old, new, file = (
        pd.read_csv(root / "brms-radon" / name) for name in ("old.csv", "new.csv", "draws.csv.gz")
    )
    place, known = {c: i for i, c in enumerate(radon_counties(root))}, old.county.nunique()
    data, pooled = (
        {n: torch.tensor(rows[n].to_numpy(float)) for n in ("log_radon", "floor")}
        | {"county": torch.tensor(rows.county.map(place).to_numpy()), "old": known}
        for rows in (new, pd.concat([old, new]))
    )
    y, one_hot = pooled["log_radon"], torch.eye(85)[pooled["county"]]
    X = torch.cat([torch.ones(len(y), 1), pooled["floor"][:, None], one_hot], 1)

    def given(scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        prior = torch.cat([torch.full((len(scales), 2), 5.0), scales[:, :1].expand(-1, 85)], 1)
        noise = scales[:, 1, None, None] ** 2
        factor = torch.linalg.cholesky(X.T @ X / noise + (prior**-2).diag_embed())
        pull = torch.linalg.solve_triangular(factor, (X.T @ y)[:, None] / noise, upper=False)
        return prior, factor, pull

    def log_density(scales: Tensor) -> Tensor:
        (prior, factor, pull), (sd, sigma) = given(scales), scales.T
        fit = pull.square().sum((1, 2)) - y @ y / sigma**2 - sd**2 - sigma**2 / 4
        volume = (prior * factor.diagonal(dim1=1, dim2=2)).log().sum(1)
        return fit / 2 - volume - len(y) * sigma.log()

    def effects(scales: Tensor) -> Tensor:
        _, factor, pull = given(scales)
        return torch.linalg.solve_triangular(factor.mT, pull + randn(*pull.shape), upper=True)

    axes = [torch.linspace(0.12, 0.62, 150), torch.linspace(0.66, 0.86, 100)]
    scales = reference.grid(log_density, axes, REFERENCE, seed)
    rest = torch.cat([effects(part)[..., 0] for part in scales.split(2000)])
    scalars = ["b_Intercept", "b_floor", "sd_county__Intercept", "sigma"]
    truth = dict(zip(scalars, [*rest.T[:2], *scales.T], strict=True))
    draws = {name: torch.tensor(file[name].to_numpy()) for name in scalars}
    draws["r_county"] = torch.tensor(file.filter(like="r_county").to_numpy())
    return Start(
        model=radon_model,
        old=Sampled(draws, *(torch.tensor(file[n].to_numpy()) for n in ("lp__", ".chain"))),
        data=data,
        pooled=pooled,
        truth=truth | {"r_county": rest[:, 2 : 2 + known], "r_new": rest[:, 2 + known :]},
        options={"new": ["r_new"]},
        quantity=partial(variable, "sd_county__Intercept"),
    )


def pinned(shape: str, xp: Any, x: Any) -> Any:
    """What the old data measure closely. The parameters lie along the last axis of `x`."""
    half = x.shape[-1] // 2
    if shape == "product":
        return (x[..., :half] * x[..., half:]).sum(-1)[..., None] - 1
    if shape == "shell":
        return (x * x).sum(-1)[..., None] ** 0.5 - 4.5
    if shape == "gate":
        return (x[..., 0] - 2 * xp.tanh(x[..., 1:5].sum(-1) / 2) * xp.cos(x[..., 5] / 2 + 1))[
            ..., None
        ]
    wave = x[..., 0] - xp.sin(1.5 * x[..., 1]) - 0.5 * x[..., 2] * x[..., 3]
    if shape == "wave":
        return wave[..., None]
    return xp.stack([wave, xp.exp(0.5 * x[..., 4:]).sum(-1) / 3 - 9], -1)


def pinning(
    sample: Any, dist: Any, xp: Any, shape: str, dim: int, y: Any, noise: Any, z: Any
) -> None:
    x = sample("x", dist.Normal(0.0, 1.0).expand([dim]).to_event(1))
    value = pinned(shape, xp, x)
    sample("y", dist.Normal(value, noise).to_event(1), obs=y * xp.ones(value.shape))
    if len(z):
        sample("z", dist.Normal(x[: len(z)], 0.6).to_event(1), obs=z)


def thin(shape: str, dim: int, noise: float, seen: int, root: Path, seed: int) -> Start:
    """100 old rows pin a function. The new data are one more, and a look at `seen` parameters."""
    common = {"shape": shape, "dim": dim}
    old = nuts(pinning, common | {"y": 0.0, "noise": noise, "z": randn(0)}, MANY, seed)
    z = old.draws["x"][-1, :seen] + 0.6 * randn(seen)
    pooled = common | {"y": 10 * noise / 101, "noise": 10 * noise / 101**0.5, "z": z}
    return Start(
        model=InPyro(pinning),
        old=old._replace(log_density=None),
        data=common | {"y": 10 * noise, "noise": 10 * noise, "z": z},
        pooled=pooled,
        truth=nuts(pinning, pooled, 2 * MANY, seed + 1000).draws,
        quantity=partial(pinned_values, shape),
    )


def pinned_values(shape: str, values: Values) -> Tensor:
    return pinned(shape, torch, values["x"])


def predictions(xp: Any, weights: Any, X: Any) -> Any:
    """A network of 4 inputs and 20 tanh units. `weights` may have draws first."""
    inner = weights[..., :80].reshape(*weights.shape[:-1], 4, 20)
    hidden = xp.tanh(X @ inner + weights[..., None, 80:100])
    return (hidden * weights[..., None, 100:120]).sum(-1) + weights[..., 120:]


def network_model(sample: Any, dist: Any, xp: Any, X: Any, y: Any) -> None:
    weights = sample("weights", dist.Normal(0.0, 0.5).expand([121]).to_event(1))
    sample("y", dist.Normal(predictions(xp, weights, X), 0.3).to_event(1), obs=y)


def network_predictions(X: Tensor, values: Values) -> Tensor:
    return predictions(torch, values["weights"], X)


def network(root: Path, seed: int) -> Start:
    """80 rows, then 30. The quantity is the prediction at 30 other points."""
    X = randn(110, 4)
    y = (1.5 * X[:, 0]).sin() + 0.5 * X[:, 1] * X[:, 2] + 0.3 * randn(110)
    old = nuts(network_model, {"X": X[:80], "y": y[:80]}, MANY, seed)
    return Start(
        model=InPyro(network_model),
        old=old._replace(log_density=None),
        data={"X": X[80:], "y": y[80:]},
        pooled={"X": X, "y": y},
        truth=nuts(network_model, {"X": X, "y": y}, MANY // 2, seed + 1000).draws,
        quantity=partial(network_predictions, randn(30, 4)),
    )


def conjugate_regression(X: Tensor, y: Tensor) -> None:
    dist = pyro.distributions
    noise = pyro.sample("variance", dist.InverseGamma(2.0, 1.0)).sqrt()
    cases.observe(
        dist.Normal(X @ pyro.sample("b", cases.vector(dist.Normal(0, 3 * noise), 4)), noise), y
    )


def exact_regression(count: int, X: Tensor, y: Tensor) -> Values:
    covariance = (torch.eye(X.shape[1]) / 9 + X.T @ X).inverse()
    mean = covariance @ X.T @ y
    rate = 1 + y @ (y - X @ mean) / 2
    variance = pyro.distributions.InverseGamma(2 + len(y) / 2, rate).sample((count,))
    noise = randn(count, X.shape[1]) @ torch.linalg.cholesky(covariance).T
    return {"variance": variance, "b": mean + variance.sqrt()[:, None] * noise}


def counts(y: Tensor) -> None:
    dist = pyro.distributions
    rates = pyro.sample("rates", cases.vector(dist.Gamma(1.0, 1.0), y.shape[1]))
    cases.observe(dist.Poisson(rates).expand(y.shape), y)


def _exact_counts(count: int, y: Tensor) -> Values:
    return {"rates": pyro.distributions.Gamma(1 + y.sum(0), 1.0 + len(y)).sample((count,))}


def relay(skewed: bool, root: Path, seed: int) -> Start:
    """Exact draws given 300 rows, then 300 updates of five. Skewed: three rare kinds of event."""
    X = randn(1800, 4)
    X[:, 1] += 0.8 * X[:, 0]
    pooled = {"X": X, "y": X @ torch.tensor([1, -0.5, 0.3, 0]) + 0.7 * randn(1800)}
    if skewed:
        pooled = {"y": torch.poisson(torch.tensor([0.005, 0.01, 0.03]).expand(1800, -1))}
    exact = _exact_counts if skewed else exact_regression
    return Start(
        model=counts if skewed else conjugate_regression,
        old=Sampled(exact(MANY, **{name: rows[:300] for name, rows in pooled.items()})),
        data={name: rows[300:] for name, rows in pooled.items()},
        pooled=pooled,
        truth=exact(2 * REFERENCE, **pooled),
        updates=300,
    )


def _saturation_axes() -> Values:
    return {"a": torch.linspace(-14, 14, 2000), "k": torch.linspace(-0.8, 2.5, 2500)}


def _two_mode_axes() -> Values:
    return {"a": torch.linspace(-2.5, 2.5, 1500), "b": torch.linspace(-1.5, 2.5, 800)}


STARTS: dict[str, Callable[[Path, int], Start]] = {
    "nes1972": partial(public, "nes1972", 1000.0),
    "diamonds": partial(public, "diamonds", 10.0),
    "logistic_8": partial(generated, "logistic", 1000, 8, 0.0, 0.0),
    "logistic_30": partial(generated, "logistic", 3000, 30, 0.0, 0.0),
    "correlated_30": partial(generated, "normal", 500, 29, 0.98, 0.0),
    "rare_events_10": partial(generated, "logistic", 1000, 10, 0.7, -2.5),
    "small_counts_20": partial(generated, "poisson", 1000, 20, 0.5, -0.5),
    "few_rows_9": partial(generated, "normal", 100, 8, 0.3, 0.0),
    "saturation": partial(on_grid, "saturation", _saturation_axes),
    "two_modes": partial(on_grid, "two_modes", _two_mode_axes),
    "eight_schools": partial(eight_schools, True),
    "schools_dropped": partial(eight_schools, False),
    "radon": radon,
    "hierarchy_300": partial(hierarchy, 300),
    "hierarchy_1000": partial(hierarchy, 1000),
    **{form: partial(other_hierarchy, form) for form in ("uncentred", "slopes", "binary")},
    "product_20": partial(thin, "product", 20, 0.1, 0),
    "product_20_seen": partial(thin, "product", 20, 0.1, 12),
    "shell_30": partial(thin, "shell", 30, 0.03, 12),
    "wave_10": partial(thin, "wave", 10, 0.05, 10),
    "gate_12": partial(thin, "gate", 12, 0.05, 12),
    "two_pins_30": partial(thin, "two", 30, 0.05, 12),
    "network": network,
    "relay_gaussian": partial(relay, False),
    "relay_skewed": partial(relay, True),
}


def build(name: str, root: Path, seed: int) -> Start:
    """Each seed has its own data, where they are generated, and its own draws."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return STARTS[name](root, seed)
