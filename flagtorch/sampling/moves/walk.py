"""A random walk with the anchor fixed."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.sampling.state import Proposal, State, Target


def conditional_factor(state: State, target: Target, first: int) -> Tensor:
    """A factor of the covariance of the continuous columns from `first` on, given the rest."""
    prior = target.prior
    moving = state.position[:, first : target.density.continuous]
    given = state.position[:, :first] if first else prior.centres[state.anchor]
    moving, given = moving - moving.mean(0), given - given.mean(0)
    if len(prior) > 1 or first:
        given = given / given.std(0).clamp(min=1e-300)
        gram = given.T @ given
        ridge = 1e-9 * len(given) * linalg.eye_like(gram)
        moving = moving - given @ (given.T @ moving).cholesky_solve(linalg.cholesky(gram + ridge))
    covariance = linalg.moments(moving)[1]
    # Few chains for the dimension give a singular estimate, which would trap the walk.
    shrink = 1e-8 if len(state) > 8 * len(covariance) else 0.2
    return linalg.cholesky(covariance.lerp(covariance.diag().diag(), shrink))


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
        return replace(self, size=self.size * math.exp(2.5 * (acceptance - 0.33)))

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        dim = len(self.factor)
        length = 2.38 / math.sqrt(dim) * self.size * (0.6 * rng.normal(len(state), 1)).exp()
        position = state.position.clone()
        position[:, self.first : self.first + dim] += length * (
            rng.normal(len(state), dim) @ self.factor.T
        )
        log_factor = target.log_prior_ratio(state, position, state.anchor)
        return Proposal(position, state.anchor, log_factor)
