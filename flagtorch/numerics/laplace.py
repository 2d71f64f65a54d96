"""Fit a Gaussian to each of many densities in a few dimensions, by damped Newton steps.

Gradients and Hessians are finite differences over the current fit's own width, so a kink does no
harm and no derivative is needed. The densities lie along the last axis. Every loop here is over
dimensions.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics.gaussians import LOG_SQRT_2PI

SPACING = 1.5  # of the differences, in standard deviations
LONGEST_STEP = 16.0  # in standard deviations; a step that is cut short also widens the fit
WIDENING, NARROWING = 4.0, 32.0  # the largest factors by which one step may change a width
RESOLVED = 8  # the least width that can be resolved, in spacings of floating-point numbers
SETBACK = 1.0  # if the log density falls by more than this, most of the step is undone
SETTLED_WIDTH = 0.35  # a fit has converged if its log widths change less, and its step is under 1


class LaplaceFit(NamedTuple):
    """Gaussians u = centre + factor z, for standard normal z. The factor is upper triangular."""

    centre: Tensor  # [q, n]
    factor: Tensor  # [q, q, n]
    before: Tensor  # [q, n], the last centre that was no setback
    height: Tensor  # [n], the log density there

    @classmethod
    def at(cls, centre: Tensor, factor: Tensor) -> "LaplaceFit":
        return cls(centre, factor, centre, centre.new_full(centre.shape[1:], -torch.inf))

    @classmethod
    def unpacked(cls, flat: Tensor, dim: int) -> "LaplaceFit":
        rows = flat.view((dim + 1) ** 2, -1).split([dim, dim * dim, dim, 1])
        return cls(rows[0], rows[1].unflatten(0, (dim, dim)), rows[2], rows[3][0])

    def packed(self) -> Tensor:
        return torch.cat([part.flatten() for part in self])

    def place(self, white: Tensor) -> Tensor:
        """Map standard normal values, [points, q, n] or [points, q, 1], to [points, q, n]."""
        points = self.centre.expand(len(white), -1, -1)
        for j in range(len(self.centre)):
            points = points + self.factor[:, j] * white[:, j, None]
        return points

    def log_volume(self) -> Tensor:
        """Return the log determinant of the factor.

        It is minus infinity where a width is so small that rounding puts all nodes on the centre.
        """
        least = self.centre.abs() * (RESOLVED * torch.finfo(self.centre.dtype).eps)
        widths = (self.factor[j, j] for j in range(len(self.centre)))
        return _sum((width * (width > low)).log() for width, low in zip(widths, least, strict=True))


def _sum(terms: Iterable[Tensor]) -> Tensor:
    """Add the terms, without the extra pass in which `sum` adds the first to 0."""
    return reduce(torch.add, terms)


def _largest(terms: Iterable[Tensor]) -> Tensor:
    return reduce(torch.maximum, terms)


def _stencil(dim: int, like: Tensor) -> Tensor:
    steps = SPACING * torch.eye(dim, dtype=like.dtype, device=like.device)
    pairs = [steps[i] + steps[j] for i, j in combinations(range(dim), 2)]
    return torch.stack([0 * steps[0], *steps, *-steps, *pairs])[:, :, None]


def cubature(dim: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return nodes [points, dim, 1] and log weights [points, 1] for a nearly normal integrand.

    The rule is exact for a standard normal density times a cubic. It is the unscented transform's,
    and in one dimension Gauss and Hermite's with three nodes.
    """
    square = max(dim, 3)
    axes = square**0.5 * torch.eye(dim, dtype=like.dtype, device=like.device)
    nodes = torch.cat([axes, -axes, 0 * axes[: int(dim < square)]])
    weights = like.new_tensor([1 / (2 * square)] * 2 * dim + [1 - dim / square])[: len(nodes)]
    log_weights = weights.log() + nodes.square().sum(1) / 2 + dim * LOG_SQRT_2PI
    return nodes[:, :, None], log_weights[:, None]


def _dot(a: Iterable[Tensor], b: Iterable[Tensor]) -> Tensor:
    return _sum(x * y for x, y in zip(a, b, strict=False))


def _minus_dot(value: Tensor, a: list[Tensor], b: list[Tensor]) -> Tensor:
    return value - _dot(a, b) if a else value


def _inverse_root(precision: dict[tuple[int, int], Tensor], dim: int) -> list[list[Tensor]]:
    """Return the rows of L^-1, where L L' is the precision.

    L's diagonal is kept above 1 / `WIDENING`, so the precision need not be positive definite.
    """
    lower: list[list[Tensor]] = [[] for _ in range(dim)]
    inverse: list[list[Tensor]] = []
    for i, row in enumerate(lower):
        for j in range(i):
            row.append(_minus_dot(precision[j, i], row, lower[j]) * inverse[j][j])
        width = _minus_dot(precision[i, i], row, row).clamp(min=WIDENING**-2).rsqrt()
        above = ([inverse[k][j] for k in range(j, i)] for j in range(i))
        inverse.append([*(-width * _dot(row[j:], column) for j, column in enumerate(above)), width])
    return inverse


def newton_step(
    fit: LaplaceFit, log_density: Callable[[Tensor], Tensor]
) -> tuple[LaplaceFit, Tensor]:
    """Take one step. Return the new fit, and a mask of the densities that need another.

    `log_density` maps [points, q, n] to [points, n].
    """
    dim = len(fit.centre)
    values = log_density(fit.place(_stencil(dim, fit.centre)))
    height, rises = values[0], values[1:] - values[0]
    up, down = rises[:dim], rises[dim : 2 * dim]
    precision = {(i, i): (up[i] + down[i]) * -(SPACING**-2) for i in range(dim)}
    for rise, (i, j) in zip(rises[2 * dim :], combinations(range(dim), 2), strict=True):
        precision[i, j] = (up[i] + up[j] - rise) * SPACING**-2
    root, slope = _inverse_root(precision, dim), list((up - down) * (0.5 / SPACING))
    pull = [_dot(row, slope) for row in root]
    step = torch.stack([_dot((row[j] for row in root[j:]), pull[j:]) for j in range(dim)])
    length = _largest(step.abs())
    narrowing = torch.stack([row[-1] for row in root]).reciprocal()
    change = _largest(narrowing.log().abs())
    columns = [_dot(row, fit.factor.unbind(1)) for row in root]
    factor = torch.stack(columns, 1) * (narrowing / NARROWING).clamp(min=1)
    factor = torch.where(length > LONGEST_STEP, WIDENING * fit.factor, factor)
    centre = fit.place((step * (LONGEST_STEP / length).clamp(max=1))[None])[0]
    rose = height >= fit.height - SETBACK
    sound = rose & (length + change < torch.inf)
    back = torch.where(rose, fit.centre, torch.lerp(fit.before, fit.centre, 1 / WIDENING))
    after = LaplaceFit(
        centre=torch.where(sound, centre, back),
        factor=torch.where(sound, factor, fit.factor * 0.5),
        before=torch.where(rose, fit.centre, fit.before),
        height=torch.where(rose, height, fit.height),
    )
    settled = sound & (torch.maximum(length, change / SETTLED_WIDTH) < 1)
    return after, ~settled & (after.height > -torch.inf)
