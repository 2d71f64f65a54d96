"""The two samplers: one that tunes itself, and the paper's."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from flagtorch.batching.batched import chunk_limits
from flagtorch.diagnostics.convergence import MANY_CHAINS
from flagtorch.errors import FlagtorchError, require_count, require_positive
from flagtorch.numerics.devices import HOST
from flagtorch.numerics.random import Random
from flagtorch.progress import progress
from flagtorch.sampling.bulk import EVIDENCE_FRACTION
from flagtorch.sampling.moves.carry import CarryMove
from flagtorch.sampling.moves.graph import GraphMove
from flagtorch.sampling.moves.hamiltonian import HamiltonianMove
from flagtorch.sampling.neighbors import AnchorProposal, Neighbors
from flagtorch.sampling.run import Length, Run, run_chains
from flagtorch.sampling.schedule import LOOSELY_MIXED, SETTLED, Schedule, Sweeps, decorrelate, drift
from flagtorch.sampling.start import IMPORTANCE_DRAWS, Start, importance_start
from flagtorch.sampling.state import Move, State, Target
from flagtorch.sampling.tuning import Tuner

LEAST_CHAINS = 1024  # enough to hide Python's overhead
DRAWS_A_CHAIN = 12  # at least, where there are more, so that the warm-up is a small part
FORGOTTEN = 0.05  # a correlation with the starts at which the warm-up is over
FAST_MIXING = 4  # evaluations a chain to reach that, which a finer fit could not improve on
LEAST_SWEEPS = 2  # to reach it, unless nearly every proposal is accepted
SLOW_SWEEPS = 6  # more sweeps than these, even after a finer fit, point to stuck chains
REFIT_DRAWS = 12_000  # enough for the most components of a fitted proposal
REFIT_SWEEPS = 4  # at most, between two of a chain's draws for that fit
MOST_REFITS = 2  # a third has nothing new to go on
PARTING = 4  # trajectories, after which copies of a long chain have little in common
MOST_ROUNDS = 12  # of warm-up, while the chains drift


@dataclass(frozen=True)
class AutoSampler:
    """The default sampler, which chooses and tunes its own moves.

    It thins its chains until R-hat is at most 1.02, and the least effective sample size is nine
    tenths of `share` times the number of draws. It stops sooner if that would cost more than
    `budget`.

    Args:
        share: The effective sample size to aim for, as a fraction of the draws: above 0 and at most
            1.
        budget: The most likelihood evaluations to spend on each draw that is kept. The manual's
            page "The method" says how it is adjusted for short runs and for models with many
            parameters.
        chains: How many chains to run, at least 64. By default that depends on the number of draws,
            the model and the device.
    """

    share: float = 0.6
    budget: float = 100.0
    chains: int | None = None

    def __post_init__(self) -> None:
        require_positive("share", self.share, most=1)
        require_positive("budget", self.budget)
        if self.chains is not None:
            require_count("chains", self.chains, least=MANY_CHAINS)

    def chain_count(self, draws: int, device: torch.device = HOST) -> int:
        """Take more chains for more draws, up to the rows of the device's largest chunk."""
        wanted = 2 ** int(math.log2(max(draws // DRAWS_A_CHAIN, 1)))
        return self.chains or min(max(wanted, LEAST_CHAINS), chunk_limits(device)[1])

    def run(self, start: Start, target: Target, draws: int, tuner: Tuner, rng: Random) -> Run:
        settings, columns = tuner.settings, target.density.continuous
        warm, schedule = self._warm_up(start, target, tuner, rng)
        each = max(math.ceil(draws / len(warm)), settings.least_length if start.schedule else 2)
        budgets = settings.budgets(self.budget, each * len(warm), columns)
        # Chains that never arrived are unreliable however long they run.
        most, for_share = (max(1, int(start.arrived * b / schedule.cost)) for b in budgets)
        # Lag-one correlation r leaves an effective fraction of (1 - r) / (1 + r).
        level = (1 - self.share) / (1 + self.share)
        # Long chains begin unthinned, since the run itself measures their effective size well.
        state, thin = decorrelate(
            warm, schedule, target, rng, level, 1 if start.schedule else for_share
        )

        def log_evidence() -> float:
            best = schedule.importance
            again = best and importance_start(
                best, target, IMPORTANCE_DRAWS, rng, EVIDENCE_FRACTION
            )
            return (again or start).log_evidence

        recycled = math.ceil(draws / settings.trajectories(draws)) if start.schedule else 1
        length = Length(
            draws=each,
            thin=thin,
            share=self.share,
            thin_for_share=for_share if recycled == 1 else 1,
            adequate=settings.adequate_size / draws,
            most_thin=most * recycled,
            recycled=recycled,
        )
        run = run_chains(schedule, state, target, length, log_evidence, rng, warm)
        if start.arrived and run.divergent > settings.tolerated_divergences:
            run = _with_half_the_step(run, schedule, target, length, rng)
        # Short chains that fall far short of the share have not forgotten their starts. Long ones
        # are judged by their R-hat instead.
        aim = min(self.share, length.adequate) if start.schedule else self.share
        run = replace(run, aim=aim, checks=start.checks)
        return run.described(sampler="auto", temperatures=start.temperatures, **start.settings)

    def _warm_up(
        self, start: Start, target: Target, tuner: Tuner, rng: Random
    ) -> tuple[State, Schedule]:
        """Forget the starts; while that is slow, tune again on all that the chains have seen."""
        state = before = start.state
        if start.schedule:
            return decorrelate(state, start.schedule, target, rng, FORGOTTEN, PARTING)[
                0
            ], start.schedule
        schedule, refits = tuner.first_schedule(state, target, start.guide), 0
        for attempt in range(MOST_ROUNDS):
            most = math.ceil(self.budget * min(attempt + 1, 2) / 2 / schedule.cost)
            state, sweeps = decorrelate(state, schedule, target, rng, FORGOTTEN, most)
            # A first stage always gets the finer fit, since no kernel bounds its tails.
            fast = sweeps * schedule.cost <= FAST_MIXING and (attempt or target.prior.dim)
            settled = drift(before, state) < SETTLED
            # After a refit, the next could save one sweep at most.
            fast = fast or (refits and sweeps <= LEAST_SWEEPS)
            if settled and (fast or refits == MOST_REFITS):
                break
            before, refits, seen = state, refits + settled, []
            for _ in range(max(2, REFIT_DRAWS // len(state))):
                apart = min(most, REFIT_SWEEPS)
                state, _ = decorrelate(state, schedule, target, rng, LOOSELY_MIXED, apart)
                seen.append(state)
            # Chain by chain, so that a fit's held-out rows come from other chains.
            order = torch.arange(len(seen) * len(state), device=rng.device).view(len(seen), -1)
            sample = State.join(seen).take(order.T.flatten())
            stuck = attempt > 0 and sweeps > SLOW_SWEEPS
            schedule = tuner.tune(state, target, sample, with_steps=stuck)
        return state, schedule


def _with_half_the_step(
    run: Run, schedule: Schedule, target: Target, length: Length, rng: Random
) -> Run:
    """Run once more with finer trajectories, as a user of Stan raises `adapt_delta`.

    They cost twice as much, so the thinning is halved.
    """
    moves = (m.refined() if isinstance(m, HamiltonianMove) else m for m in schedule.moves)
    length = length._replace(
        thin=max(run.settings["thin"] // 2, 1),
        thin_for_share=length.thin_for_share / 2,
        most_thin=length.most_thin / 2,
    )
    schedule, evidence = replace(schedule, moves=tuple(moves)), run.log_evidence
    return run_chains(schedule, run.last, target, length, lambda: evidence, rng)


@dataclass(frozen=True)
class GraphSampler:
    """The sampler of the FLaG-MCMC paper, with no tuning of its transition and no thinning.

    Each step proposes another earlier draw, or anchor, and then a point from that anchor's kernel.
    A Metropolis-Hastings test accepts or rejects the two together. The result's draws come chain by
    chain. It serves `update` only.

    Args:
        refresh: The probability of proposing from all the anchors, and not from the current one's
            neighbours in the graph. It is above 0 and at most 1, and at 1 no graph is built.
        proposal_scale: The spread of the proposal about an anchor, in the same units as the
            kernel's bandwidth. By default the proposal is the kernel itself.
        chains: How many chains to run.
        warmup: How many steps of each chain to discard first.
        carry: Whether a step keeps most of the point's standardised offset from its anchor, in
            place of a fresh draw from the kernel. It cannot go with `proposal_scale`.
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

    def chain_count(self, draws: int, device: torch.device = HOST) -> int:
        """The starts are drawn from at least a thousand tempered particles."""
        return max(self.chains, LEAST_CHAINS)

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
        sweeps = Sweeps(schedule, state, target, rng)
        with progress("warm-up", total=self.warmup) as bar:
            for _ in range(self.warmup):
                sweeps.advance()
                bar.update()
        length = Length(max(math.ceil(draws / chains), 2))
        run = run_chains(
            schedule, sweeps.advance(), target, length, lambda: start.log_evidence, rng
        )
        return run.described(
            sampler="graph",
            temperatures=start.temperatures,
            refresh=self.refresh,
            proposal_scale=self.proposal_scale,
        )
