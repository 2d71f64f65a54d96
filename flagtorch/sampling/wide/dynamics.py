"""Hamiltonian trajectories, in coordinates in which the target is close to a standard normal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.preconditioning import Preconditioner
from flagtorch.numerics.random import Random
from flagtorch.sampling.state import Target

JITTER = 0.2  # of the log step size
TIMID = 0.1  # the share of trajectories whose steps are shortened at random, for narrow places


class Point(NamedTuple):
    """Each chain's place, with all that is known there."""

    white: Tensor
    log_density: Tensor  # over the white coordinates
    force: Tensor  # its gradient
    position: Tensor
    terms: Tensor
    gradient: Tensor  # with respect to the position

    def take(self, index: Tensor) -> "Point":
        return Point(*(part[index] for part in self))

    def where(self, kept: Tensor, other: "Point") -> "Point":
        pairs = zip(self, other, strict=True)
        return Point(*(a.where(kept.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))


class Bend(Protocol):
    """A bijection that takes a target nearer to a normal one."""

    def forward(self, points: Tensor) -> Tensor: ...

    def inverse(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """With the log volume that a unit of the coordinates takes."""


class Placed:
    """Rows taken back through some bends, with the way for a gradient to follow them."""

    def __init__(self, bends: tuple[Bend, ...], rows: Tensor) -> None:
        with torch.enable_grad():
            self._inner = points = rows.detach().requires_grad_(bool(bends))
            volume = rows.new_zeros(len(rows))
            for bend in reversed(bends):
                points, own = bend.inverse(points)
                volume = volume + own
        self._results = points, volume
        self.points, self.log_volume = points.detach(), volume.detach()

    def pulled(self, gradient: Tensor) -> Tensor:
        if not self._inner.requires_grad:
            return gradient
        pulls = gradient, torch.ones_like(self.log_volume)
        return torch.autograd.grad(self._results, self._inner, pulls)[0].nan_to_num(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Coordinates:
    """Any bends in turn, and then a linear map."""

    target: Target
    linear: Preconditioner
    bends: tuple[Bend, ...] = ()

    def bent(self, position: Tensor) -> Tensor:
        return reduce(lambda rows, bend: bend.forward(rows), self.bends, position)

    def white(self, position: Tensor) -> Tensor:
        return self.linear.forward(self.bent(position))

    def _of_position(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        target = self.target
        terms, gradient = target.density.gradient(position, 1.0)
        total = terms.sum(1)
        if target.prior.dim:
            prior, slope = linalg.with_gradient(target.prior.log_prob, target.theta(position))
            total = total + prior
            gradient[:, : target.prior.dim] += slope
        return terms, total, gradient.nan_to_num(0.0, 0.0, 0.0)

    def at(self, white: Tensor) -> Point:
        placed = Placed(self.bends, self.linear.inverse(white))
        terms, total, gradient = self._of_position(placed.points)
        total = total + placed.log_volume + self.linear.log_volume
        total, force = (
            total.nan_to_num(*[-math.inf] * 3),
            self.linear.pulled(placed.pulled(gradient)),
        )
        return Point(white, total, force, placed.points, terms, gradient)


Energy = Callable[[Point], tuple[Tensor, Tensor]]  # the log density to follow, and its gradient


def _own(point: Point) -> tuple[Tensor, Tensor]:
    return point.log_density, point.force


def transition(
    start: Point, space: Coordinates, sizes: Tensor, leaps: int, rng: Random, energy: Energy = _own
) -> tuple[Point, Tensor]:
    """One trajectory of every chain, with the Metropolis rule. Returns each one's chance too."""
    timid = (rng.uniform(len(sizes)) / TIMID).clamp(max=1)
    size = (sizes * timid * (JITTER * rng.normal(len(sizes))).exp())[:, None]
    first, (before, force), point = rng.normal(*start.white.shape), energy(start), start
    momentum, after = torch.addcmul(first, size, force, value=0.5), before
    for _ in range(leaps):
        point = space.at(torch.addcmul(point.white, size, momentum))
        after, force = energy(point)
        momentum = torch.addcmul(momentum, size, force)
    momentum = torch.addcmul(momentum, size, force, value=-0.5)
    log_ratio = after - before + 0.5 * (linalg.squared_norm(first) - linalg.squared_norm(momentum))
    chance = log_ratio.clamp(max=0).exp().nan_to_num(0.0)
    return point.where(rng.uniform(len(sizes)) < chance, start), chance


def turning_leaps(start: Point, space: Coordinates, sizes: Tensor, most: int, rng: Random) -> int:
    """After how many steps half of the chains have begun to come back, as in NUTS."""
    size, point = sizes[:, None], start
    momentum = rng.normal(*start.white.shape) + 0.5 * size * start.force
    turned = torch.zeros_like(sizes, dtype=torch.bool)
    for leap in range(1, most):
        point = space.at(point.white + size * momentum)
        momentum = momentum + size * point.force
        turned |= ~(((point.white - start.white) * momentum).sum(1) > 0)
        if 2 * turned.sum() > len(turned):
            return leap
    return most
