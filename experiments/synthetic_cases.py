"""Models whose old likelihood is simple only in their own predictions, with pooled references.

Most are written once for Pyro and NumPyro, as in `imported_cases.py`. No reference uses flagtorch.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyro
import pyro.distributions
import torch
from pyro.nn import PyroModule, PyroSample
from torch import Tensor

from experiments import common, datasets, reference
from experiments.cases import Data, randn
from experiments.imported_cases import InPyro, Values
from experiments.nuts import Sampled, hmc, nuts

DRAWS, REFERENCE = 4000, 32_000


@dataclass(frozen=True, kw_only=True)
class Case:
    model: Any
    old: list[Sampled]  # the first holder's draws or, for a combination, every holder's
    holders: list[Data]  # the later ones
    quantity: Callable[[Values], Tensor]  # [draws, ...]
    truth: Tensor  # the quantity under the pooled posterior, chain by chain
    labels: dict[str, Any] = field(default_factory=dict)  # of the old draws
    options: dict[str, Any] = field(default_factory=dict)
    answers: Tensor | None = None  # of a classifier's test rows
    first: Data | None = None  # the rows of a classifier's first holder, for online Laplace
    refit_seconds: float | None = None


def in_chunks(function: Callable[[Values], Tensor], values: Values) -> Tensor:
    count = len(next(iter(values.values())))
    parts = ({n: v[i : i + 500].double() for n, v in values.items()} for i in range(0, count, 500))
    return torch.cat([function(part).float() for part in parts])


def some_rows(data: Data, rows: Any) -> Data:
    return {name: values[rows] for name, values in data.items()}


def layers(xp: Any, values: Values, X: Any, gains: Sequence[float]) -> Any:
    """Evaluate a tanh network whose weights may have a first axis of draws."""
    for number, gain in enumerate(gains):
        X = xp.tanh(X) if number else X
        X = gain * X @ values[f"w{number}"] + 0.5 * values[f"b{number}"][..., None, :]
    return X


def network_model(
    sizes: Sequence[int], gains: Sequence[float], sample: Any, dist: Any, xp: Any, X: Any, y: Any
) -> None:
    values = {}
    for number, shape in enumerate(pairwise(sizes)):
        values[f"w{number}"] = sample(f"w{number}", dist.Normal(0.0, 1.0).expand(shape).to_event(2))
        prior = dist.Normal(0.0, 1.0).expand(shape[1:]).to_event(1)
        values[f"b{number}"] = sample(f"b{number}", prior)
    sample("y", dist.Normal(layers(xp, values, X, gains)[:, 0], 0.3).to_event(1), obs=y)


def _network_predictions(gains: Sequence[float], X: Tensor, values: Values) -> Tensor:
    return layers(torch, values, X, gains)[..., 0]


def network(sizes: Sequence[int], old: int, new: int, shift: float, root: Path, seed: int) -> Case:
    """The new inputs lie `shift` further along every axis, as do half of the 100 test inputs."""
    X = randn(old + new + 100, sizes[0])
    X[old : old + new + 50] += shift
    y = (1.5 * X[:, 0]).sin() + 0.5 * X[:, 1] * X[:, 2] + 0.3 * randn(len(X))
    gains = [0.5] * 2 if len(sizes) == 3 else [size**-0.5 for size in sizes[:-1]]
    model, data = partial(network_model, sizes, gains), {"X": X, "y": y}
    quantity = partial(_network_predictions, gains, X[-100:])
    length = 500 if len(sizes) == 3 else 250
    pooled = hmc(
        model, some_rows(data, slice(old + new)), (64, length), 100 * length // 500, seed + 1
    )
    return Case(
        model=InPyro(model),
        old=[hmc(model, some_rows(data, slice(old)), (4, DRAWS // 4), 100, seed)],
        holders=[some_rows(data, slice(old, old + new))],
        quantity=quantity,
        truth=in_chunks(quantity, pooled.draws),
    )


class Classifier(PyroModule):
    """A network of 64 pixels, 24 hidden units and 10 classes."""

    def __init__(self) -> None:
        super().__init__()
        self.hidden = PyroModule[torch.nn.Linear](64, 24)
        self.output = PyroModule[torch.nn.Linear](24, 10)
        for layer in (self.hidden, self.output):
            for name, shape in (("weight", layer.weight.shape), ("bias", layer.bias.shape)):
                scale = CLASSIFIER_SCALES[layer is self.output, name]
                prior = pyro.distributions.Normal(0.0, scale).expand(shape).to_event(len(shape))
                setattr(layer, name, PyroSample(prior))

    def forward(self, X: Tensor, y: Tensor) -> None:
        logits = self.output(self.hidden(X).tanh())
        with pyro.plate("rows", len(y)):
            pyro.sample("y", pyro.distributions.Categorical(logits=logits), obs=y)


CLASSIFIER_SCALES = {(0, "weight"): 0.25, (0, "bias"): 0.5, (1, "weight"): 0.6, (1, "bias"): 0.5}


def logits(xp: Any, values: Values, X: Any) -> Any:
    hidden = X @ xp.swapaxes(values["hidden.weight"], -1, -2) + values["hidden.bias"][..., None, :]
    weights = xp.swapaxes(values["output.weight"], -1, -2)
    return xp.tanh(hidden) @ weights + values["output.bias"][..., None, :]


def classifier_model(sample: Any, dist: Any, xp: Any, X: Any, y: Any) -> None:
    """The same model as `Classifier`, for the references."""
    values = {}
    for last, (layer, shape) in enumerate((("hidden", (24, 64)), ("output", (10, 24)))):
        for name, own in (("weight", shape), ("bias", shape[:1])):
            prior = dist.Normal(0.0, CLASSIFIER_SCALES[last, name]).expand(own).to_event(len(own))
            values[f"{layer}.{name}"] = sample(f"{layer}.{name}", prior)
    sample("y", dist.Categorical(logits=logits(xp, values, X)).to_event(1), obs=y)


def _chances(X: Tensor, values: Values) -> Tensor:
    return logits(torch, values, X).softmax(-1)


def digits(at_once: bool, root: Path, seed: int) -> Case:
    """Five holders have two of scikit-learn's digits each. 400 rows are kept for the test."""
    from sklearn.datasets import load_digits

    X, y = map(torch.tensor, load_digits(return_X_y=True))
    data = some_rows({"X": X / 8 - 0.6, "y": y}, torch.randperm(len(y)))
    test, data = some_rows(data, slice(400)), some_rows(data, slice(400, None))
    holders = [some_rows(data, data["y"] // 2 == number) for number in range(5)]
    quantity, fitted = partial(_chances, test["X"]), holders if at_once else holders[:1]
    return Case(
        model=Classifier,
        old=[hmc(classifier_model, own, (8, DRAWS // 8), 32, seed) for own in fitted],
        holders=holders[1:],
        quantity=quantity,
        truth=in_chunks(quantity, hmc(classifier_model, data, (16, 125), 48, seed + 1).draws),
        answers=test["y"],
        first=None if at_once else holders[0],
    )


def log_rates(xp: Any, values: Values, X: Any) -> Any:
    """Evaluate a Gaussian process on [-1.5, 1.5]^2, by 144 basis functions of its Hilbert space."""
    frequency = xp.arange(1, 13) * math.pi / 3
    waves = xp.sin(frequency * (X[..., None] + 1.5)) / 1.5**0.5
    basis = (waves[:, 0, :, None] * waves[:, 1, None, :]).reshape(len(X), 144)
    squares = (frequency[:, None] ** 2 + frequency**2).reshape(144)
    length = xp.exp(values["log_length"])[..., None]
    height = xp.exp(values["log_amplitude"])[..., None] * length * (2 * math.pi) ** 0.5
    return 1 + (height * xp.exp(-(length**2) * squares / 4) * values["z"]) @ basis.T


def surface_model(sample: Any, dist: Any, xp: Any, X: Any, y: Any) -> None:
    values = {
        "log_amplitude": sample("log_amplitude", dist.Normal(0.0, 0.5)),
        "log_length": sample("log_length", dist.Normal(-1.0, 0.4)),
        "z": sample("z", dist.Normal(0.0, 1.0).expand([144]).to_event(1)),
    }
    sample("y", dist.Poisson(xp.exp(log_rates(xp, values, X))).to_event(1), obs=y)


def _surface(X: Tensor, values: Values) -> Tensor:
    return log_rates(torch, values, X)


def surface(root: Path, seed: int) -> Case:
    """Counts at 150 places, and then at 450."""
    X = 2 * torch.rand(700, 2) - 1
    true = {"log_amplitude": torch.tensor(0.0), "log_length": torch.tensor(-1.0), "z": randn(144)}
    data, quantity = (
        {"X": X, "y": torch.poisson(_surface(X, true).exp())},
        partial(_surface, X[600:]),
    )
    pooled = hmc(surface_model, some_rows(data, slice(600)), (64, 500), 100, seed + 1)
    return Case(
        model=InPyro(surface_model),
        old=[hmc(surface_model, some_rows(data, slice(150)), (4, DRAWS // 4), 100, seed)],
        holders=[some_rows(data, slice(150, 600))],
        quantity=quantity,
        truth=in_chunks(quantity, pooled.draws),
    )


def in_numpyro(model: Callable[..., Any], **data: Any) -> None:
    import jax
    import numpyro

    model(numpyro.sample, numpyro.distributions, jax.numpy, **data)


def effects(values: Values) -> Any:
    scale = values["tau"][..., None] * values["lam"]
    return values["z"] * scale / (1 + scale**2) ** 0.5


def horseshoe_model(sample: Any, dist: Any, xp: Any, X: Any, y: Any) -> None:
    values = {
        "tau": sample("tau", dist.HalfCauchy(0.05)),
        "lam": sample("lam", dist.HalfCauchy(1.0).expand([X.shape[1]]).to_event(1)),
        "z": sample("z", dist.Normal(0.0, 1.0).expand([X.shape[1]]).to_event(1)),
    }
    noise = sample("s", dist.HalfNormal(1.0))
    sample("y", dist.Normal(X @ effects(values), noise).to_event(1), obs=y)


def horseshoe(root: Path, seed: int) -> Case:
    """A regularised horseshoe on 20 predictors, in NumPyro: 250 rows, and then 190."""
    X = randn(440, 20)
    data = {"X": X, "y": X[:, :3] @ torch.tensor([0.4, 0.3, -0.2]) + 0.7 * randn(440)}
    run = partial(nuts, horseshoe_model, dense_mass=False, acceptance=0.97)
    return Case(
        model=partial(in_numpyro, horseshoe_model),
        old=[run(some_rows(data, slice(250)), DRAWS, seed)],
        holders=[some_rows(data, slice(250, None))],
        quantity=effects,
        truth=effects(run(data, REFERENCE, seed + 1).draws),
    )


def levels(values: Values) -> Tensor:
    return values["first"][..., None] + values["step"][..., None] * values["z"].cumsum(-1)


def level_model(y: Tensor) -> None:
    """The holder sees the last 10 of 50 years, which it takes by a slice."""
    dist = pyro.distributions
    values = {
        "step": pyro.sample("step", dist.HalfNormal(1.0)),
        "first": pyro.sample("first", dist.Normal(10.0, 3.0)),
    }
    noise = pyro.sample("noise", dist.HalfNormal(2.0))
    with pyro.plate("year", 50):
        values["z"] = pyro.sample("z", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(levels(values)[40:], noise).to_event(1), obs=y)


def exact_levels(y: Tensor, count: int) -> Sampled:
    """Draw the two scales on a grid, and then the rest, which is Gaussian, by Matheron's rule."""
    sums, y = torch.ones(len(y), len(y)).tril(), y - 10
    spectrum, axes = torch.linalg.eigh(sums @ sums.T)
    seen, ones = y @ axes, axes.sum(0)

    def given(scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        variance = scales[:, :1] ** 2 * spectrum + scales[:, 1:] ** 2
        return variance, 1 / 9 + (ones**2 / variance).sum(1), (ones * seen / variance).sum(1)

    def log_density(scales: Tensor) -> Tensor:
        variance, precision, pull = given(scales)
        fit = (variance.log() + seen**2 / variance).sum(1) + precision.log() - pull**2 / precision
        return -(fit + scales[:, 0] ** 2 + scales[:, 1] ** 2 / 4) / 2

    axis = torch.linspace(0.002, 3.002, 751)
    scales = reference.grid(log_density, [axis, axis], count, int(torch.randint(2**31, ())))
    (variance, precision, pull), step, noise = given(scales), scales[:, :1], scales[:, 1:]
    first, z = (pull / precision + randn(count) / precision.sqrt())[:, None], randn(count, len(y))
    missed = y - first - step * z.cumsum(1) - noise * randn(count, len(y))
    z = z + step * (missed @ axes / variance) @ axes.T @ sums
    squares = ((y - first - step * z.cumsum(1)) / noise).square().sum(1) + z.square().sum(1)
    squares += (step**2 + noise**2 / 4 + first**2 / 9)[:, 0]
    draws = {"step": step[:, 0], "noise": noise[:, 0], "first": first[:, 0] + 10, "z": z}
    return Sampled(draws, -squares / 2 - len(y) * noise[:, 0].log())


def level(root: Path, seed: int) -> Case:
    """A non-centred random walk with a break, seen for 40 years and then for 10."""
    y = 10 + (0.4 * randn(50)).cumsum(0) + 1.1 * randn(50) - 3 * (torch.arange(50) > 27)
    return Case(
        model=level_model,
        old=[exact_levels(y[:40], DRAWS)],
        holders=[{"y": y[40:]}],
        quantity=levels,
        truth=levels(exact_levels(y, 2 * REFERENCE).draws),
        labels={"dims": {"z": ["year"]}, "coords": {"year": list(range(40))}},
        options={"coords": {"year": list(range(50))}},
    )


def _slopes(xp: Any, values: Values) -> Any:
    """Return each subject's intercept and slope, as [..., subjects, 2]."""
    z, rho = values["z"], 2 * values["half_rho"][..., None] - 1
    mixed = xp.stack([z[..., 0], rho * z[..., 0] + (1 - rho**2) ** 0.5 * z[..., 1]], -1)
    return values["mu"][..., None, :] + values["tau"][..., None, :] * mixed


def sleep_model(sample: Any, dist: Any, xp: Any, subject: Any, days: Any, y: Any) -> None:
    """An LKJ(2) correlation of two variables is 2 Beta(2, 2) - 1."""
    means = dist.Normal(xp.array([250.0, 10.0]), xp.array([50.0, 10.0]))
    values = {
        "mu": sample("mu", means.to_event(1)),
        "tau": sample("tau", dist.Exponential(1 / 25).expand([2]).to_event(1)),
        "half_rho": sample("half_rho", dist.Beta(2.0, 2.0)),
        "z": sample("z", dist.Normal(0.0, 1.0).expand([len(y) // 10, 2]).to_event(2)),
    }
    own, noise = _slopes(xp, values)[subject], sample("sigma", dist.HalfNormal(50.0))
    sample("y", dist.Normal(own[:, 0] + own[:, 1] * days, noise).to_event(1), obs=y)


def sleep_in_pymc(subject: Any, days: Any, y: Any) -> Any:
    """The same model for subjects 12 to 17, with its data built into the graph."""
    import pymc as pm

    with pm.Model(coords={"subject": range(12, 18), "term": ["intercept", "slope"]}) as model:
        values = {
            "mu": pm.Normal("mu", [250, 10], [50, 10], dims="term"),
            "tau": pm.Exponential("tau", 1 / 25, dims="term"),
            "half_rho": pm.Beta("half_rho", 2, 2),
            "z": pm.Normal("z", 0, 1, dims=("subject", "term")),
        }
        own, noise = _slopes(pm.math, values)[subject], pm.HalfNormal("sigma", 50)
        pm.Normal("y", own[:, 0] + own[:, 1] * days, noise, observed=y)
    return model


def _sleep_figures(first: int, values: Values) -> Tensor:
    """Return the population's six parameters and each subject's two, with subject 0 at `first`."""
    shared = [values[name].reshape(len(values["mu"]), -1) for name in ("mu", "tau", "half_rho")]
    own = _slopes(torch, values).roll(-first, 1).flatten(1)
    return torch.cat([*shared, values["sigma"][:, None], own], 1)


def sleepstudy(root: Path, seed: int) -> Case:
    """Correlated intercepts and slopes of 12 subjects, and then of 6 new ones."""
    table = pd.read_csv(datasets.folder(root, "rdatasets") / "sleepstudy.csv")
    columns = pd.factorize(table.Subject)[0], table.Days.astype(float), table.Reaction
    data = dict(zip(("subject", "days", "y"), map(_tensor, columns), strict=True))
    new = some_rows(data, slice(120, None))
    coords = {"subject": list(range(12)), "term": ["intercept", "slope"]}
    return Case(
        model=sleep_in_pymc,
        old=[nuts(sleep_model, some_rows(data, slice(120)), DRAWS, seed, dense_mass=False)],
        holders=[new | {"subject": new["subject"] - 12}],
        quantity=partial(_sleep_figures, 6),
        truth=_sleep_figures(0, nuts(sleep_model, data, 2 * REFERENCE, seed + 1).draws),
        labels={"dims": {"z": list(coords), "mu": ["term"], "tau": ["term"]}, "coords": coords},
    )


def _tensor(column: Any) -> Tensor:
    return torch.tensor(np.asarray(column))


def dosing_model(sample: Any, dist: Any, xp: Any, dose: Any, time: Any, y: Any) -> None:
    """One compartment with first-order absorption. Each row of the data is a subject."""
    mu = sample("mu", dist.Normal(xp.log(xp.asarray([1.0, 0.04, 0.5])), 0.7).to_event(1))
    tau = sample("tau", dist.HalfNormal(0.5).expand([3]).to_event(1))
    own = xp.exp(mu + tau * sample("z", dist.Normal(0.0, 1.0).expand([len(y), 3]).to_event(2)))
    absorption, volume, rate = own[:, :1], own[:, 2:], own[:, 1:2] / own[:, 2:]
    curve = (xp.exp(-rate * time) - xp.exp(-absorption * time)) / (absorption - rate)
    mean = dose[:, None] * absorption / volume * curve
    sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(1.0))).to_event(2), obs=y)


def _columns(names: Sequence[str], values: Values) -> Tensor:
    return torch.cat([values[name].reshape(len(values[name]), -1) for name in names], 1)


def _only(names: Sequence[str], sampled: Sampled) -> Sampled:
    return Sampled({name: sampled.draws[name] for name in names}, None, sampled.chains)


def theoph(root: Path, seed: int) -> Case:
    """Theophylline in 6 subjects, and then in 6 more. Their own effects are local."""
    table = pd.read_csv(datasets.folder(root, "rdatasets") / "Theoph.csv").query("Time > 0")
    time, y, dose = (_tensor(table[name]).view(12, 10) for name in ("Time", "conc", "Dose"))
    data, shared = {"dose": dose[:, 0], "time": time, "y": y}, ("mu", "tau", "sigma")
    start = {"mu": np.log([1.0, 0.04, 0.5]), "tau": np.full(3, 0.1)}
    run = partial(nuts, dosing_model, acceptance=0.95)
    return Case(
        model=InPyro(dosing_model),
        old=[
            _only(
                shared, run(some_rows(data, slice(6)), DRAWS, seed, start | {"z": np.zeros((6, 3))})
            )
        ],
        holders=[some_rows(data, slice(6, None))],
        quantity=partial(_columns, shared),
        truth=_columns(
            shared, run(data, REFERENCE, seed + 1, start | {"z": np.zeros((12, 3))}).draws
        ),
        options={"local": ["z"]},
    )


def responses_model(sample: Any, dist: Any, xp: Any, y: Any) -> None:
    b = sample("b", dist.Normal(0.0, 1.5).expand([y.shape[1]]).to_event(1))
    a = sample("a", dist.LogNormal(0.0, 0.5).expand([y.shape[1]]).to_event(1))
    ability = sample("ability", dist.Normal(0.0, 1.0).expand([len(y)]).to_event(1))
    sample("y", dist.Bernoulli(logits=a * (ability[:, None] - b)).to_event(2), obs=y)


def responses(root: Path, seed: int) -> Case:
    """24 items, answered by 200 persons and then by 116 abler ones, in NumPyro."""
    ability = torch.cat([randn(200), 0.3 + randn(116)])[:, None]
    y = ((0.3 + 0.3 * randn(24)).exp() * (ability - randn(24))).sigmoid().bernoulli()
    run = partial(nuts, responses_model, dense_mass=False, acceptance=0.8)
    return Case(
        model=partial(in_numpyro, responses_model),
        old=[_only("ab", run({"y": y[:200]}, DRAWS, seed))],
        holders=[{"y": y[200:]}],
        quantity=partial(_columns, "ab"),
        truth=_columns("ab", run({"y": y}, REFERENCE, seed + 1).draws),
        options={"local": ["ability"]},
        refit_seconds=common.timed(run, {"y": y}, DRAWS, seed + 2)[1],
    )


CASES: dict[str, Callable[[Path, int], Case]] = {
    "network": partial(network, (4, 20, 1), 80, 30, 0.0),
    "network_far": partial(network, (4, 20, 1), 80, 30, 2.0),
    "network_wide": partial(network, (8, 50, 50, 1), 400, 100, 0.0),
    "digits": partial(digits, False),
    "digits_at_once": partial(digits, True),
    "surface": surface,
    "horseshoe": horseshoe,
    "level": level,
    "sleepstudy": sleepstudy,
    "theoph": theoph,
    "responses": responses,
}


def build(name: str, root: Path, seed: int) -> Case:
    """Each seed has its own data, where they are generated, and its own draws."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return CASES[name](root, seed)
