"""The density that a part began from: the model's prior, a parent reservoir, or a cavity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.combining.parts import Part
from flagtorch.combining.space import Space
from flagtorch.errors import FlagtorchError, listing
from flagtorch.numerics.random import Random
from flagtorch.priors.choice import FINAL_DRAWS, compare
from flagtorch.priors.interface import Candidate, Options, Standalone
from flagtorch.priors.kernels import LocalKernel
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.report import Report


@dataclass(frozen=True, kw_only=True, eq=False)
class Base:
    own: Tensor  # a mask of the columns that are under the model's prior
    fit: Candidate | None = None  # over the other columns, which are `inherited`
    inherited: Tensor | None = None
    presumed: bool = False  # whether the holder's own fit to those could not be made again

    def log_prob(self, points: Tensor, log_priors: Tensor) -> Tensor:
        """At rows over the union, with the model's log prior of each column."""
        total = log_priors.where(self.own, 0.0).sum(1)
        if self.fit is None or self.inherited is None:
            return total
        return total + self.fit.log_prob(points.index_select(1, self.inherited))


class Start:
    """A reservoir that was updated, with every candidate that its holders had to choose from."""

    def __init__(self, space: Space, reservoir: Reservoir, rng: Random) -> None:
        self.rng, (self.columns, self.draws) = rng, space.draws_of(reservoir)
        self.options = Options(kernel=LocalKernel(), known=space.known(self.columns))
        self.scores = compare(self.draws, self.options)
        self.fits: dict[int, Candidate] = {}

    def as_used(self, stage: Report | None) -> tuple[Candidate, bool]:
        """A part is the holder's fit times its likelihood, so that fit is what must be divided out.

        The fits depend on the draws alone, and the stage's settings say which was chosen.
        """
        scored, settings = self.scores.scored, stage.settings if stage else {}

        def distance(candidate: Candidate) -> float:
            if candidate.name != settings.get("kernel"):
                return math.inf
            if isinstance(candidate, Standalone):
                return 0.0
            layers = abs(len(candidate.warp) - settings.get("warp_layers", 0))
            return layers + abs(math.log2(len(candidate.regions) / settings.get("regions", 1)))

        place = min(range(len(scored)), key=lambda i: (distance(scored[i].candidate), i))
        found = distance(scored[place].candidate) < 1 and settings.get("bandwidth") == 1
        found = found and "calibrated" not in settings  # to the draws themselves, after the run
        if not found:
            best = self.scores.rank(None, self.rng).chosen
            place = next(i for i, entry in enumerate(scored) if entry.candidate is best)
        if place not in self.fits:
            fit = scored[place].candidate.refitted(self.draws.thinned(FINAL_DRAWS), chosen=True)
            self.fits[place] = fit
        return self.fits[place], found


def mask_of(columns: Tensor, width: int) -> Tensor:
    return columns.new_zeros(width, dtype=torch.bool).index_fill_(0, columns, True)


def base_of(space: Space, part: Part, columns: Tensor, start: Start | None) -> Base:
    held = mask_of(columns, space.width)
    if start is None:
        return Base(own=held)
    inherited = mask_of(start.columns, space.width)
    if (lacking := inherited & ~held).any():
        raise FlagtorchError(
            f"Part {part.number} ({part.name}) lacks {listing(space.names(lacking))}, wholly or in "
            "some groups, which the reservoir that it updated has. Keep the same in every part."
        )
    fit, found = start.as_used(part.stages[0] if part.stages else None)
    return Base(own=held & ~inherited, fit=fit, inherited=start.columns, presumed=not found)


def require_priors(space: Space, bases: Sequence[Base], common: Base) -> None:
    """A column's prior cancels, and need not be known, if it was used as often as it is counted."""
    surplus = sum(base.own.long() for base in bases) - common.own.long()
    if (unknown := (surplus != 0) & ~space.modelled).any():
        raise FlagtorchError(
            f"Several parts hold {listing(space.names(unknown))}, or some of the same groups, "
            "under a prior that is not known here. Give a model that has it, with parent= or "
            "without; or name it in local, if it is each holder's own."
        )
