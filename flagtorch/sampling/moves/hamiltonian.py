"""Hamiltonian Monte Carlo. Its transform serves as the mass matrix, and may undo a funnel."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.sampling.adaptation import fit_coordinates
from flagtorch.sampling.leapfrog import Point, Potential, steps_to_turn, trajectories
from flagtorch.sampling.moves.offer import Context, Offer, Role
from flagtorch.sampling.state import Proposal, State, Target
from flagtorch.transforms.base import Transform

GRADIENT_COST = 2.5  # in plain evaluations
FIRST_SIZE, FIRST_STEPS = 0.4, 4  # about a quarter turn of a standard normal
ACCEPTANCE = 0.8  # a little above the optimum, which is safer where the curvature varies
ADAPTATION = 1.2  # log size for each unit of acceptance; gentle, since acceptance falls steeply
# The parts of the way to a U-turn that successive trajectories go, so that no length resonates.
LENGTHS = (0.6, 0.37, 0.83, 0.26, 0.71, 0.49, 0.94)
TURNING_CHAINS = 64  # enough for a median
FIT_GROUPS, FIT_DRAWS = 32, 1024  # of the particles, for a transform


@dataclass(frozen=True, eq=False)
class HamiltonianMove:
    """Moves the continuous columns from `first` on, in the coordinates of `transform`."""

    transform: Transform
    size: Tensor | float = FIRST_SIZE  # of a leapfrog step: for all chains, or for each
    steps: int = FIRST_STEPS
    first: int = 0
    noncentred: bool = False  # whether the transform undoes a hierarchy's funnel

    @property
    def name(self) -> str:
        return "local " * bool(self.first) + "non-centred " * self.noncentred + "hamiltonian"

    @property
    def cost(self) -> float:
        """Count a gradient for each step, and one for the start."""
        return GRADIENT_COST * (self.steps + 1)

    def adapted(self, acceptance: Tensor | float, rate: float = ADAPTATION) -> "HamiltonianMove":
        """Scale the step size by exp(rate (acceptance - 0.8))."""
        return replace(self, size=self.size * math.e ** (rate * (acceptance - ACCEPTANCE)))

    def to_turn(self, state: State, target: Target, most: int, rng: Random) -> "HamiltonianMove":
        """Give it the steps, up to `most`, after which half of the chains turn back."""
        some = slice(None, None, max(1, len(state) // TURNING_CHAINS))
        potential = self.potential(state.take(some), target)
        sizes = (self.size * torch.ones_like(state.log_likelihood))[some]
        return replace(self, steps=steps_to_turn(potential, potential.start(), sizes, most, rng))

    def refined(self) -> "HamiltonianMove":
        """Return a move that goes as far in twice the steps."""
        return replace(self, size=self.size / 2, steps=2 * self.steps)

    def shortened(self) -> tuple["HamiltonianMove", ...]:
        """Return moves that go various parts of this one's length. The first is a typical one."""
        return tuple(replace(self, steps=max(1, round(part * self.steps))) for part in LENGTHS)

    def potential(self, state: State, target: Target) -> Potential:
        return Potential(target, self.transform, state, self.first)

    def point(self, state: State, target: Target) -> Point:
        """Return where the chains are. A state remembers that from its last trajectory."""
        last = state.score and state.score.move
        if state.score and isinstance(last, HamiltonianMove) and last.transform is self.transform:
            return state.score.values
        return self.potential(state, target).start()

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        return next(self.proposals(state, target, rng, 1))

    def proposals(self, state: State, target: Target, rng: Random, most: int) -> Iterator[Proposal]:
        """Propose up to `most` evenly spaced points of one trajectory. The last is its end."""
        potential, start = self.potential(state, target), self.point(state, target)
        count = min(most, self.steps)
        stretches = [(self.steps + number) // count for number in range(count)]
        for end, fall, divergent in trajectories(potential, start, self.size, stretches, rng):
            anchor = state.anchor
            if potential.sums_anchors:  # the anchor is drawn exactly, and drops out of the ratio
                anchor = target.prior.components.assign(target.theta(end.position), rng)
            log_factor = fall + end.rest - start.rest
            yield Proposal(end.position, anchor, log_factor, end.terms, (start, end), divergent)


def _build(context: Context) -> list[HamiltonianMove]:
    if not (context.gradients and context.target.density.differentiable):
        return []
    sample = context.sample.thinned(FIT_DRAWS)
    sample = sample.take(slice(len(sample) // FIT_GROUPS * FIT_GROUPS))
    transform, noncentred = fit_coordinates(
        sample, context.target, FIT_GROUPS, first=context.first, noncentring=context.noncentring
    )
    size = sample.position.new_tensor(FIRST_SIZE)
    return [HamiltonianMove(transform, size, first=context.first, noncentred=noncentred)]


HAMILTONIAN = Offer(role=Role.STEP, build=_build)
