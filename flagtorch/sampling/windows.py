"""Warm up a few Hamiltonian chains in windows, as Stan does.

Within a window each chain adapts its step size. After it, the transform and the trajectory's length
are fitted again to all the chains' draws and gradients.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, cycle, islice
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.progress import progress
from flagtorch.sampling.leapfrog import Point, Potential, steps_to_turn
from flagtorch.sampling.moves.hamiltonian import HamiltonianMove
from flagtorch.sampling.propriety import Propriety
from flagtorch.sampling.schedule import Schedule
from flagtorch.sampling.state import Proposal, State, Target, step
from flagtorch.sampling.tempering import from_prior
from flagtorch.transforms.affine import LowRank
from flagtorch.transforms.base import Composed, Transform
from flagtorch.transforms.partial import fit_from_prior
from flagtorch.transforms.tails import fit_tails

PRIOR_DRAWS, HIERARCHY_DRAWS = 256, 256
MOST_HYPERPARAMETERS = 12  # columns, from the smallest variables
FIRST_SIZE = 0.1
EARLY_ADAPTATION, SETTLED_ADAPTATION = 1.5, 0.5
# The parts of the way to a turn that successive trajectories go, so that no length resonates.
LENGTHS = (0.6, 0.37, 0.83, 0.26, 0.71, 0.49, 0.94)
FAR = 10.0  # a gain in log density for each column, where a move in the typical set gains under 1
BEHIND = 3.0  # a chain's log densities are so many deviations below the better ones', if it is lost
CRAWLING = 0.3  # of the median step size
STILL = 0.5  # deviations by which the mean log density may move over a window


class Window(NamedTuple):
    trajectories: int
    most_steps: int


@dataclass(frozen=True, kw_only=True)
class LongChainSettings:
    """The sizes of a run of long chains."""

    chains: int = 32
    windows: tuple[Window, ...] = tuple(
        map(Window, (10, 10, 12, 16, 20, 24, 32), (4, 8, 16, 32, 64, 128, 256))
    )
    first_settled: int = 3  # the window from which the chains are compared
    most_repeats: int = 6  # of the last window, while the chains drift
    least_length: int = 100  # draws of a chain, for its mean to show what it has not forgotten
    least_budgeted: int = 20_000  # draws that the budget counts; a short run needs no less mixing
    enough: int = 1000  # an effective size of the slowest column, beyond which no more is paid for
    temperatures: int = 100  # of the annealing for the evidence


@dataclass(frozen=True, kw_only=True)
class Hooks:
    """What a model can do for the chains."""

    inherited: int = 0  # so many columns start at the reservoir's draws
    speed_up: Callable[[Tensor], None] = lambda position: None  # once they have arrived
    # Gives [chains, draws, columns] and some rows one labelling; returns None if nothing changes.
    relabelled: Callable[[Tensor, Tensor], tuple[Tensor, Tensor] | None] = lambda seen, now: None


@dataclass(frozen=True, kw_only=True)
class Warm:
    """Chains, and the move that has been adapted to them."""

    state: State
    move: HamiltonianMove  # with the steps to a turn
    restarts: int = 0
    arrived: bool = False  # whether they came to rest

    @property
    def lengths(self) -> list[int]:
        return [max(1, round(part * self.move.length)) for part in LENGTHS]

    @property
    def sizes(self) -> Tensor:
        return self.move.size * torch.ones_like(self.state.log_likelihood)

    def schedule(self) -> Schedule:
        return Schedule(tuple(replace(self.move, steps=n) for n in self.lengths), in_turn=True)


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


def warm_up(target: Target, hooks: Hooks, settings: LongChainSettings, rng: Random) -> Warm:
    """Start the chains near the prior's middle, and adapt until they rest or the windows end."""
    warm, propriety = _first_chains(target, hooks.inherited, settings, rng)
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
    return replace(
        warm, move=replace(warm.move, size=warm.sizes.log().median().exp()), arrived=done
    )


def _state(target: Target, position: Tensor) -> State:
    """Make a state whose anchors do not matter, since the mixture has one or is summed over."""
    anchor = position.new_zeros(len(position), dtype=torch.long)
    return State(position, anchor, target.density.evaluate(position))


def _potential(target: Target, transform: Transform, position: Tensor) -> Potential:
    anchor = position.new_zeros(len(position), dtype=torch.long)
    return Potential(target, transform, State(position, anchor, position[:, :0]))


