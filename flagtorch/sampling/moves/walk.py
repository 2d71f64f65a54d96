"""A random walk with the anchor fixed."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.sampling.adaptation import unexplained
from flagtorch.sampling.moves.offer import Context, Offer, Role
from flagtorch.sampling.state import Proposal, State, Target

OPTIMAL_SCALE = 2.38  # over sqrt(d), for a Gaussian (Roberts, Gelman and Gilks, 1997)
ACCEPTANCE = 0.33  # between the optimal rates in one dimension and in many
ADAPTATION = 2.5  # log size for each unit of acceptance; settles in a few trials
JITTER = 0.6  # of the log length, so that some steps fit the neck of a funnel
CHAINS_A_DIMENSION = 8  # with fewer the covariance is nearly singular, which would trap a walk
SHRINKAGE, LEAST_SHRINKAGE = 0.2, 1e-8  # of the covariance to its diagonal: then, and otherwise


@dataclass(frozen=True)
class WalkMove:
    """Moves the continuous columns from `first` on. Each chain draws its own step length."""

    factor: Tensor
    size: Tensor | float = 1.0
    first: int = 0
    cost = 1.0

    @property
    def name(self) -> str:
        return "local walk" if self.first else "walk"

    def adapted(self, acceptance: float) -> "WalkMove":
        return replace(self, size=self.size * math.exp(ADAPTATION * (acceptance - ACCEPTANCE)))

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        dim = len(self.factor)
        jitter = (JITTER * rng.normal(len(state), 1)).exp()
        length = OPTIMAL_SCALE / math.sqrt(dim) * self.size * jitter
        position = state.position.clone()
        position[:, self.first : self.first + dim] += length * (
            rng.normal(len(state), dim) @ self.factor.T
        )
        log_factor = target.log_prior_ratio(state, position, state.anchor)
        return Proposal(position, state.anchor, log_factor)


def _build(context: Context) -> list[WalkMove]:
    """Shape the steps by the covariance of the moving columns, given all that stays fixed."""
    state, target, first = context.state, context.target, context.first
    moving = unexplained(state.position[:, first : target.density.continuous], state, target, first)
    covariance = linalg.moments(moving)[1]
    few = len(state) <= CHAINS_A_DIMENSION * len(covariance)
    shrunk = covariance.lerp(covariance.diag().diag(), SHRINKAGE if few else LEAST_SHRINKAGE)
    return [WalkMove(linalg.cholesky(shrunk), moving.new_ones(()), first)]


WALK = Offer(role=Role.STEP, build=_build)
