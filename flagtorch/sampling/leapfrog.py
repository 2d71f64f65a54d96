"""Hamiltonian dynamics with a unit mass, in the coordinates z of a transform."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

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


class Flight(NamedTuple):
    """What changes along a trajectory, and what differs from one trajectory to the next."""

    point: Point
    momentum: Tensor
    size: Tensor  # of a step, as [chains, 1]
    # Each chain's weight on the potential, as [chains, 1]. The rest is on a standard normal.
    blend: Tensor | None = None

    @property
    def force(self) -> Tensor:
        point = self.point
        return point.force if self.blend is None else (-point.z).lerp(point.force, self.blend)

    def kicked(self) -> "Flight":
        """Change the momentum by half a step."""
        return self._replace(
            momentum=torch.addcmul(self.momentum, self.size, self.force, value=0.5)
        )


def leapfrog(potential: Potential, flight: Flight, steps: int, rng: Random) -> Flight:
    """Take so many leapfrog steps."""

    def leap(carry: tuple[Flight, tuple[Tensor, ...]], rng: Random) -> tuple[Flight, Any]:
        half, (position, anchor, terms) = carry[0].kicked(), carry[1]
        own = replace(potential, state=State(position, anchor, terms))
        point = own.at(torch.addcmul(half.point.z, half.size, half.momentum))
        return half._replace(point=point).kicked(), carry[1]

    target, state = potential.target, potential.state
    owners = target, potential.transform, flight.blend is None
    carry = flight, (state.position, state.anchor, state.terms)
    return target.captures.repeat(leap, owners, carry, steps, rng)[0]


class Trajectory(NamedTuple):
    end: Point
    kinetic_fall: Tensor
    divergent: Tensor


def trajectories(
    potential: Potential,
    start: Point,
    size: Tensor | float,
    stretches: Sequence[int],
    rng: Random,
    blend: Tensor | None = None,
) -> Iterator[Trajectory]:
    """Follow each chain from a fresh momentum, and yield where it is after each stretch.

    The step size is jittered about `size`. A trajectory diverges if its energy rises by more than
    1,000. A step that the jitter lengthened does not count, nor a calm one that ends where the
    density is zero, as beyond a wall.
    """
    count = len(start.z)
    jitter = (rng.uniform(count) / SHORTENED).clamp(max=1) * (JITTER * rng.normal(count)).exp()
    first = rng.normal(*start.z.shape)
    flight = Flight(start, first, (size * jitter)[:, None], blend)
    for steps in stretches:
        end, momentum, *_ = flight = leapfrog(potential, flight, steps, rng)
        fall = 0.5 * (linalg.squared_norm(first) - linalg.squared_norm(momentum))
        rise = (start.log_density - end.log_density).nan_to_num(0.0, 0.0, 0.0) - fall
        yield Trajectory(end, fall, ~(rise < DIVERGENCE) & (jitter <= 1))


def steps_to_turn(potential: Potential, start: Point, size: Tensor, most: int, rng: Random) -> int:
    """Count the steps after which half of the chains have begun to come back, as in NUTS."""
    turned = torch.zeros_like(size, dtype=torch.bool)
    flight = Flight(start, rng.normal(*start.z.shape), size[:, None])
    for steps in range(1, most):
        flight = leapfrog(potential, flight, 1, rng)
        turned |= ~(((flight.point.z - start.z) * flight.momentum).sum(1) > 0)
        if 2 * turned.sum() > len(turned):
            return steps
    return most
