"""Hamiltonian Monte Carlo with the anchor fixed."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from flagtorch.numerics.linalg import squared_norm
from flagtorch.numerics.random import Random
from flagtorch.sampling.moves.offer import Context, Offer, Role
from flagtorch.sampling.state import Proposal, State, Target

# A gradient costs about this many plain evaluations.
GRADIENT_COST = 2.5
PATH_LENGTH = 1.5  # a quarter turn of a standard normal, which gives a nearly independent draw
MOST_LEAPS = 24  # bounds the cost where the step has to be tiny
ACCEPTANCE = 0.75  # a little above the optimum, which is safer where the curvature varies
ADAPTATION = 1.2  # log size for each unit of acceptance; gentle, since acceptance falls steeply
JITTER = 0.35  # of the log size, so that no chain keeps to a periodic orbit


@dataclass(frozen=True)
class HamiltonianMove:
    """Leapfrog steps over the continuous columns from `first` on, preconditioned by `factor`."""

    factor: Tensor
    size: float = 0.4
    first: int = 0

    @property
    def name(self) -> str:
        return "local hamiltonian" if self.first else "hamiltonian"

    @property
    def leaps(self) -> int:
        return min(MOST_LEAPS, math.ceil(PATH_LENGTH / self.size))

    @property
    def cost(self) -> float:
        return GRADIENT_COST * (self.leaps + 1)

    def adapted(self, acceptance: float) -> "HamiltonianMove":
        size = self.size * math.exp(ADAPTATION * (acceptance - ACCEPTANCE))
        return replace(self, size=min(PATH_LENGTH, size))

    def _force(self, position: Tensor, anchor: Tensor, target: Target) -> tuple[Tensor, Tensor]:
        terms, gradient = target.density.gradient(position, target.temperature)
        gradient[:, : target.prior.dim] += target.prior.gradient(anchor, target.theta(position))
        gradient = gradient[:, self.first : self.first + len(self.factor)]
        # Any function of the position keeps the leapfrog map reversible.
        return terms, gradient.nan_to_num(0.0, 0.0, 0.0) @ self.factor

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        dim = len(self.factor)
        size = self.size * (JITTER * rng.normal(len(state), 1)).exp()
        start = rng.normal(len(state), dim)
        position = state.position.clone()
        terms, force = self._force(position, state.anchor, target)
        momentum = start + 0.5 * size * force
        for _ in range(self.leaps):
            position[:, self.first : self.first + dim] += size * (momentum @ self.factor.T)
            terms, force = self._force(position, state.anchor, target)
            momentum = momentum + size * force
        momentum = momentum - 0.5 * size * force
        log_factor = target.log_prior_ratio(state, position, state.anchor)
        log_factor = log_factor + 0.5 * (squared_norm(start) - squared_norm(momentum))
        return Proposal(position, state.anchor, log_factor, terms)


def _build(context: Context) -> list[HamiltonianMove]:
    if not (context.gradients and context.target.density.differentiable):
        return []
    return [HamiltonianMove(context.step_factor, first=context.first)]


HAMILTONIAN = Offer(role=Role.STEP, build=_build)
