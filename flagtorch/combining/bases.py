"""The density that a part began from: the model's prior, a parent reservoir, or a cavity."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flagtorch.combining.old_priors import Old
from flagtorch.combining.parts import Part
from flagtorch.combining.space import Space
from flagtorch.errors import FlagtorchError, listing
from flagtorch.models.old_prior import OldPrior
from flagtorch.numerics.random import Random
from flagtorch.priors import probes
from flagtorch.priors.fitting import Fitting
from flagtorch.priors.interface import Candidate, NonMixture, Options
from flagtorch.priors.kernels import LocalKernel
from flagtorch.priors.synthetic import SYNTHETIC, Synthetic
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.report import Report
from flagtorch.synthetic.settings import LearningSettings

NEAREST = 2  # candidates that are refitted for their probe values alone


class Priors:
    """The model's prior and the parts' old ones, at rows over the union. Each is evaluated once.

    If only one base will ask, an old prior is not evaluated for the other parts.
    """

    def __init__(self, space: Space, points: Tensor, for_all: bool = False) -> None:
        self.space, self.points, self.for_all = space, points, for_all
        self.olds: dict[OldPrior, Tensor] = {}

    @cached_property
    def terms(self) -> Tensor:
        return self.space.prior_terms(self.points)

    def total(self, mask: Tensor) -> Tensor:
        """Sum the terms under a mask, [prior and Jacobian, columns]."""
        return self.terms.where(mask, 0.0).sum((1, 2))

    def of_old(self, old: Old) -> Tensor:
        rows, (prior, place) = self.space.own.filled(self.points), old
        if not self.for_all:
            return prior.log_probs(rows, slice(place, place + 1)).sum((1, 2))
        if prior not in self.olds:
            self.olds[prior] = prior.log_probs(rows).sum(2)
        return self.olds[prior][:, place]


@dataclass(frozen=True, kw_only=True, eq=False)
class Base:
    own: Tensor  # a mask of the columns that are under the model's prior
    fit: Candidate | None = None  # over the other columns, which are `inherited`
    inherited: Tensor | None = None
    discrepancy: float | None = 0.0  # this and the next are as in `Recovered`
    smooth: bool = True
    old: Old | None = None  # the prior of the part's other columns, in their own values
    transformed: Tensor | None = None  # a mask of those that need a Jacobian

    @cached_property
    def _mask(self) -> Tensor | None:
        jacobians = self.own if self.transformed is None else self.own | self.transformed
        return torch.stack([self.own, jacobians]) if jacobians.any() else None

    def log_prob(self, at: Priors) -> Tensor:
        total = at.points.new_zeros(len(at.points)) if self._mask is None else at.total(self._mask)
        total = total + at.of_old(self.old) if self.old else total
        if self.fit is None or self.inherited is None:
            return total
        return total + self.fit.log_prob(at.points.index_select(1, self.inherited))


class Recovered(NamedTuple):
    """The fit that a holder is taken to have used for the reservoir that it updated."""

    fit: Candidate
    # The standard deviation of the log ratio of the holder's own fit to this one. It is 0 where
    # the stage's record confirms the fit, and None where the record cannot tell.
    discrepancy: float | None
    smooth: bool  # False if a kernel at each draw, or a calibration, added detail to the holder's


class Predecessor:
    """A reservoir that was updated, with every candidate that its holders had to choose from."""

    def __init__(
        self, space: Space, reservoir: Reservoir, settings: LearningSettings, rng: Random
    ) -> None:
        self.space, self.settings = space, settings
        self.reservoir = reservoir
        self.rng, (self.columns, self.draws) = rng, space.draws_of(reservoir)
        options = Options(kernel=LocalKernel(), known=space.known(self.columns))
        self.fitting = Fitting.of(self.draws, options)
        self.fits: dict[int, Candidate] = {}

    @cached_property
    def rows(self) -> Synthetic | None:
        """Synthetic rows like a holder's. Its own came from its data, so these differ by chance."""
        best = self.fitting.rank(self.rng).chosen
        attempt = self.space.attempt(self.columns, self.fitting, best, self.settings, self.rng)
        return attempt.winner if attempt else None

    def _final(self, candidate: Candidate) -> Candidate:
        """Fit the candidate to all the draws, as a stage does."""
        if id(candidate) not in self.fits:
            self.fits[id(candidate)] = self.fitting.prior(candidate).smooth
        return self.fits[id(candidate)]

    def recovered(self, stage: Report | None) -> Recovered:
        """Make a holder's fit again. A part is that fit times a likelihood, so it is divided out.

        The stage's probe values pick the candidate, and confirm it. Without them its settings
        name the likeliest one, which is confirmed only if the very same code fitted it.
        """
        settings, points = stage.settings if stage else {}, probes.probe_points(self.draws)
        smooth = settings.get("bandwidth") == 1 and "calibrated" not in settings
        if settings.get("kernel") == SYNTHETIC and self.rows:
            return Recovered(self.rows, None, smooth)
        named = sorted(
            self.fitting.candidates, key=lambda candidate: _distance(candidate, settings)
        )
        named = [candidate for candidate in named if _distance(candidate, settings) < 1]
        if stage is None or len(stage.prior_probes) != len(points):
            best = self._final(named[0] if named else self.fitting.rank(self.rng).chosen)
            words = best.description if isinstance(best, NonMixture) else best.label
            same = settings.get(probes.FITTED_BY) == probes.fitting_code()
            same = same and str(settings.get("prior")).startswith(words)
            return Recovered(best, 0.0 if same else None, smooth)
        gap = partial(probes.discrepancy, points=points, recorded=stage.prior_probes)
        nearest = sorted(self.fitting.candidates, key=gap)[:NEAREST]
        for candidate in (tried := [*named, *nearest]):
            if gap(self._final(candidate)) < probes.SAME:
                return Recovered(self._final(candidate), 0.0, smooth)
        fit = min(map(self._final, tried), key=gap)
        return Recovered(fit, gap(fit), smooth)


