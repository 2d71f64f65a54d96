"""Hamiltonian dynamics with a unit mass, in the coordinates z of a transform."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.sampling.state import State, Target
from flagtorch.transforms.base import Transform

JITTER = 0.2  # the standard deviation of the log step size, so that no chain keeps to an orbit
SHORTENED = 0.1  # the share of trajectories whose steps are shortened at random, for narrow places
DIVERGENCE = 1000.0  # an error of the energy, as in Stan


class Point(NamedTuple):
    """Each chain's place, with all that is known there."""

    z: Tensor
    position: Tensor
    terms: Tensor  # the model's
    rest: Tensor  # the kernel mixture's log density, and the transform's log determinant
    log_density: Tensor  # of z
    force: Tensor  # its gradient
    gradient: Tensor  # of the target, in the position's moving columns


@dataclass(frozen=True)
class Potential:
    """The target as a density of z = T(x), where x is the continuous columns from `first` on.

    The other columns stay as in `state`. So does the anchor, unless it is summed out.
    """

    target: Target
    transform: Transform
    state: State
    first: int = 0

    @property
    def sums_anchors(self) -> bool:
        """Whether the anchors are so few that the whole mixture is evaluated."""
        return not self.first and self.target.prior.tractable and len(self.target.prior) > 1

    def start(self) -> Point:
        moving = self.state.position[:, self.first : self.target.density.continuous]
        return self.at(self.transform(moving))

    def at(self, z: Tensor) -> Point:
        target, prior, state = self.target, self.target.prior, self.state
        x, rest, pullback = self.transform.inverse_with_pullback(z)
        position, end = x, self.first + x.shape[1]
        if x.shape[1] < state.position.shape[1]:
            position = state.position.slice_scatter(x, 1, self.first, end)
        terms, gradient = target.density.gradient(position, target.temperature)
        if prior.dim and not self.first:
            theta = target.theta(position)
            value, slope = (
                linalg.with_gradient(prior.log_prob, theta)
                if self.sums_anchors
                else (prior.log_joint(state.anchor, theta), prior.gradient(state.anchor, theta))
            )
            rest = rest + value
            gradient[:, : prior.dim] += slope
        # Any function of the position keeps the leapfrog map reversible, so a NaN may become 0.
        gradient = gradient[:, self.first : end].nan_to_num(0.0, 0.0, 0.0)
        force = pullback(gradient).nan_to_num(0.0, 0.0, 0.0)
        log_density = (target.weigh(terms) + rest).nan_to_num(*[-torch.inf] * 3)
        return Point(z, position, terms, rest, log_density, force, gradient)


def _own_force(point: Point) -> Tensor:
    return point.force


def leapfrog(
    potential: Potential,
    point: Point,
    momentum: Tensor,
    size: Tensor,
    force: Callable[[Point], Tensor] = _own_force,
) -> Iterator[tuple[Point, Tensor]]:
    """Yield the point and the momentum after each leapfrog step. `size` is [chains, 1]."""
    pull = force(point)
    while True:
        momentum = torch.addcmul(momentum, size, pull, value=0.5)
        point = potential.at(torch.addcmul(point.z, size, momentum))
        momentum = torch.addcmul(momentum, size, pull := force(point), value=0.5)
        yield point, momentum


class Trajectory(NamedTuple):
    end: Point
    kinetic_fall: Tensor
    divergent: Tensor


def trajectory(
    potential: Potential,
    start: Point,
    size: Tensor | float,
    steps: int,
    rng: Random,
    force: Callable[[Point], Tensor] = _own_force,
) -> Trajectory:
    """Follow each chain from a fresh momentum, with a step size that is jittered about `size`.

    A trajectory diverges if its energy rises by more than 1,000. A step that the jitter lengthened
    does not count, nor a calm one that ends where the density is zero, as beyond a wall.
    """
    count = len(start.z)
    jitter = (rng.uniform(count) / SHORTENED).clamp(max=1) * (JITTER * rng.normal(count)).exp()
    first = rng.normal(*start.z.shape)
    path = leapfrog(potential, start, first, (size * jitter)[:, None], force)
    end, momentum = next(islice(path, steps - 1, None))
    fall = 0.5 * (linalg.squared_norm(first) - linalg.squared_norm(momentum))
    rise = (start.log_density - end.log_density).nan_to_num(0.0, 0.0, 0.0) - fall
    return Trajectory(end, fall, ~(rise < DIVERGENCE) & (jitter <= 1))


def steps_to_turn(potential: Potential, start: Point, size: Tensor, most: int, rng: Random) -> int:
    """Count the steps after which half of the chains have begun to come back, as in NUTS."""
    turned = torch.zeros_like(size, dtype=torch.bool)
    path = leapfrog(potential, start, rng.normal(*start.z.shape), size[:, None])
    for steps, (point, momentum) in enumerate(islice(path, most - 1), 1):
        turned |= ~(((point.z - start.z) * momentum).sum(1) > 0)
        if 2 * turned.sum() > len(turned):
            return steps
    return most
