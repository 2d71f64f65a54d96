"""A part's likelihood, or its *site*, as expectation propagation calls it: a fit over its base."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from flagtorch.combining.bases import Base, Priors
from flagtorch.combining.space import Space
from flagtorch.errors import FlagtorchError
from flagtorch.models.old_prior import ZERO_AT_DRAWS
from flagtorch.numerics.random import Random
from flagtorch.priors.fitting import Fitting
from flagtorch.priors.interface import Candidate, NonMixture, Options, Prior
from flagtorch.priors.kernels import LocalKernel
from flagtorch.priors.ratio import Ratio
from flagtorch.priors.synthetic import Synthetic
from flagtorch.priors.walls import Walls, find_walls
from flagtorch.synthetic.settings import LearningSettings
from flagtorch.variables.draws import Draws

FLOOR_DRAWS = 20_000
# By which a base may lie below its least at any draw: under a fit to draws, and to their densities.
MARGIN, EXACT_MARGIN = 3.0, 12.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Site:
    """The ratio fit / max(base, floor). The floor gives any product of sites a finite integral."""

    columns: Tensor
    base: Base | None  # None for the parent, whose fit is the common prior and is not divided
    lowest: float = 0.0  # of the base at the draws
    walls: Walls | None  # across all the columns
    fitting: Fitting
    fit: Candidate
    prior: Prior | None = None  # once the fit is final

    @classmethod
    def of(
        cls, space: Space, columns: Tensor, draws: Draws, base: Base | None, rng: Random
    ) -> "Site":
        """Fit a part, and make a first choice among the candidates for a pilot run."""

        def log_base(points: Tensor) -> Tensor:
            assert base is not None
            return base.log_prob(Priors(space, space.rows(columns, points)))

        def whole_rows(points: Tensor) -> Tensor:
            return space.own.filled(space.rows(columns, points))

        known = space.known(columns)
        if base and base.old:
            known = base.old.prior.replacing(known, whole_rows, base.old.place)
        options = Options(kernel=LocalKernel(), known=known, base=log_base if base else None)
        fitting, walls = Fitting.of(draws, options), find_walls(draws)
        if walls is not None:
            normals = walls.normals.new_zeros(space.width, len(walls))
            walls = Walls(normals.index_copy_(0, columns, walls.normals), walls.limits)
        lowest = log_base(draws.resampled(FLOOR_DRAWS).points).min() if base else 0.0
        if base and base.old and not lowest > -math.inf:
            raise FlagtorchError(ZERO_AT_DRAWS)
        return cls(
            columns=columns,
            base=base,
            lowest=float(lowest),
            walls=walls,
            fitting=fitting,
            fit=fitting.rank(rng).chosen,
        )

    @property
    def draws(self) -> Draws:
        return self.fitting.draws

    @property
    def exact(self) -> bool:
        """Whether the fit is to log densities, and so has no rival."""
        return isinstance(self.fit, NonMixture) and self.fit.exact

    def learned(
        self, space: Space, settings: LearningSettings, rng: Random, passed_over: bool = False
    ) -> "Site":
        """Put synthetic rows in the place of the fit, if that falls short and they do better.

        With `passed_over`, try them just where the fit did not seem to fall short.
        """
        rows = space.attempt(self.columns, self.fitting, self.fit, settings, rng)
        found = rows and rows.is_promising() != passed_over and rows.winner
        return replace(self, fit=found) if found else self

    @property
    def by_rows(self) -> bool:
        return isinstance(self.fit, Synthetic)

    def final(self, pilot: Tensor | None, rng: Random) -> "Site":
        near = None if pilot is None else pilot.index_select(1, self.columns)
        prior = self.fitting.prior(self.fit if self.by_rows else self.fitting.rank(rng, near))
        return replace(self, prior=prior, fit=prior.smooth, fitting=self.fitting.among())

    @property
    def floor(self) -> float:
        return self.lowest - (EXACT_MARGIN if self.exact else MARGIN)

    def log_factor(self, points: Tensor, base: Tensor | None, bounded: bool = True) -> Tensor:
        """Return its log at rows over the union, given the base's log density there."""
        own = points if len(self.columns) == points.shape[1] else points[:, self.columns]
        if base is None:
            return self.fit.log_prob(own)
        if isinstance(self.fit, Synthetic):
            return self.fit.log_ratio(own)
        if not isinstance(self.fit, Ratio):
            return self.fit.log_prob(own) - (base.clamp(min=self.floor) if bounded else base)
        if not bounded:
            return self.fit.unbounded(own)
        return self.fit.given(own, base) - base.clamp(min=self.floor)
