"""Choose moves and step sizes by trying them on the chains.

Moves are judged by distance travelled per likelihood evaluation, never by the clock, so that a
seed fixes the result.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.sampling.moves import (
    carry,
    discrete,
    fitted,
    funnel,
    graph,
    guided,
    hamiltonian,
    swap,
    walk,
)
from flagtorch.sampling.moves.independent import IndependentMove
from flagtorch.sampling.moves.offer import AMPLE_EFFICIENCY, Context, Role
from flagtorch.sampling.neighbors import AnchorProposal, Neighbors
from flagtorch.sampling.schedule import Schedule
from flagtorch.sampling.state import Move, State, Target, step, with_leading
from flagtorch.transforms.noncentring import NonCentring, fit_noncentring, refit_noncentring

# Within a role, moves are tried in this order.
MOVES = [
    graph.REFRESH,
    guided.GUIDED,
    fitted.FITTED,
    guided.GUIDED_FIRST_STAGE,
    walk.WALK,
    hamiltonian.HAMILTONIAN,
    graph.GRAPH,
    carry.CARRY,
    swap.SWAP,
    funnel.FUNNEL,
    discrete.DISCRETE,
    discrete.GIBBS,
]

POOR_EFFICIENCY = 0.12  # below it, gradients and the graph are worth a try
FAIR_EFFICIENCY = 0.3  # above it, a few repeats of an independent move already renew most chains
MOST_REPEATS = (6, 2)  # of one move in a sweep: below that efficiency, and above it
NO_EFFICIENCY = 1e-9  # a floor, so that a column that never moves can be divided by
GRAPH_EFFICIENCY = 0.5  # relative to the best independent move's; a graph move adds variety
GRAPH_REFRESH = 0.1  # the chance of leaving the graph, which keeps separate parts connected
# A walk is as good as gradients in up to so many columns: of all, and of the local ones alone.
WALK_COLUMNS, LOCAL_WALK_COLUMNS = 3, 8
LEAST_HIERARCHY = 16  # columns; a warp straightens the funnel of fewer, all but its neck
LEAST_FUNNEL = 4  # columns: a scale, and three groups
HIERARCHY_CHAINS = (512, 1024)  # for a fit to gradients: while tempering, and for the run
TRIAL_CHAINS = 512  # enough to tell efficiencies a tenth apart
MOST_ADAPTATIONS = 12  # of a step size in one tuning; the next goes on from there
SETTLED_SIZE = (0.8, 1.25)  # a change of the size within these factors hardly changes efficiency


@dataclass(frozen=True, kw_only=True)
class MoveTrial:
    move: Move
    acceptance: float
    jumps: Tensor  # half the mean squared jump of each column that may move, in variances

    @property
    def efficiency(self) -> float:
        """The harmonic mean of the jumps per evaluation, in which slow columns count most."""
        return float(1 / (1 / (self.jumps / self.move.cost).clamp(min=NO_EFFICIENCY)).mean())


def _offered(role: Role, context: Context) -> list[Any]:
    return [move for offer in MOVES if offer.role is role for move in offer.build(context)]


def _best(trials: Iterable[MoveTrial]) -> MoveTrial:
    return max(trials, key=lambda trial: trial.efficiency)


def _slopes(sample: State, target: Target) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """The model's gradient in the continuous columns, and some chains' values of those."""
    wanted, dim = HIERARCHY_CHAINS[target.temperature == 1], target.density.continuous
    position = sample.position[:: max(1, len(sample) // wanted)]

    def gradient(points: Tensor) -> Tensor:
        rows = position if len(points) == len(position) else position[:1].expand(len(points), -1)
        return target.density.gradient(with_leading(rows, points), target.temperature)[1][:, :dim]

    return gradient, position[:, :dim]


class Tuner:
    """Builds schedules, and keeps what it learned of step sizes from one call to the next.

    `graph` builds the anchor graph. It is called only if the other moves do poorly, or at once
    with `require_graph`.
    """

    def __init__(
        self,
        rng: Random,
        graph: Callable[[], Neighbors] | None = None,
        require_graph: bool = False,
    ) -> None:
        self.rng, self.graph, self.require_graph = rng, graph, require_graph
        self.sizes: dict[str, float] = {}
        self.may_be_hierarchy = self.may_be_funnel = True
        self.noncentring: NonCentring | None = None

    def tune(
        self, state: State, target: Target, sample: State | None = None, with_steps: bool = False
    ) -> Schedule:
        """A schedule for `target`. With a large `sample` the proposals are fitted more finely.

        An independent move can look good while a few chains are stuck where it seldom proposes.
        `with_steps` adds the moves that free them.
        """
        context = Context(
            state=state,
            target=target,
            sample=sample or state,
            noncentring=self._noncentring(sample or state, target),
        )
        best = self._best_independent(context)
        importance = best.move if isinstance(best.move, IndependentMove) else None
        moves = [best.move]
        needs_graph = self.require_graph and target.temperature == 1
        if with_steps or needs_graph or best.efficiency < AMPLE_EFFICIENCY:
            moves = self._supplement(best, context)
        if target.temperature == 1:
            found = context.noncentring or self._funnel(context.sample, target)
            covered = any(getattr(move, "noncentred", False) for move in moves)
            if found and (not covered or (found.narrowing > funnel.DEEP).any()):
                moves += _offered(Role.FUNNEL, replace(context, funnel=found))
        return Schedule((*moves, *_offered(Role.DISCRETE, context)), importance)

    def first_schedule(
        self, state: State, target: Target, guide: IndependentMove | None
    ) -> Schedule:
        """`guide` is a move that is known to suffice."""
        if guide is None or self.require_graph:
            return self.tune(state, target)
        context = Context(state=state, target=target, sample=state)
        return Schedule((guide, *_offered(Role.DISCRETE, context)), guide)

    def local_moves(self, state: State, target: Target) -> list[Move]:
        """Metropolis-within-Gibbs updates of the columns that are not inherited."""
        first = target.prior.dim
        free = target.density.continuous - first
        context = Context(
            state=state,
            target=target,
            sample=state,
            first=first,
            gradients=free > LOCAL_WALK_COLUMNS,
        )
        steps = [self._best_step(context).move] if free else []
        return steps + _offered(Role.DISCRETE, context)

    def _noncentring(self, sample: State, target: Target) -> NonCentring | None:
        """For a target with no kernel, whose columns are many groups under a few shared ones."""
        density, dim = target.density, target.density.continuous
        if target.prior.dim or dim < LEAST_HIERARCHY or not self.may_be_hierarchy:
            return None
        if self.noncentring is not None:
            self.noncentring = refit_noncentring(self.noncentring, *_slopes(sample, target))
        elif density.differentiable:
            self.noncentring = fit_noncentring(*_slopes(sample, target))
        self.may_be_hierarchy = self.noncentring is not None
        return self.noncentring

    def _funnel(self, sample: State, target: Target) -> NonCentring | None:
        """For what `_noncentring` leaves: few columns, or groups beside a kernel's columns."""
        inherited, dim = target.prior.dim, target.density.continuous
        suits = 2 * inherited < dim if inherited else dim < LEAST_HIERARCHY
        if not (
            suits and dim >= LEAST_FUNNEL and self.may_be_funnel and target.density.differentiable
        ):
            return None
        shared = torch.arange(dim, device=self.rng.device) < inherited
        found = fit_noncentring(*_slopes(sample, target), shared)
        self.may_be_funnel = found is not None
        return found

    def _try(self, move: Move, context: Context) -> MoveTrial:
        state, dim = context.state, context.target.density.continuous
        chains = state.take(slice(None, None, max(1, len(state) // TRIAL_CHAINS)))
        moved, info = step(move, chains, context.target, self.rng)
        jumps = (moved.position - chains.position)[:, :dim].square().mean(0)
        jumps = jumps / (2 * state.position[:, :dim].var(0)).clamp(min=linalg.TINY)
        acceptance = float(info.accepted.double().mean())
        return MoveTrial(move=move, acceptance=acceptance, jumps=jumps[context.first :])

    def _best_independent(self, context: Context) -> MoveTrial:
        trials: list[MoveTrial] = []
        for offer in MOVES:
            if offer.role is Role.INDEPENDENT:
                found = [self._try(move, context) for move in offer.build(context)]
                trials += found
                if any(trial.efficiency > offer.enough(context.target) for trial in found):
                    break
        return _best(trials)

    def _best_step(self, context: Context) -> MoveTrial:
        """Each step's size is adapted first."""
        trials = []
        for move in _offered(Role.STEP, context):
            move = replace(move, size=self.sizes.get(move.name, move.size))
            for _ in range(MOST_ADAPTATIONS):
                trial = self._try(move, context)
                size, move = move.size, move.adapted(trial.acceptance)
                if SETTLED_SIZE[0] < move.size / size < SETTLED_SIZE[1]:
                    break
            self.sizes[move.name] = move.size
            trials.append(trial)
        return _best(trials)

    def _supplement(self, best: MoveTrial, context: Context) -> list[Move]:
        """Add the moves that keep the anchor, or follow the graph, to the best independent one."""
        target, poor = context.target, best.efficiency < POOR_EFFICIENCY
        gradients = poor and target.density.continuous > WALK_COLUMNS
        local, jumps = self._best_step(replace(context, gradients=gradients)), [best]
        wanted = self.require_graph or (poor and not target.prior.tractable)
        if self.graph is not None and target.temperature == 1 and wanted:
            context = replace(context, anchors=AnchorProposal(self.graph(), GRAPH_REFRESH))
            along = _best(self._try(move, context) for move in _offered(Role.GRAPH, context))
            if self.require_graph or along.efficiency > GRAPH_EFFICIENCY * best.efficiency:
                jumps.append(along)
        moves: list[Move] = []
        most = MOST_REPEATS[best.efficiency > FAIR_EFFICIENCY]
        for trial in jumps:
            # Spend evaluations on each move in proportion to what it yields.
            repeats = trial.efficiency / max(local.efficiency, NO_EFFICIENCY) * local.move.cost
            moves += [trial.move] * int(min(max(repeats, 1), most))
        return [*moves, local.move, *_offered(Role.ANCHOR, context)]
