"""Bring a few chains to the posterior, and learn coordinates and step sizes from where they go."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.centring import fit_centring
from flagtorch.numerics.preconditioning import Preconditioner
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.progress import progress
from flagtorch.sampling.state import Target
from flagtorch.sampling.tempering import from_prior
from flagtorch.sampling.wide.dynamics import Coordinates, Placed, Point, transition, turning_leaps
from flagtorch.sampling.wide.tails import fit_tails

CHAINS, PRIOR_DRAWS = 32, 256
# Each window's trajectories, and the most steps in one. The last is repeated while chains drift.
WINDOWS = ((10, 4), (10, 8), (12, 16), (16, 32), (20, 64), (24, 128), (32, 256))
FIRST_SETTLED, MOST_REPEATS = 3, 6  # the window from which the chains are compared
FIRST_SIZE, ACCEPTANCE, ADAPTATION = 0.1, 0.82, (1.5, 0.5)  # the last: early, and once settled
SHORTEST = 0.2  # of the way to a turn; each trajectory goes a random part of it
BEHIND = 3.0  # a chain's log densities are so many deviations below the better ones', if it is lost
CRAWLING = 0.3  # of the median step size
STILL = 0.5  # deviations by which the mean log density may move over a window
HIERARCHY_DRAWS = 256


class Helper(Protocol):
    """What the model can do for the chains once they have arrived."""

    inherited: int  # so many columns start at the reservoir's draws
    hubs: Tensor  # a mask of the few columns that may be the others' means and scales

    def speed_up(self, position: Tensor) -> None: ...

    def relabelled(self, seen: Tensor, now: Tensor) -> tuple[Tensor, Tensor] | None:
        """[chains, draws, columns] and some rows, with one labelling; None if nothing changes."""


@dataclass(frozen=True, kw_only=True)
class Ensemble:
    point: Point
    space: Coordinates
    sizes: Tensor
    turn: int
    restarts: int = 0

    @property
    def leaps(self) -> float:
        return (1 + SHORTEST) / 2 * self.turn

    def moved(self, rng: Random, adaptation: float = 0.0) -> "Ensemble":
        leaps = max(1, round(self.turn * (SHORTEST + (1 - SHORTEST) * float(rng.uniform()))))
        point, chance = transition(self.point, self.space, self.sizes, leaps, rng)
        sizes = self.sizes * (adaptation * (chance - ACCEPTANCE)).exp()
        return replace(self, point=point, sizes=sizes)

    def take(self, index: Tensor) -> "Ensemble":
        return replace(self, point=self.point.take(index), sizes=self.sizes[index])


def _first_ensemble(target: Target, inherited: int, rng: Random) -> Ensemble:
    """As in Stan, columns with a wide prior start within a unit or so of its middle."""
    drawn = from_prior(target, PRIOR_DRAWS, rng, least=1)
    rows = drawn.position[drawn.terms.isfinite().all(1)]
    middle = median(rows)
    spread = median((rows - middle).abs()).clamp(min=linalg.TINY**0.5)
    rows = rows[torch.arange(CHAINS, device=rng.device) % len(rows)]
    tame = middle + ((rows - middle) / spread).tanh() * spread.clamp(max=1)
    tame[:, :inherited] = rows[:, :inherited]
    rows = tame.where(target.density.evaluate(tame).isfinite().all(1, keepdim=True), rows)
    space = Coordinates(target, Preconditioner.diagonal(middle, spread))
    slopes = median(space.at(space.white(rows)).gradient.abs())
    scale = (spread.clamp(max=1) / slopes).sqrt().minimum(spread)
    space = replace(space, linear=Preconditioner.diagonal(middle, scale))
    sizes = torch.full_like(rows[:, 0], FIRST_SIZE)
    return Ensemble(point=space.at(space.white(rows)), space=space, sizes=sizes, turn=WINDOWS[0][1])


def _lost(seen: Point, sizes: Tensor) -> Tensor:
    """Chains in a far worse mode, or held where only tiny steps are taken.

    The neck of a funnel has a high density, but no better fit.
    """
    lost = torch.ones_like(seen.terms[:, 0, 0], dtype=torch.bool)
    for values in (seen.log_density, seen.terms[..., 1]):
        means = values.mean(1)
        lost &= means < means.quantile(0.75) - BEHIND * values.std(1).median()
    return lost | (seen.white.std(1).amax(1) == 0) | (sizes < CRAWLING * sizes.median())


def _fitted(target: Target, hubs: Tensor, x: Tensor, g: Tensor, settled: bool) -> Coordinates:
    """From points and gradients, as [chains, draws, columns]."""
    rows = x.flatten(0, 1)
    some = rows[:: max(1, len(rows) // HIERARCHY_DRAWS)]
    centring = fit_centring(
        lambda rows: target.density.gradient(rows, 0.0)[1],
        lambda rows: target.density.gradient(rows, 1.0)[1],
        hubs,
        some,
    )
    unit = Preconditioner.diagonal(torch.zeros_like(rows[0]), torch.ones_like(rows[0]))
    space = Coordinates(target, unit, (centring,) if centring else ())
    if tails := fit_tails(lambda inner: space.at(inner).log_density, space.bent(some)):
        space = replace(space, bends=(*space.bends, tails))
    inner = space.bent(rows)
    x, g = inner.view_as(x), Placed(space.bends, inner).pulled(g.flatten(0, 1)).view_as(g)

    def divergence(low_rank: bool) -> float:
        """Of half of the chains, under a fit to the others."""
        linear = Preconditioner.fit(x[::2], g[::2], low_rank)
        white, force = linear.forward(x[1::2].flatten(0, 1)), linear.pulled(g[1::2].flatten(0, 1))
        return float((white + force).square().mean())

    low_rank = settled and divergence(True) < divergence(False)
    return replace(space, linear=Preconditioner.fit(x, g, low_rank))


def warm_up(target: Target, helper: Helper, rng: Random) -> tuple[Ensemble, bool]:
    """Returns whether the chains came to rest, too."""
    chains, windows = (
        _first_ensemble(target, helper.inherited, rng),
        (*WINDOWS, *WINDOWS[-1:] * MOST_REPEATS),
    )
    with progress("warm-up", sum(length for length, _ in WINDOWS)) as bar:
        for number, (length, _) in enumerate(windows):
            settled, points = number >= FIRST_SETTLED, []
            for _ in range(length):
                chains = chains.moved(rng, ADAPTATION[settled])
                points.append(chains.point)
                bar.update()
            seen = Point(
                *(torch.stack(parts[length // 4 :], 1) for parts in zip(*points, strict=True))
            )
            early, late = (half.mean(1) for half in seen.log_density.chunk(2, 1))
            still = bool((late - early).median().abs() < STILL * seen.log_density.std(1).median())
            lost = (
                _lost(seen, chains.sizes) if settled else torch.zeros_like(late, dtype=torch.bool)
            )
            done = number + 1 >= len(WINDOWS) and still and not lost.any()
            if done or number + 1 == len(windows):
                break
            if lost.any() and not lost.all():
                chains, seen = _restarted(chains, lost, rng), seen.take(~lost)
            if number == FIRST_SETTLED:
                helper.speed_up(seen.position.flatten(0, 1))
            chains = _retuned(chains, seen, helper, settled, windows[number + 1][1], rng)
    # One size for all, lest a chain keep one that suits only where it happened to be.
    return replace(chains, sizes=chains.sizes.log().median().exp().expand(CHAINS)), done


def _restarted(chains: Ensemble, lost: Tensor, rng: Random) -> Ensemble:
    index, sound = torch.arange(len(lost), device=rng.device), (~lost).nonzero()[:, 0]
    index[lost] = sound[rng.integers(len(sound), int(lost.sum()))]
    return replace(chains.take(index), restarts=chains.restarts + int(lost.sum()))


def _retuned(
    chains: Ensemble, seen: Point, helper: Helper, settled: bool, most: int, rng: Random
) -> Ensemble:
    space, position, gradient = chains.space, seen.position, seen.gradient
    now = chains.point.position
    if settled and (relabelled := helper.relabelled(position, now)):
        position, now = relabelled
        gradient = space.at(space.white(position.flatten(0, 1))).gradient.view_as(position)
    space = _fitted(space.target, helper.hubs, position, gradient, settled)
    point = space.at(space.white(now))
    turn = turning_leaps(point, space, chains.sizes, most, rng)
    return replace(chains, point=point, space=space, turn=turn)
