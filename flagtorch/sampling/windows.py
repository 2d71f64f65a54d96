"""Bring a few Hamiltonian chains to the posterior by a warm-up in windows, as Stan does.

Within a window each chain adapts its step size. After it, the transform and the trajectory's length
are fitted again to all the chains' draws and gradients.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import cycle, islice
from statistics import mean

import torch
from torch import Tensor

from flagtorch.numerics import devices, linalg
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.progress import progress
from flagtorch.sampling import annealing
from flagtorch.sampling.adaptation import fit_coordinates
from flagtorch.sampling.leapfrog import Point, Potential
from flagtorch.sampling.moves.hamiltonian import HamiltonianMove
from flagtorch.sampling.propriety import Propriety
from flagtorch.sampling.schedule import Schedule
from flagtorch.sampling.settings import SamplingSettings, Window
from flagtorch.sampling.start import Start, from_prior, importance_start
from flagtorch.sampling.state import Proposal, State, Target, step
from flagtorch.sampling.tuning import Tuner
from flagtorch.transforms.affine import LowRank
from flagtorch.transforms.base import Composed

PRIOR_DRAWS = 256
FIRST_SIZE = 0.1
EARLY_ADAPTATION, SETTLED_ADAPTATION = 1.5, 0.5
FAR = 10.0  # a gain in log density for each column, where a move in the typical set gains under 1
BEHIND = 3.0  # a chain's log densities are so many deviations below the better ones', if it is lost
CRAWLING = 0.3  # of the median step size
STILL = 0.5  # deviations by which the mean log density may move over a window


@dataclass(frozen=True, kw_only=True)
class Hooks:
    """What a model can do for the chains."""

    inherited: int = 0  # so many columns start at the reservoir's draws
    chunk: int = 0  # the rows that fill the device, if that is known
    # Called once they have arrived. It returns whether the model's values have changed.
    speed_up: Callable[[Tensor], bool] = lambda position: False
    # Gives [chains, draws, columns] and some rows one labelling; returns None if nothing changes.
    relabelled: Callable[[Tensor, Tensor], tuple[Tensor, Tensor] | None] = lambda seen, now: None


@dataclass(frozen=True, kw_only=True)
class Warm:
    """Chains, and the move that has been adapted to them."""

    state: State
    move: HamiltonianMove  # with the steps to a U-turn
    restarts: int = 0
    arrived: bool = False  # whether they came to rest

    @property
    def sizes(self) -> Tensor:
        return self.move.size * torch.ones_like(self.state.log_likelihood)


class _Approaching(HamiltonianMove):
    """For the warm-up alone: a trajectory that gains far more than chance allows is accepted.

    The leapfrog's error grows with the distance from the posterior. Chains that start far from it
    would refuse all but tiny steps, and never arrive.
    """

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        proposal = super().propose(state, target, rng)
        assert proposal.scores is not None
        start, end = proposal.scores
        far = end.log_density - start.log_density > FAR * start.z.shape[1]
        return proposal._replace(log_factor=proposal.log_factor.masked_fill(far, torch.inf))


def start_by_windows(target: Target, chains: int, draws: int, hooks: Hooks, tuner: Tuner) -> Start:
    """Warm up a few chains, and hand them to the many short ones if a proposal is cheaper.

    Otherwise they run on as long chains with the move that they have. The evidence comes from the
    proposal if one fits their draws, and else from annealing.
    """
    settings, rng = tuner.settings, tuner.rng
    searchable = target.density.continuous <= settings.most_searched_columns
    tuner.hierarchy.wanted = searchable and not target.prior.dim
    room = 0 if devices.on_host(rng.device) else hooks.chunk
    warm, seen = _warm_up(target, settings.warming_chains(room), hooks, settings, rng)
    count, moves, start = len(warm.state), warm.move.shortened(), None
    if warm.arrived and (proposal := tuner.proposal(sample := _sample(seen, target, rng), target)):
        start = importance_start(proposal, target, len(sample), rng, settings.least_proposal_size)
    if start and (weights := start.weights):
        cheaper = settings.prefers_proposal(weights.relative_size, mean(m.steps for m in moves))
        funnel = tuner.hierarchy.found  # the many chains have moves for its neck
        if cheaper or (funnel and len(funnel.scales)):
            # The chains' own draws are the starts, so that a mode that the proposal misses shows.
            start = replace(start, state=sample, guide=None, settings={"restarts": warm.restarts})
            return start.resampled(chains, rng)
        evidence, error = weights.log_mean, weights.log_mean_error
    else:
        evidence, error = annealing.log_evidence(
            warm.move, warm.state, target, settings.annealing_steps, rng
        )
    copies = settings.copies(count, draws, room)
    return Start(
        state=warm.state.take(torch.arange(count, device=rng.device).repeat_interleave(copies)),
        log_evidence=evidence,
        temperatures=0,
        arrived=warm.arrived,
        schedule=Schedule(moves, in_turn=True),
        settings={"restarts": warm.restarts},
        checks={"log_evidence_error": error},
    )


def _warm_up(
    target: Target, chains: int, hooks: Hooks, settings: SamplingSettings, rng: Random
) -> tuple[Warm, Point]:
    """Adapt until the chains rest or the windows end. Return the last window's points too."""
    warm, propriety = _first_chains(target, chains, hooks.inherited, settings, rng)
    windows = (*settings.windows, *settings.windows[-1:] * settings.most_repeats)
    with progress("warm-up", sum(window.trajectories for window in settings.windows)) as bar:
        for number, window in enumerate(windows):
            settled = number >= settings.first_settled
            rate = SETTLED_ADAPTATION if settled else EARLY_ADAPTATION
            before = warm.state
            warm, seen = _window(warm, target, window.trajectories, rate, bar.update, rng)
            propriety.require(before, warm.state, target)
            early, late = (half.mean(1) for half in seen.log_density.chunk(2, 1))
            still = bool((late - early).median().abs() < STILL * seen.log_density.std(1).median())
            lost = _lost(seen, warm.sizes) & settled
            done = number + 1 >= len(settings.windows) and still and not lost.any()
            if done or number + 1 == len(windows):
                break
            if lost.any() and not lost.all():
                warm, seen = _restarted(warm, lost, rng), Point(*(part[~lost] for part in seen))
            if number == settings.first_settled:
                hooks.speed_up(seen.position.flatten(0, 1))
            warm = _retuned(warm, seen, target, hooks, settled, windows[number + 1], rng)
    # One size for all, lest a chain keep one that suits only where it happened to be.
    move = replace(warm.move, size=warm.sizes.log().median().exp())
    return replace(warm, move=move, arrived=done), seen


