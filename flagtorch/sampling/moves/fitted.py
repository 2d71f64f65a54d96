"""Independent proposals from a density fitted to the chains. They cross between modes."""

import math
from dataclasses import dataclass

from torch import Tensor

from flagtorch.densities.broad_mixture import BroadMixture
from flagtorch.densities.noncentred import NonCentredDensity
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.sampling.moves.independent import IndependentMove
from flagtorch.sampling.moves.offer import AMPLE_EFFICIENCY, Context, Offer, Role
from flagtorch.sampling.state import Target

MOST_COMPONENTS, MOST_WHILE_TEMPERING = 32, 8  # a fit made while tempering serves one step only
ABSURD = 1000  # a draw whose log density is this far below the median is due to rounding error


@dataclass(frozen=True, eq=False)
class FittedMove(IndependentMove):
    """An independence sampler whose proposal is a density fitted to the chains.

    The prior must be tractable. The anchor is then drawn from its full conditional given theta, so
    it drops out of the Hastings ratio.
    """

    density: BroadMixture | NonCentredDensity

    @property
    def noncentred(self) -> bool:
        return isinstance(self.density, NonCentredDensity)

    @property
    def name(self) -> str:  # type: ignore[override]
        return "non-centred fitted" if self.noncentred else "fitted"

    def draw(self, count: int, target: Target, rng: Random) -> tuple[Tensor, Tensor]:
        columns = self.density.sample(count, rng)
        return columns, target.prior.components.assign(target.theta(columns), rng)

    def log_ratio(self, columns: Tensor, anchor: Tensor, target: Target) -> Tensor:
        return target.prior.log_prob(target.theta(columns)) - self.density.log_prob(columns)

    def scored(self, count: int, target: Target, rng: Random) -> tuple[Tensor, Tensor, Tensor]:
        """Return draws and their `log_ratio`, which is -inf at a draw that must be rejected.

        Those are draws so far in the tails that rounding error spoils the inverse transform.
        """
        columns, anchor = self.draw(count, target, rng)
        own = self.density.log_prob(columns)
        ratio = target.prior.log_prob(target.theta(columns)) - own
        return columns, anchor, ratio.where(own > median(own, skip_nan=True) - ABSURD, -math.inf)


def _build(context: Context) -> list[FittedMove]:
    target = context.target
    points = context.sample.position[:, : target.density.continuous]
    most = MOST_COMPONENTS if target.final else MOST_WHILE_TEMPERING
    moves = []
    if context.noncentring:
        density = NonCentredDensity.around(context.noncentring, points, most)
        moves.append(FittedMove(density))
    if target.prior.tractable and context.dense:
        moves.append(FittedMove(BroadMixture.fit(points, most)))
    return moves


FITTED = Offer(role=Role.INDEPENDENT, build=_build, enough=lambda target: AMPLE_EFFICIENCY)
