"""Choose moves and step sizes by trying them on the chains.

Moves are judged by distance travelled per likelihood evaluation, never by the clock, so that a
seed fixes the result.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.sampling.moves.carry import CarryMove
from flagtorch.sampling.moves.discrete import DiscreteMove, GibbsMove
from flagtorch.sampling.moves.fitted import FittedMove
from flagtorch.sampling.moves.graph import AnchorProposal, GraphMove
from flagtorch.sampling.moves.guided import GuidedMove
from flagtorch.sampling.moves.hamiltonian import HamiltonianMove
from flagtorch.sampling.moves.independent import IndependentMove
from flagtorch.sampling.moves.swap import SwapMove
from flagtorch.sampling.moves.walk import WalkMove, conditional_factor
from flagtorch.sampling.neighbors import Neighbors
from flagtorch.sampling.state import Move, State, Target, step
from flagtorch.sampling.surrogate import fit_surrogate

# Progress is half the mean squared jump in units of the variance: 1 for an independent draw.
AMPLE_PROGRESS = 0.55  # one independent move is enough
FULL_PROGRESS = 0.8  # no other could do much better
POOR_PROGRESS = 0.12  # gradients and the graph are worth a try
TRIAL_CHAINS = 512
SETTLED = 0.05  # a drift below this, in standard deviations, is none


@dataclass(frozen=True)
class Trial:
    move: Move
    acceptance: float
    progress: Tensor  # for each continuous column

    @property
    def rate(self) -> Tensor:
        return self.progress / self.move.cost

    @property
    def merit(self) -> float:
        """Progress per evaluation, with the slow columns counting most."""
        return float(1 / (1 / self.rate.clamp(min=1e-9)).mean())


@dataclass(frozen=True)
class Schedule:
    """The moves of one sweep, in order."""

    moves: tuple[Move, ...]
    importance: IndependentMove | None = None

    @property
    def cost(self) -> float:
        return sum(move.cost for move in self.moves)

    def sweep(self, state: State, target: Target, rng: Random) -> State:
        for move in self.moves:
            state, _ = step(move, state, target, rng)
        return state


class Tuner:
    """Builds schedules, and keeps what it learned of step sizes from one call to the next.

    `graph` builds the anchor graph. It is called only if the other moves do poorly, or at once
    with `insist`.
    """

    def __init__(
        self, rng: Random, graph: Callable[[], Neighbors] | None = None, insist: bool = False
    ) -> None:
        self.rng, self.graph, self.insist = rng, cache(graph) if graph else None, insist
        self.sizes: dict[str, float] = {}

    def tune(
        self, state: State, target: Target, sample: State | None = None, wary: bool = False
    ) -> Schedule:
        """A schedule for `target`. With a large `sample` the proposals are fitted more finely.

        An independent move can look good while a few chains are stuck where it seldom proposes.
        `wary` adds the moves that free them.
        """
        independent = self._independent(state, target, sample or state)
        best = max(independent, key=lambda trial: trial.merit)
        importance = best.move if isinstance(best.move, IndependentMove) else None
        moves = [best.move]
        final = target.temperature == 1
        if wary or best.merit < AMPLE_PROGRESS or (self.insist and final):
            moves = self._supplement(best, state, target)
        return Schedule((*moves, *self._discrete(target)), importance)

    def first_schedule(
        self, state: State, target: Target, guide: IndependentMove | None
    ) -> Schedule:
        """`guide` is a move that is known to suffice."""
        if guide is None or self.insist:
            return self.tune(state, target)
        return Schedule((guide, *self._discrete(target)), guide)

    def local_moves(self, state: State, target: Target) -> list[Move]:
        """Metropolis-within-Gibbs updates of the columns that are not inherited."""
        first = target.prior.dim
        moves: list[Move] = []
        if free := target.density.continuous - first:
            trials = self._anchored(state, target, first, gradients=free > 8)
            moves.append(max(trials, key=lambda trial: trial.merit).move)
        return moves + self._discrete(target)

    def _discrete(self, target: Target) -> list[Move]:
        moves: list[Move] = [DiscreteMove()] * min(target.density.discrete_bounds.shape[1], 8)
        if target.gibbs is not None and target.temperature == 1:
            return [*moves[:1], GibbsMove()]
        return moves

    def _try(self, move: Move, state: State, target: Target) -> Trial:
        dim = target.density.continuous
        chains = state.take(slice(None, None, max(1, len(state) // TRIAL_CHAINS)))
        moved, accepted = step(move, chains, target, self.rng)
        jump = (moved.position - chains.position)[:, :dim].square().mean(0)
        progress = jump / (2 * state.position[:, :dim].var(0)).clamp(min=1e-300)
        return Trial(move, float(accepted.double().mean()), progress)

    def _independent(self, state: State, target: Target, sample: State) -> list[Trial]:
        prior, trials = target.prior, []
        if prior.dim:
            trials.append(self._try(GraphMove(), state, target))
            if trials[0].merit > (0.75 if target.temperature < 1 else 0.95):
                return trials
            trials.append(self._try(self._guided(sample, target), state, target))
            if trials[1].merit > FULL_PROGRESS:
                return trials
        if prior.tractable:
            most = 32 if target.temperature == 1 else 8
            fitted = FittedMove.fit(sample.position[:, : target.density.continuous], most)
            trials.append(self._try(fitted, state, target))
        # With no kernel to bound them, the tails are safer under `fitted`.
        if not prior.dim and not trials[-1].merit > AMPLE_PROGRESS:
            trials.append(self._try(self._guided(sample, target), state, target))
        return trials

    def _guided(self, sample: State, target: Target) -> GuidedMove:
        sample = sample.take(slice(None, None, max(1, len(sample) // 4096)))
        region = target.prior.region_of(sample.anchor)
        return GuidedMove(
            target.prior, fit_surrogate(sample.position, sample.terms, region, target)
        )

    def _anchored(self, state: State, target: Target, first: int, gradients: bool) -> list[Trial]:
        """The walk and, if asked, the Hamiltonian move, each with an adapted step."""
        factor = conditional_factor(state, target, first)
        moves: list[WalkMove | HamiltonianMove] = [WalkMove(factor, first=first)]
        if gradients and target.density.differentiable:
            moves.append(HamiltonianMove(factor, first=first))
        trials = []
        for move in moves:
            move = replace(move, size=self.sizes.get(move.name, move.size))
            for _ in range(12):
                trial = self._try(move, state, target)
                size, move = move.size, move.adapted(trial.acceptance)
                if 0.8 < move.size / size < 1.25:
                    break
            self.sizes[move.name] = move.size
            trials.append(replace(trial, progress=trial.progress[first:]))
        return trials

    def _supplement(self, best: Trial, state: State, target: Target) -> list[Move]:
        """Add the moves that keep the anchor, or follow the graph, to the best independent one."""
        poor = best.merit < POOR_PROGRESS
        gradients = poor and target.density.continuous > 3
        anchored = max(self._anchored(state, target, 0, gradients), key=lambda trial: trial.merit)
        jumps, anchors = [best], AnchorProposal()
        needed = poor and not target.prior.tractable
        if self.graph is not None and target.temperature == 1 and (self.insist or needed):
            anchors = AnchorProposal(self.graph(), refresh=0.1)
            along: list[Move] = [GraphMove(anchors), CarryMove(anchors)]
            trials = [self._try(move, state, target) for move in along]
            graph = max(trials, key=lambda trial: trial.merit)
            if self.insist or graph.merit > 0.5 * best.merit:
                jumps.append(graph)
        moves: list[Move] = []
        for trial in jumps:
            # Spend evaluations on each move in proportion to what it yields.
            repeats = trial.merit / max(anchored.merit, 1e-9) * anchored.move.cost
            moves += [trial.move] * int(min(max(repeats, 1), 2 if best.merit > 0.3 else 6))
        moves.append(anchored.move)
        if len(target.prior) > 1:
            moves += [SwapMove(anchors)] * (1 if target.prior.tractable else 2)
        return moves


def _watched(state: State) -> Tensor:
    return torch.cat([state.position, state.log_likelihood[:, None]], 1)


def _chance(values: Tensor) -> float:
    """How large the largest of the columns' standardised means gets by chance alone."""
    return math.sqrt(2 * math.log(values.shape[1]) / len(values))


