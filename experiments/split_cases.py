"""Studies whose holders each fit the model alone, and the two usual ways to combine their draws."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyro
import torch
from torch import Tensor

from experiments import cases, imported_cases, reference
from experiments.cases import Data, randn
from experiments.imported_cases import SOME, InPyro, Values
from experiments.nuts import nuts
from flagtorch import Reservoir

POSITIVE = ("sigma", "sd")


@dataclass(frozen=True, kw_only=True)
class Split:
    """`model` is written once for Pyro and NumPyro, as in `imported_cases`."""

    model: Callable[..., Any]
    holders: list[Data]
    truth: Reservoir
    local: tuple[str, ...] = ()
    labels: list[dict[str, Any]] = field(default_factory=list)  # each holder's coords and dims
    nuts_settings: dict[str, Any] = field(default_factory=dict)

    def labelled(self, number: int) -> dict[str, Any]:
        return self.labels[number] if self.labels else {}

    def by_nuts(self, number: int, seed: int) -> Reservoir:
        """With each draw's log density. Radon's effects are sampled non-centred, as brms does."""
        data = self.holders[number] | ({"centred": False} if self.model is counties else {})
        settings = {"dense_mass": not self.labels} | self.nuts_settings
        found = nuts(self.model, data, SOME, 100 * seed + number, **settings)
        draws = dict(found.draws)
        if "z" in draws:
            draws["effect"] = draws["sd"][:, None] * draws.pop("z")
        given = {"chains": found.chains, "log_density": found.log_density} | self.labelled(number)
        return replace(Reservoir.from_draws(draws, **given), imported=True)


def hospital(sample: Any, dist: Any, xp: Any, X: Any, y: Any) -> None:
    beta = sample("beta", dist.Normal(0.0, 1.0).expand([X.shape[1]]).to_event(1))
    logits = sample("intercept", dist.Normal(0.0, 2.5)) + X @ beta
    sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=y)


def curve(sample: Any, dist: Any, xp: Any, x: Any, y: Any) -> None:
    a, k = sample("a", dist.Normal(0.0, 3.0)), sample("k", dist.Normal(0.0, 0.5))
    sample("y", dist.Normal(a * (1 - xp.exp(-k * x)), 0.25).to_event(1), obs=y)


def banana(sample: Any, dist: Any, xp: Any, y: Any) -> None:
    a, b = sample("a", dist.Normal(0.0, 1.0)), sample("b", dist.Normal(0.3, 1.0))
    sample("y", dist.Normal(a + b**2, 2.0).expand([len(y)]).to_event(1), obs=y)


def counties(
    sample: Any,
    dist: Any,
    xp: Any,
    y: Any,
    floor: Any,
    county: Any,
    count: int,
    centred: bool = True,
) -> None:
    a, b = (sample(name, dist.Normal(0.0, 5.0)) for name in ("a", "b"))
    sd, sigma = sample("sd", dist.HalfNormal(1.0)), sample("sigma", dist.HalfNormal(2.0))
    if centred:
        effect = sample("effect", dist.Normal(0.0, sd).expand([count]).to_event(1))
    else:
        effect = sd * sample("z", dist.Normal(0.0, 1.0).expand([count]).to_event(1))
    sample("y", dist.Normal(a + b * floor + effect[county], sigma).to_event(1), obs=y)


def _of_case(name: str, model: Any, root: Path, **constants: Any) -> Split:
    case = cases.build(name, root)
    holders = [holder | constants for holder in case.holders]
    return Split(
        model=model, holders=holders, truth=Reservoir.from_draws(case.truth), local=case.local
    )


def curved(root: Path) -> Split:
    def log_density(p: Tensor) -> Tensor:
        fit = len(y) * (p[:, 0] + p[:, 1] ** 2 - y.mean()) ** 2 / 4
        return -0.5 * (fit + p[:, 0] ** 2 + (p[:, 1] - 0.3) ** 2)

    y = 1 + 2 * randn(100)
    axes = [torch.linspace(-6, 2.5, 1700), torch.linspace(-2.8, 2.8, 1700)]
    a, b = reference.grid(log_density, axes, cases.REFERENCE_DRAWS, 0).T
    return Split(
        model=banana, holders=cases.blocks(4, y=y), truth=Reservoir.from_draws({"a": a, "b": b})
    )


def radon(root: Path, by_county: bool) -> Split:
    """Four holders: of random rows, so that most counties are in several; or of whole counties."""
    exact, order = imported_cases.radon(root, 0).truth, imported_cases.radon_counties(root)
    names = {"a": "b_Intercept", "b": "b_floor", "sd": "sd_county__Intercept", "sigma": "sigma"}
    truth = {name: exact[old] for name, old in names.items()}
    truth["effect"] = torch.cat([exact["r_county"], exact["r_new"]], 1)[
        :, torch.tensor(order).argsort()
    ]
    table = pd.concat([pd.read_csv(root / "brms-radon" / f"{n}.csv") for n in ("old", "new")])
    owner = table.county.to_numpy() % 4 if by_county else torch.randperm(len(table)).numpy() % 4
    holders, labels, dims = [], [], {"effect": ["county"]}
    for _, rows in table.groupby(owner):
        codes, own = pd.factorize(rows.county, sort=True)
        columns = {
            "y": rows.log_radon.to_numpy(),
            "floor": rows.floor.to_numpy(float),
            "county": codes,
        }
        holders.append({n: torch.tensor(v) for n, v in columns.items()} | {"count": len(own)})
        labels.append({"coords": {"county": list(own)}, "dims": dims})
    pooled = Reservoir.from_draws(truth, coords={"county": sorted(order)}, dims=dims)
    return Split(model=counties, holders=holders, truth=pooled, labels=labels)


SPLITS: dict[str, Callable[[Path], Split]] = {
    "heart": lambda root: _of_case("heart", hospital, root),
    "nes1972": lambda root: _of_case(
        "nes1972", imported_cases.regression, root, family="normal", scale=1000.0
    ),
    # With NUTS's usual settings some chains stick in a second mode, and the rest miss the ridge.
    "saturation": lambda root: replace(
        _of_case("saturation", curve, root),
        nuts_settings={"start": {"a": 2.0, "k": 0.4}, "acceptance": 0.99},
    ),
    "saturation, chains stuck": lambda root: _of_case("saturation", curve, root),
    "curved": curved,
    "radon by rows": lambda root: radon(root, False),
    "radon by county": lambda root: radon(root, True),
}


def build(name: str, root: Path) -> Split:
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return SPLITS[name](root)


def columns_of(draws: Reservoir, like: Reservoir) -> Tensor:
    """The matrix of `like`'s elements, which are matched by name."""
    return draws.matrix()[:, [draws.labels.index(label) for label in like.labels]]


