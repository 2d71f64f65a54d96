"""The two samplers: one that tunes itself, and the paper's."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch

from flagtorch.errors import FlagtorchError, require_count, require_positive
from flagtorch.numerics.random import Random
from flagtorch.progress import progress
from flagtorch.sampling.bulk import LEAST_SHARE, run_in_bulk
from flagtorch.sampling.moves.carry import CarryMove
from flagtorch.sampling.moves.graph import AnchorProposal, GraphMove
from flagtorch.sampling.moves.guided import GuidedMove
from flagtorch.sampling.neighbors import Neighbors
from flagtorch.sampling.record import Record
from flagtorch.sampling.state import Move, State, Target
from flagtorch.sampling.tempering import Start, importance_start
from flagtorch.sampling.tuning import SETTLED, Schedule, Tuner, decorrelate, drift

MOST_REFITS = 2
MOST_ROUNDS = 12  # of warm-up, while the chains drift


@dataclass(frozen=True)
class Run:
    """What the chains drew, and how well."""

    record: Record
    last: State
    log_evidence: float
    effective_size: float
    rhat: float
    drift: float
    settings: dict[str, Any]


@dataclass(frozen=True)
class AutoSampler:
    """Tunes its moves, then thins until the effective size is `share` of the draws.

    `budget` caps the likelihood evaluations spent on each draw that is kept.
    """

    share: float = 0.6
    budget: float = 100.0
    chains: int | None = None

    def __post_init__(self) -> None:
        require_positive("share", self.share, most=1)
        require_positive("budget", self.budget)
        if self.chains is not None:
            require_count("chains", self.chains, least=64)

    def chain_count(self, draws: int) -> int:
        return self.chains or min(max(2 ** int(math.log2(max(draws // 12, 1))), 1024), 16384)

    def run(self, start: Start, target: Target, draws: int, tuner: Tuner, rng: Random) -> Run:
        state, schedule = self._warm_up(start, target, tuner, rng)
        first = state
        most = max(1, int(self.budget / schedule.cost))
        # Lag-one correlation r leaves an effective share of (1 - r) / (1 + r).
        level = (1 - self.share) / (1 + self.share)
        state, thin = decorrelate(state, schedule, target, rng, level, most)
        length = max(math.ceil(draws / len(state)), 2)
        move, evidence = schedule.moves[0], None
        if thin == 1 and len(schedule.moves) == 1 and isinstance(move, GuidedMove):
            record, state, evidence = run_in_bulk(move, state, target, length, rng)
        else:
            record = Record.blank(state, length)
            record.write(0, state)
            state = record.fill(1, state, schedule, thin, target, rng)
        while True:
            size, rhat = record.summary(target.density.continuous)
            if size >= 0.9 * self.share * record.index.numel() or 2 * thin > most:
                break
            # Keep every other draw and run as long again.
            record, thin = record.halved(), 2 * thin
            state = record.fill(length // 2, state, schedule, thin, target, rng)
        if evidence is None:
            best = schedule.importance
            check = best and importance_start(best, target, 4096, rng, LEAST_SHARE)
            evidence = (check or start).log_evidence
        settings = {"sampler": "auto", **_describe(schedule, len(state), start), "thin": thin}
        return Run(record, state, evidence, size, rhat, drift(first, state), settings)

    def _warm_up(
        self, start: Start, target: Target, tuner: Tuner, rng: Random
    ) -> tuple[State, Schedule]:
        """Forget the starts; while that is slow, tune again on all that the chains have seen."""
        state = before = start.state
        schedule, refits = tuner.first_schedule(state, target, start.guide), 0
        for attempt in range(MOST_ROUNDS):
            most = math.ceil(self.budget * min(attempt + 1, 2) / 2 / schedule.cost)
            state, sweeps = decorrelate(state, schedule, target, rng, 0.05, most)
            # A first stage always gets the finer fit, since no kernel bounds its tails.
            brisk = sweeps * schedule.cost <= 4 and (attempt or target.prior.dim)
            settled = drift(before, state) < SETTLED
            if settled and (brisk or refits == MOST_REFITS):
                break
            before, refits, seen = state, refits + settled, []
            for _ in range(max(2, 12_000 // len(state))):
                state, _ = decorrelate(state, schedule, target, rng, 0.3, min(most, 4))
                seen.append(state)
            # Chain by chain, so that a fit's held-out rows come from other chains.
            order = torch.arange(len(seen) * len(state), device=rng.device).view(len(seen), -1)
            sample = State.join(seen).take(order.T.flatten())
            schedule = tuner.tune(state, target, sample, wary=attempt > 0 and sweeps > 6)
        return state, schedule


@dataclass(frozen=True)
class GraphSampler:
    """The paper's transition and nothing else, unthinned.

    `refresh` is the chance of proposing any anchor instead of a neighbour; at 1 no graph is
    built. `proposal_scale` is in the units of the bandwidth; without it the proposal is the
    kernel. `carry` replaces the fresh draw from the kernel by the current residual.
    """

    refresh: float = 0.5
    proposal_scale: float | None = None
    chains: int = 256
    warmup: int = 200
    carry: bool = False

    def __post_init__(self) -> None:
        require_positive("refresh", self.refresh, most=1)
        require_count("chains", self.chains)
        require_count("warmup", self.warmup, least=0)
        if self.proposal_scale is not None:
            require_positive("proposal_scale", self.proposal_scale)
            if self.carry:
                raise FlagtorchError("carry=True has no proposal_scale. Give one or the other.")

    def chain_count(self, draws: int) -> int:
        """The starts are drawn from at least a thousand tempered particles."""
        return max(self.chains, 1024)

    def transition(self, target: Target, graph: Callable[[], Neighbors] | None) -> Move:
        neighbors = graph() if graph is not None and self.refresh < 1 else None
        anchors = AnchorProposal(neighbors, self.refresh)
        if self.carry:
            return CarryMove(anchors)
        bandwidth = target.prior.bandwidth
        return GraphMove(anchors, (self.proposal_scale or bandwidth) / bandwidth)

    def run(self, start: Start, target: Target, draws: int, tuner: Tuner, rng: Random) -> Run:
        moves = (self.transition(target, tuner.graph), *tuner.local_moves(start.state, target))
        schedule = Schedule(moves)
        chains = min(self.chains, draws)
        state = start.state.take(rng.permutation(len(start.state))[:chains].sort().values)
        with progress("warm-up", total=self.warmup) as bar:
            for _ in range(self.warmup):
                state = schedule.sweep(state, target, rng)
                bar.update()
        length = max(math.ceil(draws / chains), 2)
        record = Record.blank(state, length)
        first, state = state, record.fill(0, state, schedule, 1, target, rng)
        size, rhat = record.summary(target.density.continuous)
        settings = {"sampler": "graph", **_describe(schedule, chains, start)}
        settings |= {"refresh": self.refresh, "proposal_scale": self.proposal_scale}
        moved = drift(first, state)
        return Run(record, state, start.log_evidence, size, rhat, moved, settings)


def widen(start: Start, chains: int, rng: Random) -> Start:
    """The same start with another number of chains."""
    index = rng.resample(torch.ones_like(start.state.log_likelihood), chains)
    return replace(start, state=start.state.take(index))


def _describe(schedule: Schedule, chains: int, start: Start) -> dict[str, Any]:
    names = dict.fromkeys(move.name for move in schedule.moves)
    return {"moves": ", ".join(names), "chains": chains, "temperatures": start.rises}