def _first_chains(
    target: Target, inherited: int, settings: LongChainSettings, rng: Random
) -> tuple[Warm, Propriety]:
    """Start the chains. A column with a wide prior starts within a unit of its middle."""
    drawn = from_prior(target, PRIOR_DRAWS, rng, least=1)
    rows = drawn.position[drawn.terms.isfinite().all(1)]
    middle = median(rows)
    spread = median((rows - middle).abs()).clamp(min=linalg.TINY**0.5)
    rows = rows[torch.arange(settings.chains, device=rng.device) % len(rows)]
    tame = middle + ((rows - middle) / spread).tanh() * spread.clamp(max=1)
    tame[:, :inherited] = rows[:, :inherited]
    rows = tame.where(target.density.evaluate(tame).isfinite().all(1, keepdim=True), rows)
    slopes = median(_potential(target, Composed(), rows).start().gradient.abs())
    scale = (spread.clamp(max=1) / slopes).sqrt().minimum(spread)
    sizes = torch.full_like(rows[:, 0], FIRST_SIZE)
    move = HamiltonianMove(LowRank.diagonal(middle, scale), sizes, settings.windows[0].most_steps)
    return Warm(state=_state(target, rows), move=move), Propriety(drawn)


def _window(
    warm: Warm, target: Target, count: int, rate: float, tick: Callable[[], object], rng: Random
) -> tuple[Warm, Point]:
    """Run one window. Return its later points too, as [chains, draws, ...]."""
    state, move, points = warm.state, warm.move, []
    for steps in islice(cycle(warm.lengths), count):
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
    x, gradient, now = seen.position, seen.gradient, warm.state.position
    if settled and (relabelled := hooks.relabelled(x, now)):
        x, now = relabelled
        gradient = _potential(target, Composed(), x.flatten(0, 1)).start().gradient.view_as(x)
    transform, noncentred = _fit_transform(target, x, gradient, settled)
    state = _state(target, now)
    move = replace(warm.move, transform=transform, noncentred=noncentred)
    potential = move.potential(state, target)
    steps = steps_to_turn(potential, potential.start(), warm.sizes, to.most_steps, rng)
    return replace(warm, state=state, move=replace(move, steps=steps))


def _hyperparameters(labels: Sequence[str], like: Tensor) -> Tensor:
    """Mark the few columns that may be the others' means and scales."""
    widths = Counter(labels)
    names = sorted(widths, key=widths.__getitem__)
    ends = accumulate(widths[name] for name in names)
    small = {name for name, end in zip(names, ends, strict=True) if end <= MOST_HYPERPARAMETERS}
    return like.new_tensor([name in small for name in labels]).bool()


def _fit_transform(target: Target, x: Tensor, g: Tensor, settled: bool) -> tuple[Transform, bool]:
    """Fit a partial non-centring, a shortening of tails and an affine map, each on the last.

    Points and gradients are [chains, draws, columns]. Also return whether it non-centres.
    """
    rows, density = x.flatten(0, 1), target.density
    some = rows[:: max(1, len(rows) // HIERARCHY_DRAWS)]
    noncentring = fit_from_prior(
        lambda rows: density.gradient(rows, 0.0)[1],
        lambda rows: density.gradient(rows, 1.0)[1],
        _hyperparameters(density.labels, rows),
        some,
    )
    curved = Composed((noncentring,) if noncentring else ())
    if tails := fit_tails(lambda z: _potential(target, curved, z).at(z).log_density, curved(some)):
        curved = Composed((*curved.layers, tails))
    pullback = curved.inverse_with_pullback(inner := curved(rows))[2]
    x, g = inner.view_as(x), pullback(g.flatten(0, 1)).nan_to_num(0.0, 0.0, 0.0).view_as(g)

    def fisher_divergence(low_rank: bool) -> float:
        """Measure it on half of the chains, under a fit to the others."""
        affine = LowRank.fit(x[::2], g[::2], low_rank)
        z, force = affine(x[1::2].flatten(0, 1)), affine.pullback(g[1::2].flatten(0, 1))
        return float((z + force).square().mean())

    low_rank = settled and fisher_divergence(True) < fisher_divergence(False)
    return Composed((*curved.layers, LowRank.fit(x, g, low_rank))), noncentring is not None