def _distance(candidate: Candidate, settings: Mapping[str, Any]) -> float:
    """Measure how far a candidate is from the one that a report describes. Under 1 it may be it."""
    if candidate.name != settings.get("kernel"):
        return math.inf
    if isinstance(candidate, NonMixture):
        return 0.0
    layers = abs(len(candidate.warp) - settings.get("warp_layers", 0))
    return layers + abs(math.log2(len(candidate.regions) / settings.get("regions", 1)))


def mask_of(columns: Tensor, width: int) -> Tensor:
    return columns.new_zeros(width, dtype=torch.bool).index_fill_(0, columns, True)


def base_of(
    space: Space, part: Part, columns: Tensor, start: Predecessor | None, old: Old | None
) -> Base:
    held = mask_of(columns, space.width)
    if old is not None:
        swapped = held & old.prior.covered[space.own.variable]
        real = held.new_tensor([space.problem.kinds[name] == "real" for name in space.own.names])
        return Base(own=held & ~swapped, old=old, transformed=swapped & ~real[space.own.variable])
    if start is None:
        return Base(own=held)
    inherited = mask_of(start.columns, space.width)
    if (lacking := inherited & ~held).any():
        raise FlagtorchError(
            f"Part {part.number} ({part.name}) lacks {listing(space.names(lacking))}, wholly or in "
            "some groups, which the reservoir that it updated has. Keep the same in every part."
        )
    found = start.recovered(part.stages[0] if part.stages else None)
    return Base(own=held & ~inherited, inherited=start.columns, **found._asdict())


def require_priors(space: Space, bases: Sequence[Base], common: Base) -> None:
    """Refuse an unknown prior, unless it cancels because it was used as often as it counts."""
    surplus = sum(base.own.long() for base in bases) - common.own.long()
    if (unknown := (surplus != 0) & ~space.modelled).any():
        raise FlagtorchError(
            f"Several parts hold {listing(space.names(unknown))}, or some of the same groups, "
            "under a prior that is not known here. Give a model that has it, with parent= or "
            "without; or name it in local, if it is each holder's own."
        )
