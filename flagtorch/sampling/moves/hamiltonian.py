"""Hamiltonian Monte Carlo. Its transform serves as the mass matrix, and may undo a funnel."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.sampling.leapfrog import Point, Potential, trajectory
from flagtorch.sampling.moves.offer import Context, Offer, Role
from flagtorch.sampling.state import Proposal, State, Target
from flagtorch.transforms.affine import Dense
from flagtorch.transforms.base import Transform

GRADIENT_COST = 2.5  # in plain evaluations
PATH_LENGTH = 1.5  # a quarter turn of a standard normal, which gives a nearly independent draw
MOST_STEPS = 24  # for that length; it bounds the cost where the step has to be tiny
ACCEPTANCE = 0.8  # a little above the optimum, which is safer where the curvature varies
ADAPTATION = 1.2  # log size for each unit of acceptance; gentle, since acceptance falls steeply


@dataclass(frozen=True, eq=False)
class HamiltonianMove:
    """Moves the continuous columns from `first` on, in the coordinates of `transform`."""

    transform: Transform
    size: Tensor | float = 0.4  # of a leapfrog step: for all chains, or for each
    steps: int | None = None  # by default enough for a quarter turn, given one size for all
    first: int = 0
    noncentred: bool = False  # whether the transform undoes a hierarchy's funnel

    @property
    def name(self) -> str:
        return "local " * bool(self.first) + "non-centred " * self.noncentred + "hamiltonian"

    @property
    def length(self) -> int:
        return self.steps or min(MOST_STEPS, math.ceil(PATH_LENGTH / float(self.size)))

    @property
    def cost(self) -> float:
        """Count one gradient more for the start, unless its length is set for a run of its own."""
        return GRADIENT_COST * (self.length + (self.steps is None))

    def adapted(self, acceptance: Tensor | float, rate: float = ADAPTATION) -> "HamiltonianMove":
        """Scale the step size by exp(rate (acceptance - 0.8))."""
        size = self.size * math.e ** (rate * (acceptance - ACCEPTANCE))
        return replace(self, size=size if self.steps else min(PATH_LENGTH, float(size)))

    def potential(self, state: State, target: Target) -> Potential:
        return Potential(target, self.transform, state, self.first)

    def point(self, state: State, target: Target) -> Point:
        """Return where the chains are. A state remembers that from its last trajectory."""
        last = state.score and state.score.move
        if state.score and isinstance(last, HamiltonianMove) and last.transform is self.transform:
            return state.score.values
        return self.potential(state, target).start()

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        potential, start = self.potential(state, target), self.point(state, target)
        end, fall, divergent = trajectory(potential, start, self.size, self.length, rng)
        anchor = state.anchor
        if potential.sums_anchors:  # the anchor is drawn exactly, and drops out of the ratio
            anchor = target.prior.components.assign(target.theta(end.position), rng)
        log_factor = fall + end.rest - start.rest
        return Proposal(end.position, anchor, log_factor, end.terms, (start, end), divergent)


def _build(context: Context) -> list[HamiltonianMove]:
    if not (context.gradients and context.target.density.differentiable):
        return []
    moves, first = [], context.first
    if context.dense:
        mean = context.state.position[:, first : context.target.density.continuous].mean(0)
        moves.append(HamiltonianMove(Dense(mean, context.step_factor), first=first))
    if context.noncentring:
        moves.append(HamiltonianMove(context.noncentring, noncentred=True))
    return moves


HAMILTONIAN = Offer(role=Role.STEP, build=_build)
