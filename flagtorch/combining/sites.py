"""A part's likelihood, or its *site*, as expectation propagation calls it: a fit over its base."""

from dataclasses import dataclass, replace

from torch import Tensor

from flagtorch.combining.bases import Base
from flagtorch.combining.ranking import ranked
from flagtorch.combining.space import Space
from flagtorch.numerics.random import Random
from flagtorch.priors.choice import compare, ranked_prior
from flagtorch.priors.comparison import HeldOutScores
from flagtorch.priors.interface import Candidate, NonMixture, Options, Prior
from flagtorch.priors.kernels import LocalKernel
from flagtorch.priors.ratio import Ratio
from flagtorch.priors.walls import Walls, find_walls
from flagtorch.variables.draws import Draws

FLOOR_DRAWS = 20_000
# By which a base may lie below its least at any draw: under a fit to draws, and to their densities.
MARGINS = (3.0, 12.0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Site:
    """fit / max(base, floor). With the floor a product of sites always has a finite integral."""

    columns: Tensor
    draws: Draws
    base: Base | None  # None for the parent, whose fit is the common prior and is not divided
    lowest: float = 0.0  # of the base at the draws
    walls: Walls | None  # across all the columns
    scores: HeldOutScores
    options: Options
    fit: Candidate
    prior: Prior | None = None  # once the fit is final

    @classmethod
    def of(
        cls, space: Space, columns: Tensor, draws: Draws, base: Base | None, rng: Random
    ) -> "Site":
        """With a first choice of fit, for a pilot run."""

        def log_base(points: Tensor) -> Tensor:
            assert base is not None
            rows = space.rows(columns, points)
            return base.log_prob(rows, space.log_priors(rows) if base.own.any() else rows)

        options = Options(
            kernel=LocalKernel(), known=space.known(columns), base=log_base if base else None
        )
        scores, walls = compare(draws, options), find_walls(draws)
        if walls is not None:
            normals = walls.normals.new_zeros(space.width, len(walls))
            walls = Walls(normals.index_copy_(0, columns, walls.normals), walls.limits)
        lowest = log_base(draws.resampled(FLOOR_DRAWS).points).min() if base else 0.0
        return cls(
            columns=columns,
            draws=draws,
            base=base,
            lowest=float(lowest),
            walls=walls,
            scores=scores,
            options=options,
            fit=ranked(scores, draws, None, rng).chosen,
        )

    @property
    def exact(self) -> bool:
        """Whether the fit is to log densities, and so has no rival."""
        return isinstance(self.fit, NonMixture) and self.fit.exact

    def final(self, pilot: Tensor | None, rng: Random) -> "Site":
        near = None if pilot is None else pilot.index_select(1, self.columns)
        ranking = ranked(self.scores, self.draws, near, rng)
        prior = ranked_prior(ranking, self.draws, self.options)
        return replace(self, prior=prior, fit=prior.smooth, scores=replace(self.scores, scored=[]))

    @property
    def floor(self) -> float:
        return self.lowest - MARGINS[self.exact]

    def log_factor(self, points: Tensor, base: Tensor | None, bounded: bool = True) -> Tensor:
        """At rows over the union, with the base's values there."""
        own = points if len(self.columns) == points.shape[1] else points[:, self.columns]
        if base is None:
            return self.fit.log_prob(own)
        if not isinstance(self.fit, Ratio):
            return self.fit.log_prob(own) - (base.clamp(min=self.floor) if bounded else base)
        if not bounded:
            return self.fit.unbounded(own)
        return self.fit.given(own, base) - base.clamp(min=self.floor)
