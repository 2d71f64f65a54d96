"""Partly non-centred coordinates, read off a density's curvature.

Given the hyperparameters h, a column has a prior of mean m(h) and precision P(h), and a likelihood
of slope b(h) - c x. It is then (P m + b) / (P + c) + u / sqrt(P + c), with u close to a standard
normal. m and log P are linear in h for the usual hierarchy, so this holds far down a funnel's neck,
where no chain has been yet.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.repeatable import median
from flagtorch.numerics.sparsity import Pattern
from flagtorch.transforms.base import Transform

Gradient = Callable[[Tensor], Tensor]

STEP = 0.1  # of a column's deviation, for its curvature
EXPLAINED = 0.7  # the share of the variance of log P that h must account for
STEADY = 1e-3  # a deviation of log P that is only rounding
LARGEST_LOG, RIDGE = 100, 1e-9
FUNNEL = 0.25  # a deviation of a group's log curvature, below which nothing narrows
NECK_POINTS, NEWTON_STEPS = 500, 8
MOST_MISS = 1.0  # of a group's slope, in its deviations; as much as no fit would leave


def _with_one(hyper: Tensor) -> Tensor:
    return torch.nn.functional.pad(hyper, (1, 0), value=1.0)


@dataclass(frozen=True, kw_only=True)
class PartialNonCentring(Transform):
    hyper: Tensor  # the hyperparameters' columns
    groups: Tensor
    middle: Tensor  # of those
    lines: Tensor  # [1 + hyperparameters, 3 * groups]: for log P, m and b
    curvature: Tensor

    def given(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Each group's centre and variance."""
        found = _with_one(rows[:, self.hyper] - self.middle) @ self.lines
        log_precision, mean, slope = found.chunk(3, 1)
        precision = log_precision.clamp(-LARGEST_LOG, LARGEST_LOG).exp()
        variance = 1 / (precision + self.curvature)
        return torch.addcmul(slope, precision, mean) * variance, variance

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        centre, variance = self.given(x)
        u = (x[:, self.groups] - centre) * variance.rsqrt()
        return x.index_copy(1, self.groups, u), -0.5 * variance.log().sum(1)

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        centre, variance = self.given(z)
        groups = torch.addcmul(centre, variance.sqrt(), z.index_select(1, self.groups))
        return z.index_copy(1, self.groups, groups), 0.5 * variance.log().sum(1)


def fit_from_prior(
    of_prior: Gradient, of_whole: Gradient, is_hyper: Tensor, points: Tensor
) -> PartialNonCentring | None:
    """Fit it to the prior's and the posterior's gradients. None if no prior scale varies."""
    if not is_hyper.any():
        return None
    step = STEP * points.std(0) * ~is_hyper
    prior, moved, whole = (
        gradient(rows).nan_to_num(0.0, 0.0, 0.0)
        for gradient, rows in ((of_prior, points), (of_prior, points + step), (of_whole, points))
    )
    precision, middle = (prior - moved) / step, points[:, is_hyper].mean(0)
    features = _with_one(points[:, is_hyper] - middle)
    gram = features.T @ features
    projection = features.T.cholesky_solve(linalg.cholesky(gram + RIDGE * gram.diag().diag()))

    def left(values: Tensor) -> Tensor:
        return values - features @ (projection @ values)

    logs = precision.log()
    moves = (logs.std(0) > STEADY) & (left(logs).var(0) < (1 - EXPLAINED) * logs.var(0))
    if not len(groups := (moves & ~is_hyper).nonzero()[:, 0]):
        return None
    x, data = points[:, groups], (whole - prior)[:, groups]
    curvature = (-(left(x) * data).sum(0) / left(x).square().sum(0)).clamp(min=0)
    targets = [logs[:, groups], x + (prior / precision)[:, groups], data + curvature * x]
    return PartialNonCentring(
        hyper=is_hyper.nonzero()[:, 0],
        groups=groups,
        middle=middle,
        lines=projection @ torch.cat(targets, 1),
        curvature=curvature,
    )