def correlation(before: State, after: State) -> float:
    """How much the chains remember: the largest correlation of a column, less what is chance."""
    a, b = (values - values.mean(0) for values in map(_watched, (before, after)))
    scale = (a.square().mean(0) * b.square().mean(0)).sqrt()
    largest = float(((a * b).mean(0) / scale).nan_to_num(0.0, 0.0, 0.0).max())
    return largest - _chance(a) * (1 - largest**2)


def drift(before: State, after: State) -> float:
    """The largest shift of a column's mean in standard deviations, less what is chance.

    Chains that all move one way, as down the neck of a funnel, agree with each other and forget
    their starts. Only this shows that they have not arrived.
    """
    a, b = _watched(before), _watched(after)
    if len(a) < 32:
        return 0.0
    shift = (b - a).mean(0).abs() / torch.maximum(a.std(0), b.std(0))
    return float(shift.nan_to_num(0.0, 0.0, 0.0).max()) - 1.5 * _chance(a) - 2 / len(a) ** 0.5


def decorrelate(
    state: State, schedule: Schedule, target: Target, rng: Random, level: float, most: int
) -> tuple[State, int]:
    """Sweep until the chains' correlation with their start falls to `level`, or `most` times."""
    start, sweeps = state, 0
    while sweeps < max(most, 1):
        state, sweeps = schedule.sweep(state, target, rng), sweeps + 1
        if correlation(start, state) <= level:
            break
    return state, sweeps
