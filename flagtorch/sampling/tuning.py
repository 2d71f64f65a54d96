"""Choose moves and step sizes by trying them on the chains.

Moves are judged by distance travelled per likelihood evaluation, never by the clock, so that a
seed fixes the result.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.sampling.adaptation import HierarchySearch
from flagtorch.sampling.moves.funnel import DEEP
from flagtorch.sampling.moves.hamiltonian import HamiltonianMove
from flagtorch.sampling.moves.independent import IndependentMove
from flagtorch.sampling.moves.offer import AMPLE_EFFICIENCY, Context, Role
from flagtorch.sampling.neighbors import AnchorProposal, Neighbors
from flagtorch.sampling.schedule import Schedule
from flagtorch.sampling.settings import SamplingSettings
from flagtorch.sampling.state import Move, State, Target, step

MOST_REPEATS, MOST_FAIR_REPEATS = 6, 2  # of an independent move in a sweep; and of an efficient one
NO_EFFICIENCY = 1e-9  # a floor, so that a column that never moves can be divided by
GRAPH_REFRESH = 0.1  # the chance of leaving the graph, which keeps separate parts connected
TRIAL_CHAINS = 512  # enough to tell efficiencies a tenth apart
DRAWS_A_COLUMN = 2  # at least, for a proposal with a full covariance
MOST_ADAPTATIONS = 12  # of a step size in one tuning; the next goes on from there
SETTLED_CHANGE = 1.25  # a smaller factor on the step size hardly changes efficiency
MOST_STEPS = 40  # to a U-turn; it bounds the cost where the step has to be tiny


@dataclass(frozen=True, kw_only=True)
class MoveTrial:
    move: Move
    acceptance: float
    jumps: Tensor  # half the mean squared jump of each column that may move, in variances

    @cached_property
    def efficiency(self) -> float:
        """The harmonic mean of the jumps per evaluation, in which slow columns count most."""
        return float(1 / (1 / (self.jumps / self.move.cost).clamp(min=NO_EFFICIENCY)).mean())


def _best(trials: Iterable[MoveTrial]) -> MoveTrial:
    return max(trials, key=lambda trial: trial.efficiency)


class Tuner:
    """Builds schedules, and keeps what it learned of step sizes from one call to the next.

    `graph` builds the anchor graph. With `require_graph` a move along it joins the schedule.
    """

    def __init__(
        self,
        rng: Random,
        graph: Callable[[], Neighbors] | None = None,
        require_graph: bool = False,
        settings: SamplingSettings | None = None,
    ) -> None:
        self.rng, self.graph, self.require_graph = rng, graph, require_graph
        self.settings = settings or SamplingSettings()
        self.sizes: dict[str, Tensor] = {}
        self.hierarchy = HierarchySearch()

    def tune(
        self, state: State, target: Target, sample: State | None = None, with_steps: bool = False
    ) -> Schedule:
        """Choose a schedule. With a large `sample` the proposals are fitted more finely.

        An independent move can look good while a few chains are stuck where it seldom proposes.
        `with_steps` adds the moves that free them.
        """
        context = self._context(state, target, sample or state)
        best = self._best_independent(context)
        importance = best.move if best and isinstance(best.move, IndependentMove) else None
        if best is None:
            moves = [self._best_step(replace(context, gradients=True)).move]
        elif (
            with_steps
            or (self.require_graph and target.final)
            or best.efficiency < AMPLE_EFFICIENCY
        ):
            moves = self._supplement(best, context, slow=with_steps and target.final)
        else:
            moves = [best.move]
        if target.final and (found := context.funnel):
            covered = any(getattr(move, "noncentred", False) for move in moves)
            if not covered or (found.narrowing > DEEP).any():
                moves += self._offered(Role.FUNNEL, context)
        return Schedule((*moves, *self._offered(Role.DISCRETE, context)), importance)

    def proposal(self, sample: State, target: Target) -> IndependentMove | None:
        """Fit the best independent proposal, unless the draws are too few for any."""
        context = self._context(sample, target, sample)
        if len(sample) < DRAWS_A_COLUMN * target.density.continuous and not context.noncentring:
            return None
        best = self._best_independent(context)
        return best.move if best and isinstance(best.move, IndependentMove) else None

    def first_schedule(
        self, state: State, target: Target, guide: IndependentMove | None
    ) -> Schedule:
        """Tune, unless there is a `guide`, which is a move that is known to suffice."""
        if guide is None or self.require_graph:
            return self.tune(state, target)
        context = Context(state=state, target=target, sample=state)
        return Schedule((guide, *self._offered(Role.DISCRETE, context)), guide)

    def local_moves(self, state: State, target: Target) -> list[Move]:
        """Choose Metropolis-within-Gibbs updates of the columns that are not inherited."""
        first = target.prior.dim
        free = target.density.continuous - first
        context = Context(
            state=state,
            target=target,
            sample=state,
            first=first,
            gradients=free > self.settings.local_walk_columns,
        )
        steps = [self._best_step(context).move] if free else []
        return steps + self._offered(Role.DISCRETE, context)

    def _context(self, state: State, target: Target, sample: State) -> Context:
        """Many groups without a kernel get non-centred moves. Any other funnel gets a walk."""
        many = not target.prior.dim and target.density.continuous >= self.settings.many_groups
        found = self.hierarchy(sample, target) if many or target.final else None
        noncentring = found if many else None
        return Context(
            state=state, target=target, sample=sample, noncentring=noncentring, funnel=found
        )

    def _offered(self, role: Role, context: Context) -> list[Any]:
        offers = (offer for offer in self.settings.moves if offer.role is role)
        return [move for offer in offers for move in offer.build(context)]

    def _try(self, move: Move, context: Context) -> MoveTrial:
        state, dim = context.state, context.target.density.continuous
        chains = state.thinned(TRIAL_CHAINS)
        moved, info = step(move, chains, context.target, self.rng)
        jumps = (moved.position - chains.position)[:, :dim].square().mean(0)
        jumps = jumps / (2 * state.position[:, :dim].var(0)).clamp(min=linalg.TINY)
        acceptance = float(info.accepted.double().mean())
        return MoveTrial(move=move, acceptance=acceptance, jumps=jumps[context.first :])

    def _best_independent(self, context: Context) -> MoveTrial | None:
        trials: list[MoveTrial] = []
        for offer in self.settings.moves:
            if offer.role is Role.INDEPENDENT:
                found = [self._try(move, context) for move in offer.build(context)]
                trials += found
                if any(trial.efficiency > offer.enough(context.target) for trial in found):
                    break
        return _best(trials) if trials else None

    def _best_step(self, context: Context) -> MoveTrial:
        return _best(self._adapted(move, context) for move in self._offered(Role.STEP, context))

    def _adapted(self, move: Any, context: Context) -> MoveTrial:
        """Adapt the step size and then any trajectory's length, and try the move that results."""
        move = replace(move, size=self.sizes.get(move.name, move.size))
        for _ in range(MOST_ADAPTATIONS):
            trial = self._try(move, context)
            size, move = move.size, move.adapted(trial.acceptance)
            if 1 / SETTLED_CHANGE < move.size / size < SETTLED_CHANGE:
                break
        self.sizes[move.name] = move.size
        if not isinstance(move, HamiltonianMove):
            return trial
        move = move.to_turn(context.state, context.target, MOST_STEPS, self.rng)
        return self._try(move.shortened()[0], context)

    def _supplement(self, best: MoveTrial, context: Context, slow: bool) -> list[Move]:
        """Add the moves that keep the anchor, or follow the graph, to the best independent one.

        Gradients are tried if that one is poor, or if the run has proved `slow` in spite of it.
        """
        target, settings = context.target, self.settings
        poor = best.efficiency < settings.poor_efficiency
        gradients = (poor or slow) and target.density.continuous > settings.walk_columns
        local, jumps = self._best_step(replace(context, gradients=gradients)), [best]
        if self.graph is not None and target.final and self.require_graph:
            context = replace(context, anchors=AnchorProposal(self.graph(), GRAPH_REFRESH))
            along = self._offered(Role.GRAPH, context)
            jumps.append(_best(self._try(move, context) for move in along))
        moves: list[Move] = []
        most = MOST_FAIR_REPEATS if best.efficiency > settings.fair_efficiency else MOST_REPEATS
        for trial in jumps:
            # Spend evaluations on each move in proportion to what it yields.
            repeats = trial.efficiency / max(local.efficiency, NO_EFFICIENCY) * local.move.cost
            moves += [trial.move] * int(min(max(repeats, 1), most))
        return [*moves, local.move, *self._offered(Role.ANCHOR, context)]