def _solved(features: Tensor, a: Tensor, b: Tensor, values: Tensor, width: int) -> Tensor:
    """Least squares for each group, on `a` times the features and `b` times `width` of them."""
    count, size = features.shape
    outer, terms = (features[:, :, None] * features[:, None]).reshape(count, -1), size + width
    aa, ab, bb = (((p * q).T @ outer).view(-1, size, size) for p, q in ((a, a), (a, b), (b, b)))
    gram = torch.cat([torch.cat([aa, ab], 2), torch.cat([ab, bb], 2)], 1)[:, :terms, :terms]
    pull = torch.cat([(a * values).T @ features, (b * values).T @ features[:, :width]], 1)
    gram = gram + torch.diag_embed(RIDGE * gram.diagonal(dim1=1, dim2=2) + linalg.TINY)
    return torch.linalg.solve_ex(gram, pull)[0].nan_to_num(0.0, 0.0, 0.0).T


def _slopes_and_bends(
    pattern: Pattern, gradient: Gradient, points: Tensor
) -> tuple[Tensor, Tensor]:
    """One column of every block takes a step at a time, which shows its own curvature."""
    slope, step, bend = gradient(points), STEP * points.std(0), torch.zeros_like(points)
    for places in pattern.blocks.T:
        columns = pattern.groups[places[places >= 0]]
        moved = points.index_copy(1, columns, (points + step)[:, columns])
        bend[:, columns] = ((slope - gradient(moved)) / step)[:, columns]
    return slope.nan_to_num(0.0, 0.0, 0.0), bend.nan_to_num(0.0, 0.0, 0.0)


def fit_from_curvature(
    pattern: Pattern, gradient: Gradient, points: Tensor
) -> PartialNonCentring | None:
    """Fit it to a density whose prior is not at hand. None unless a group narrows in this way."""
    if not len(hyper := pattern.shared):
        return None
    points = points[:: max(1, len(points) // NECK_POINTS)]
    slope, bend = _slopes_and_bends(pattern, gradient, points)
    typical = median(bend)
    logs = bend.where(bend > 0, typical).log()
    if not len(groups := (logs.std(0) > FUNNEL).nonzero()[:, 0]):
        return None
    x, slope, bend, logs = (values[:, groups] for values in (points, slope, bend, logs))
    middle, usable = points[:, hyper].mean(0), (bend > 0).double()
    features, floor = _with_one(points[:, hyper] - middle), logs.amin(0).exp() / 2
    above = usable * (1 - floor / logs.exp())
    line = _solved(features, above, usable, above * (logs.exp() - floor).log(), 0)

    def fitted() -> tuple[Tensor, Tensor]:
        precision = (features @ line).clamp(-LARGEST_LOG, LARGEST_LOG).exp()
        return precision, 1 / (precision + floor)

    for _ in range(NEWTON_STEPS):
        precision, variance = fitted()
        weights = usable * variance
        step = _solved(features, precision * weights, weights, usable * (logs + variance.log()), 1)
        line, floor = line + step[:-1], (floor + step[-1]).clamp(min=0)
    precision, variance = fitted()
    # The slope is the curvature times the way to the centre. Both sides are in deviations.
    weights, wanted = bend * variance**1.5, (slope + bend * x) * variance.sqrt()
    mean, pull = _solved(features, precision * weights, weights, wanted, len(line)).chunk(2)
    miss = wanted - weights * (precision * (features @ mean) + features @ pull)
    fits = (usable * (logs + variance.log())).var(0) < (1 - EXPLAINED) * logs.var(0)
    if not (kept := fits & (miss.square().mean(0) < MOST_MISS**2)).any():
        return None
    return PartialNonCentring(
        hyper=hyper,
        groups=groups[kept],
        middle=middle,
        lines=torch.cat([part[:, kept] for part in (line, mean, pull)], 1),
        curvature=floor[kept],
    )
