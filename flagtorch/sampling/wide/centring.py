"""Partly non-centred coordinates, read off the prior's own gradient.

Given the hubs h, a column has a prior of mean m(h) and precision P(h), and a likelihood of slope
b(h) - c x. It is then (P m + b) / (P + c) + u / sqrt(P + c), with u close to a standard normal. m
and log P are linear in h for the usual hierarchy, so this holds far down a funnel's neck, where no
chain has been yet.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.sampling.state import Density

STEP = 0.1  # of a column's deviation, for the prior's curvature
EXPLAINED = 0.7  # the share of the variance of log P that the hubs must account for
STEADY = 1e-3  # a deviation of log P that is only rounding
LARGEST_LOG, RIDGE = 100, 1e-9


def _with_one(hubs: Tensor) -> Tensor:
    return torch.nn.functional.pad(hubs, (1, 0), value=1.0)


@dataclass(frozen=True, kw_only=True)
class Centring:
    hubs: Tensor
    groups: Tensor
    middle: Tensor  # of the hubs
    lines: Tensor  # [1 + hubs, 3 * groups]: for log P, m and b
    curvature: Tensor

    def _given(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Each group's centre and variance."""
        found = _with_one(rows[:, self.hubs] - self.middle) @ self.lines
        log_precision, mean, slope = found.chunk(3, 1)
        precision = log_precision.clamp(-LARGEST_LOG, LARGEST_LOG).exp()
        variance = 1 / (precision + self.curvature)
        return torch.addcmul(slope, precision, mean) * variance, variance

    def forward(self, points: Tensor) -> Tensor:
        centre, variance = self._given(points)
        return points.index_copy(
            1, self.groups, (points[:, self.groups] - centre) * variance.rsqrt()
        )

    def inverse(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        centre, variance = self._given(rows)
        groups = torch.addcmul(centre, variance.sqrt(), rows.index_select(1, self.groups))
        return rows.index_copy(1, self.groups, groups), 0.5 * variance.log().sum(1)


def fit_centring(density: Density, is_hub: Tensor, points: Tensor) -> Centring | None:
    """None if no column's prior has a scale that moves with the hubs."""
    if not is_hub.any():
        return None
    step = STEP * points.std(0) * ~is_hub
    prior, moved, whole = (
        density.gradient(rows, heat)[1].nan_to_num(0.0, 0.0, 0.0)
        for rows, heat in ((points, 0.0), (points + step, 0.0), (points, 1.0))
    )
    precision, middle = (prior - moved) / step, points[:, is_hub].mean(0)
    features = _with_one(points[:, is_hub] - middle)
    gram = features.T @ features
    projection = features.T.cholesky_solve(linalg.cholesky(gram + RIDGE * gram.diag().diag()))

    def left(values: Tensor) -> Tensor:
        return values - features @ (projection @ values)

    logs = precision.log()
    moves = (logs.std(0) > STEADY) & (left(logs).var(0) < (1 - EXPLAINED) * logs.var(0))
    if not len(groups := (moves & ~is_hub).nonzero()[:, 0]):
        return None
    x, data = points[:, groups], (whole - prior)[:, groups]
    curvature = (-(left(x) * data).sum(0) / left(x).square().sum(0)).clamp(min=0)
    targets = [logs[:, groups], x + (prior / precision)[:, groups], data + curvature * x]
    return Centring(
        hubs=is_hub.nonzero()[:, 0],
        groups=groups,
        middle=middle,
        lines=projection @ torch.cat(targets, 1),
        curvature=curvature,
    )
