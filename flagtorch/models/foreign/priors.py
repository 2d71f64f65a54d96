"""The priors of a program's latent sites: their densities in torch, and draws from them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from flagtorch.errors import FlagtorchError
from flagtorch.models import new_groups
from flagtorch.models.foreign.program import Key, Program, Values
from flagtorch.numerics.repeatable import median
from flagtorch.reservoir.matching import Match

STAND_IN_DRAWS = 256
BLIND_SCALE = 3.0  # of a stand-in, in unconstrained units, where no draw suggests one


class _Evaluated(NamedTuple):
    """As much of a distribution as `new_groups` needs where the groups are independent."""

    terms: Tensor
    event_shape: tuple[int, ...]
    family: str

    def log_prob(self, value: Tensor) -> Tensor:
        return self.terms


def keys_of(program: Program, name: str, conditional: bool) -> list[Key]:
    """Return the keys that `distribution` needs for this site."""
    if conditional and program.latent[name].normal:
        return [Key(name, "value"), Key(name, "mean"), Key(name, "covariance")]
    return [Key(name, "value"), Key(name, "prior")]


def distribution(program: Program, name: str, found: Mapping[Key, Tensor]) -> Any:
    if Key(name, "mean") in found:
        factor = torch.linalg.cholesky_ex(found[Key(name, "covariance")]).L
        return MultivariateNormal(found[Key(name, "mean")], scale_tril=factor, validate_args=False)
    site, terms = program.latent[name], found[Key(name, "prior")]
    return _Evaluated(terms, site.variable.shape[terms.ndim :], site.family)


class StandIn(NamedTuple):
    """A starting distribution for a site whose own prior cannot be sampled.

    It is Student's t with 3 degrees of freedom, on the unconstrained values. Tempering starts from
    it, and the ratio of the prior to it counts as likelihood.
    """

    centre: Tensor
    scale: Tensor

    def log_prob(self, raw: Tensor) -> Tensor:
        white = (raw - self.centre.to(raw)) / self.scale.to(raw)
        height = math.log(2 / (math.pi * 3**0.5)) - self.scale.to(raw).log()
        return height - 2 * (white.square() / 3).log1p()

    def sample(self, count: int) -> Tensor:
        noise = self.centre.new_empty(4, count, *self.centre.shape).normal_()
        return self.centre + self.scale * noise[0] / noise[1:].square().mean(0).sqrt()


class Drawer:
    """Draws a program's other sites given some latent ones, whose new groups `matches` marks."""

    def __init__(self, program: Program, matches: Mapping[str, Match]) -> None:
        self.program, self.matches = program, matches
        self.new = {n: m.new.to(program.device) for n, m in matches.items() if m.new is not None}
        self.stand_ins: dict[str, StandIn] = {}
        self.checked: set[str] = set()

    def _whole(self, values: Values, count: int, raw: bool = False) -> dict[str, Tensor]:
        """Return `count` values of every latent site, with zeros for those that `values` lacks."""
        variables = (site.variable for site in self.program.latent.values())
        shapes = {v.name: v.raw_shape if raw else v.shape for v in variables}
        zero = torch.zeros((), dtype=torch.float64, device=self.program.device)
        return {n: values.get(n, zero).double().expand(count, *s) for n, s in shapes.items()}

    def raw(self, values: Values, count: int) -> dict[str, Tensor]:
        """Return every site's unconstrained value. Those not in `values` are placeholders."""
        names = [name for name, site in self.program.latent.items() if site.transformed]
        found = self.program.at([Key(name, "raw") for name in names], self._whole(values, count))
        raws = {name: raw for name, raw in zip(names, found, strict=True) if name in values}
        return self._whole({**values, **raws}, count, raw=True)

    def _draw(self, given: Values, wanted: Sequence[str], count: int) -> dict[str, Tensor]:
        seed = int(torch.randint(2**31, (), device="cpu"))
        return self.program.draw(given, wanted, count, seed) if wanted else {}

    def fit_stand_ins(self, given: Values) -> None:
        """Fit a `StandIn` to each site that is not inherited and cannot be drawn exactly.

        `given` has a few draws of the inherited sites.
        """
        given = {
            n: v[torch.arange(STAND_IN_DRAWS, device="cpu") % len(v)] for n, v in given.items()
        }
        for name, site in self.program.latent.items():
            if name in given or site.drawn == "exactly":
                continue
            centre = self._whole({}, 1, raw=True)[name][0].clone()
            scale = torch.full_like(centre, BLIND_SCALE)
            if site.drawn == "roughly":
                values = self._before(name, given, STAND_IN_DRAWS)
                values |= self._draw(values, [name], STAND_IN_DRAWS)
                raw = self.raw(values, STAND_IN_DRAWS)[name].nan_to_num(*[math.nan] * 3)
                centre = median(raw, skip_nan=True).nan_to_num()
                spread = 2 * median((raw - centre).abs(), skip_nan=True)
                scale = spread.where(spread > 0, scale)
            self.stand_ins[name] = StandIn(centre, scale)

    def _before(self, last: str | None, given: Values, count: int) -> dict[str, Tensor]:
        """Draw the latent sites that come before `last`, or all of them if it is None.

        Sites with new groups or a stand-in are handled here. The program draws each run of sites
        between them.
        """
        values = {name: given[name] for name in given if name not in self.new}
        waiting: list[str] = []
        for name in self.program.latent:
            if name == last:
                break
            if name in self.new:
                values |= self._draw(values, [*waiting, name], count)
                values[name], waiting = self._conditioned(name, given[name], values, count), []
            elif name in self.stand_ins:
                values |= self._draw(values, waiting, count)
                raw = self.raw(values, count) | {name: self.stand_ins[name].sample(count)}
                values[name], waiting = self.program.at([Key(name, "value")], raw)[0], []
            elif name not in given:
                waiting.append(name)
        return values | self._draw(values, waiting, count)

    def _conditioned(self, name: str, old: Tensor, values: Values, count: int) -> Tensor:
        site, new = self.program.latent[name], self.new[name]
        if site.drawn != "exactly":
            raise FlagtorchError(
                f"{name!r} has new groups, and its prior ({site.family}) is flat, scaled or cut by "
                "a transform, so they cannot be drawn. Give it a plain, proper prior."
            )
        if name in self.checked and not site.normal:
            return torch.where(new, values[name], old)
        keys = keys_of(self.program, name, True)
        found = dict(zip(keys, self.program.at(keys, self.raw(values, count)), strict=True))
        if name not in self.checked:
            first = {key: part[0] for key, part in found.items()}
            new_groups.check(name, distribution(self.program, name, first), self.matches[name])
            self.checked.add(name)
        if not site.normal:
            return torch.where(new, values[name], old)
        fn = distribution(self.program, name, found)
        return new_groups.conditioned(fn, old, new, values[name])

    def latent(self, given: Values, count: int) -> dict[str, Tensor]:
        """Complete `given` with prior draws of the other latent sites, seeded from torch."""
        return self._before(None, given, count)

    def predicted(self, given: Values, count: int) -> dict[str, Tensor]:
        """Draw every site that `given` lacks in whole or in part, observed ones included."""
        program = self.program
        for name, site in program.latent.items():
            if name not in given and site.drawn != "exactly":
                raise FlagtorchError(
                    f"The prior of {name!r} ({site.family}) cannot be drawn from, and the "
                    "reservoir lacks it. Keep its draws with keep_local=True."
                )
        latent = self.latent(given, count)
        seen = [name for name, site in program.observed.items() if not site.factor]
        drawn = {name: v for name, v in latent.items() if name not in given or name in self.new}
        return drawn | self._draw(latent, [*program.derived, *seen], count)