def _state(target: Target, position: Tensor, rng: Random, terms: Tensor | None = None) -> State:
    """Make a state, with an exact draw of the anchors. The mixture has only a few."""
    anchor = target.prior.components.assign(target.theta(position), rng)
    return State(position, anchor, target.density.evaluate(position) if terms is None else terms)


def _sample(seen: Point, target: Target, rng: Random) -> State:
    return _state(target, seen.position.flatten(0, 1), rng, seen.terms.flatten(0, 1))


def _first_chains(
    target: Target, chains: int, inherited: int, settings: SamplingSettings, rng: Random
) -> tuple[Warm, Propriety]:
    """Start the chains. A column with a wide prior starts within a unit of its middle."""
    drawn = from_prior(target, PRIOR_DRAWS, rng, least=1)
    rows = drawn.position[drawn.terms.isfinite().all(1)]
    middle = median(rows)
    spread = median((rows - middle).abs()).clamp(min=linalg.TINY**0.5)
    rows = rows[torch.arange(chains, device=rng.device) % len(rows)]
    tame = middle + ((rows - middle) / spread).tanh() * spread.clamp(max=1)
    tame[:, :inherited] = rows[:, :inherited]
    rows = tame.where(target.density.evaluate(tame).isfinite().all(1, keepdim=True), rows)
    state = _state(target, rows, rng)
    slopes = median(Potential(target, Composed(), state).start().gradient.abs())
    scale = (spread.clamp(max=1) / slopes).sqrt().minimum(spread)
    sizes = torch.full_like(rows[:, 0], FIRST_SIZE)
    move = HamiltonianMove(LowRank.diagonal(middle, scale), sizes, settings.windows[0].most_steps)
    return Warm(state=state, move=move), Propriety(drawn)


def _window(
    warm: Warm, target: Target, count: int, rate: float, tick: Callable[[], object], rng: Random
) -> tuple[Warm, Point]:
    """Run one window. Return its later points too, as [chains, draws, ...]."""
    state, move, points = warm.state, warm.move, []
    for steps in islice(cycle(short.steps for short in move.shortened()), count):
        state, info = step(_Approaching(move.transform, move.size, steps), state, target, rng)
        move = move.adapted(info.acceptance, rate)
        points.append(move.point(state, target))
        tick()
    seen = Point(*(torch.stack(parts[count // 4 :], 1) for parts in zip(*points, strict=True)))
    return replace(warm, state=state, move=move), seen


def _lost(seen: Point, sizes: Tensor) -> Tensor:
    """Find the chains in a far worse mode, or held where only tiny steps are taken.

    The neck of a funnel has a high density, but no better fit.
    """
    lost = torch.ones_like(sizes, dtype=torch.bool)
    for values in (seen.log_density, seen.terms[..., 1]):
        means = values.mean(1)
        lost &= means < means.quantile(0.75) - BEHIND * values.std(1).median()
    return lost | (seen.z.std(1).amax(1) == 0) | (sizes < CRAWLING * sizes.median())


def _restarted(warm: Warm, lost: Tensor, rng: Random) -> Warm:
    index, sound = torch.arange(len(lost), device=rng.device), (~lost).nonzero()[:, 0]
    index[lost] = sound[rng.integers(len(sound), int(lost.sum()))]
    move, restarts = replace(warm.move, size=warm.sizes[index]), warm.restarts + int(lost.sum())
    return Warm(state=warm.state.take(index), move=move, restarts=restarts)


def _retuned(
    warm: Warm, seen: Point, target: Target, hooks: Hooks, settled: bool, to: Window, rng: Random
) -> Warm:
    """Fit the transform to a window's draws, and the trajectory's length to the transform."""
    now, sample = warm.state.position, _sample(seen, target, rng)
    gradient: Tensor | None = seen.gradient.flatten(0, 1)
    if settled and (relabelled := hooks.relabelled(seen.position, now)):
        sample = _state(target, relabelled[0].flatten(0, 1), rng, sample.terms)
        now, gradient = relabelled[1], None
    transform, noncentred = fit_coordinates(
        sample, target, len(seen.position), low_rank=settled, gradient=gradient
    )
    state = _state(target, now, rng)
    move = replace(warm.move, transform=transform, noncentred=noncentred)
    return replace(warm, state=state, move=move.to_turn(state, target, to.most_steps, rng))