class Gaussians:
    """Each part's mean and precision over the pooled elements, with logs of the positive ones."""

    def __init__(self, split: Split, parts: list[Reservoir]) -> None:
        self.labels, self.count = split.truth.labels, len(parts[0])
        self.logs = torch.tensor([label in POSITIVE for label in self.labels])
        self.parts = [self._embedded(part.select(*split.truth)) for part in parts]
        self.priors = [self._embedded(self._prior(split, n)) for n in range(len(parts))]

    def _prior(self, split: Split, number: int) -> Reservoir:
        def one() -> Values:
            trace = pyro.poutine.trace(InPyro(split.model)).get_trace(**split.holders[number])
            return {name: trace.nodes[name]["value"] for name in split.truth}

        runs = [one() for _ in range(min(2000, self.count // 2))]
        draws = {name: torch.stack([run[name] for run in runs]) for name in split.truth}
        return Reservoir.from_draws(draws, **split.labelled(number))

    def _embedded(self, part: Reservoir) -> tuple[Tensor, Tensor]:
        """Draws and precision, with zeros for what the part lacks."""
        places = torch.tensor([self.labels.index(label) for label in part.labels])
        own = part.matrix()[torch.randperm(len(part))]
        own = torch.where(self.logs[places], own.log(), own)
        draws, precision = (
            own.new_zeros(len(own), len(self.labels)),
            torch.diag(0.0 * self.logs).double(),
        )
        draws[:, places], precision[places[:, None], places] = own, own.T.cov().inverse()
        return draws, precision

    def _named(self, points: Tensor) -> Tensor:
        return torch.where(self.logs, points.exp(), points)

    def consensus(self) -> Tensor:
        """Draws averaged with their precisions as weights (Scott and others, 2016)."""
        total = sum(draws @ precision for draws, precision in self.parts)
        return self._named(total @ sum(precision for _, precision in self.parts).inverse())

    def product(self) -> Tensor | None:
        """Over a Gaussian for each element's prior, all times but one. None if improper."""
        held = sum((precision.diag() > 0).double() for _, precision in self.priors)
        mean = sum(draws.mean(0) for draws, _ in self.priors) / held
        surplus = (held - 1) * held / sum(draws.var(0) for draws, _ in self.priors)
        precision = sum(precision for _, precision in self.parts) - surplus.diag()
        pull = sum(draws.mean(0) @ own for draws, own in self.parts) - surplus * mean
        factor, failed = torch.linalg.cholesky_ex(precision.inverse())
        noise = randn(50_000, len(mean)) @ factor.T
        return None if failed else self._named(pull @ precision.inverse() + noise)
