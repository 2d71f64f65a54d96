"""A random walk with the anchor fixed."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.sampling.moves.offer import Offer, Role
from flagtorch.sampling.state import Proposal, State, Target

OPTIMAL_SCALE = 2.38  # over sqrt(d), for a Gaussian (Roberts, Gelman and Gilks, 1997)
ACCEPTANCE = 0.33  # between the optimal rates in one dimension and in many
ADAPTATION = 2.5  # log size for each unit of acceptance; settles in a few trials
JITTER = 0.6  # of the log length, so that some steps fit the neck of a funnel


@dataclass(frozen=True)
class WalkMove:
    """Moves the continuous columns from `first` on. Each chain draws its own step length."""

    factor: Tensor
    size: float = 1.0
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


WALK = Offer(
    role=Role.STEP, build=lambda context: [WalkMove(context.step_factor, first=context.first)]
)
