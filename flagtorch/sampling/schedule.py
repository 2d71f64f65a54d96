"""A sweep of moves, and the measures of whether chains have moved enough."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice

import torch
from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.sampling.moves.hamiltonian import HamiltonianMove
from flagtorch.sampling.moves.independent import IndependentMove
from flagtorch.sampling.state import Move, Score, State, Target, decide, step

Carry = tuple[Tensor, Tensor, Tensor, Score | None, Tensor]  # a state, and the divergences so far

SETTLED = 0.05  # a smaller drift, in standard deviations, counts as none
# A correlation with the start that is low enough to fit to the chains, or to reweight them again.
LOOSELY_MIXED = 0.3
LEAST_CHAINS_FOR_DRIFT = 32  # the mean of fewer chains is too noisy to show a drift
# The allowance for noise in a drift: a multiple of `_chance`, plus a number of standard errors.
CHANCE_DRIFT = (1.5, 2)


@dataclass(frozen=True)
class Schedule:
    """The moves of one sweep, in order."""

    moves: tuple[Move, ...]
    importance: IndependentMove | None = None  # the best independent move, to estimate the evidence
    in_turn: bool = False  # whether each sweep has only the next one of the moves

    @property
    def cost(self) -> float:
        """Return the number of likelihood evaluations for each chain in one sweep."""
        return sum(move.cost for move in self.moves) / (len(self.moves) if self.in_turn else 1)


class Sweeps:
    """Advances chains by sweeps, and counts the divergent trajectories. It reads nothing back."""

    def __init__(self, schedule: Schedule, state: State, target: Target, rng: Random) -> None:
        self.schedule, self.state, self.target, self.rng = schedule, state, target, rng
        self.turns, self.steps = cycle(schedule.moves), 0
        self.divergences = state.anchor.new_zeros(())

    def advance(self, count: int = 1) -> State:
        """Return the state after so many further sweeps."""
        state, target, rng, moves = self.state, self.target, self.rng, self.schedule.moves
        carry = state.position, state.anchor, state.terms, state.score, self.divergences
        if self.schedule.in_turn:  # these sweeps differ, so only their leapfrog steps are captured
            taken = tuple(islice(self.turns, count))
            carry = _sweep(taken, target, carry, rng)
        else:
            taken, sweep = moves * count, partial(_sweep, moves, target)
            carry = target.captures.repeat(sweep, (target, *moves), carry, count, rng)
        self.state, self.divergences = State(*carry[:-1]), carry[-1]
        self.steps += len(state) * sum(bool(move.cost) for move in taken)
        return self.state

    def divergent_share(self) -> float:
        """Return the fraction of the steps that diverged. Swaps of anchors are not counted."""
        return float(self.divergences) / max(self.steps, 1)


class RecycledSweeps(Sweeps):
    """Hamiltonian moves in turn, where a sweep goes only to the next of several points on the way.

    Each point is accepted against the trajectory's start, which makes it a draw of the target
    (Nishimura and Dunson, "Recycling Intermediate Steps to Improve Hamiltonian Monte Carlo", 2020).
    """

    def __init__(
        self, schedule: Schedule, state: State, target: Target, rng: Random, points: int
    ) -> None:
        super().__init__(schedule, state, target, rng)
        self.points = points
        self.ahead: list[State] = []

    def advance(self, count: int = 1) -> State:
        for _ in range(count):
            self.ahead = self.ahead or self._trajectory()
            self.state = self.ahead.pop(0)
        return self.state

    def _trajectory(self) -> list[State]:
        move, given, states = next(self.turns), (self.state, self.target, self.rng), []
        assert isinstance(move, HamiltonianMove)
        for proposal in move.proposals(*given, self.points):
            states.append(decide(move, proposal, *given)[0])
        assert proposal.divergent is not None
        self.divergences = self.divergences + proposal.divergent.sum()
        self.steps += len(self.state)
        return states


def _sweep(moves: Sequence[Move], target: Target, carry: Carry, rng: Random) -> Carry:
    state, divergences = State(*carry[:-1]), carry[-1]
    for move in moves:
        state, info = step(move, state, target, rng)
        if info.divergent is not None:
            divergences = divergences + info.divergent.sum()
    return state.position, state.anchor, state.terms, state.score, divergences


def _watched(state: State) -> Tensor:
    return torch.cat([state.position, state.log_likelihood[:, None]], 1)


def _chance(values: Tensor) -> float:
    """Return sqrt(2 log(columns) / n), about the largest standardised mean that noise gives."""
    return math.sqrt(2 * math.log(values.shape[1]) / len(values))


def correlation(before: State, after: State) -> float:
    """Return the largest correlation of a column between two states, less an allowance for noise.

    The correlation is taken across the chains, and the log likelihood counts as a column.
    """
    a, b = (values - values.mean(0) for values in map(_watched, (before, after)))
    scale = (a.square().mean(0) * b.square().mean(0)).sqrt()
    largest = float(((a * b).mean(0) / scale).nan_to_num(0.0, 0.0, 0.0).max())
    return largest - _chance(a) * (1 - largest**2)


def drift(before: State, after: State) -> float:
    """Return the largest shift of a column's mean, in standard deviations, less a noise allowance.

    Chains that all move one way, as down the neck of a funnel, agree with each other and forget
    their starts. Only the drift shows that they have not converged.
    """
    a, b = _watched(before), _watched(after)
    if len(a) < LEAST_CHAINS_FOR_DRIFT:
        return 0.0
    shift = (b - a).mean(0).abs() / torch.maximum(a.std(0), b.std(0))
    largest = float(shift.nan_to_num(0.0, 0.0, 0.0).max())
    return largest - CHANCE_DRIFT[0] * _chance(a) - CHANCE_DRIFT[1] / len(a) ** 0.5


def decorrelate(
    state: State, schedule: Schedule, target: Target, rng: Random, level: float, most: int
) -> tuple[State, int]:
    """Sweep until the chains' correlation with their start falls to `level`, or `most` times."""
    sweeps, count = Sweeps(schedule, state, target, rng), 1
    while correlation(state, sweeps.advance()) > level and count < most:
        count += 1
    return sweeps.state, count
