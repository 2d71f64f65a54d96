"""A surrogate of a log likelihood, from its values at some points.

With depth the distance below the highest value, the process models sqrt(depth + c), and c is
learned: a large one leaves a quadratic as it is, and a small one tames steep flanks. Values far
below the bulk count as noisy, so that the fit need only keep them low (Li, Clarté, Jørgensen and
Acerbi, "Fast Post-Process Bayesian Inference with Variational Sparse Bayesian Quadrature", 2025).
"""

import math
from functools import partial

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.gaussian_process import GaussianProcess
from flagtorch.numerics.random import Random

import os

P = lambda k, v: float(os.environ.get(k, v))
BULK_POINTS = (10, 3)  # at least: so many, and so many more for each dimension
DEEPEST = 1e4  # times the bulk's depth; deeper values all say the same
FLANK_NOISE = P("FN", 0.03)
LEARNING_POINTS = (int(P("LP", 200)), 800)  # a third of all, within these
LEARNING_STEPS = (int(P("LS0", 25)), int(P("LS", 12)))  # afresh, and from the last round's settings
CHECKED_POINTS = 200
WALL_POINTS = 2000


def _bulk_depth(dim: int) -> float:
    """Below its peak, a normal density has nearly all its mass within this."""
    return dim / 2 + 2 * math.sqrt(dim) + 2


def _some(count: int, most: int, rng: Random) -> Tensor:
    return rng.permutation(count)[:most]


class Emulator:
    """Where the values are mostly not finite, a second process finds the wall around them."""

    def __init__(self, points: Tensor, values: Tensor, before: "Emulator | None", rng: Random):
        alive, dim = values.isfinite(), points.shape[1]
        live, self.top, self.bulk = points[alive], values[alive].max(), _bulk_depth(dim)
        depth = self.top - values[alive]
        least = min(BULK_POINTS[0] + BULK_POINTS[1] * dim, len(depth))
        # At this temperature the best points would be the bulk.
        self.heat = min(1.0, self.bulk / max(float(depth.kthvalue(least).values), linalg.TINY))
        depth = (self.heat * depth).clamp(max=DEEPEST * self.bulk)
        near = (depth <= self.bulk * (1 + 1e-9)).nonzero()[:, 0]
        centre, covariance = linalg.moments(live[near])
        factor = linalg.cholesky(
            covariance.lerp(covariance.diag().diag(), dim / (dim + len(near)) / 10)
        )
        fresh = before is None or self.heat > 4 * before.heat
        self.process = GaussianProcess(centre, factor, None if fresh else before.process.settings)
        count = min(
            max(len(live) // 3, LEARNING_POINTS[0], int(P("QF", 1.5) * linalg.feature_count(dim))),
            LEARNING_POINTS[1],
        )
        # The shallower a point, the likelier it is to be among them.
        keys = rng.uniform(len(depth)).log() * (1 + depth / self.bulk)
        some = keys.argsort(descending=True)[:count]
        self.process.learn(
            live[some], partial(self._warped, depth[some]), LEARNING_STEPS[not fresh]
        )
        self.process.condition(live, partial(self._warped, depth))
        near = near[_some(len(near), CHECKED_POINTS, rng)]
        slope = (1 + depth[near] / self._offset(self.process.logs[3])).sqrt() / self.heat
        # The root mean square of the log likelihood's error in the bulk, by leaving one out.
        self.error = float((self.process.left_out(near) * slope).square().mean().sqrt())
        self.wall = None if alive.all() else _wall(points, alive, centre, factor, before, rng)

    def _offset(self, learned: Tensor) -> Tensor:
        return self.bulk * (P("C0", 0.3) + (P("CS", 3) * learned).clamp(max=14).exp())

    def _warped(self, depth: Tensor, learned: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        root = (1 + depth / self._offset(learned)).sqrt()
        excess = (depth / self.bulk - 1).clamp(min=0)
        noise = (FLANK_NOISE * self.bulk * excess ** P("FP", 1.3) / root).square()
        return 2 * depth / (1 + root) - self.bulk, noise, -root.log().mean()

    def smooth(self, points: Tensor) -> Tensor:
        """Without the wall. It levels off a little above the highest value that was met."""
        offset = self._offset(self.process.logs[3])
        warped = (self.process(points) + self.bulk).clamp(min=-2 * offset)
        depth = warped + warped.square() / (4 * offset)
        return self.top - depth.clamp(min=-self.bulk) / self.heat

    def __call__(self, points: Tensor, leeway: float = 0.0) -> Tensor:
        """With a `leeway` of up to 1, it is finite some way into the wall."""
        if self.wall is None:
            return self.smooth(points)
        return self.smooth(points).where(self.wall(points.detach()) < 1 + leeway, -math.inf)


def _wall(
    points: Tensor,
    alive: Tensor,
    centre: Tensor,
    factor: Tensor,
    before: Emulator | None,
    rng: Random,
) -> GaussianProcess:
    """A regression on 0 for a finite value and 2 for any other. Chance failures are its noise."""

    def labels(rows: Tensor, learned: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        targets = 2 * (~alive[rows]).to(points)
        return targets, torch.full_like(targets, 1e-2), 0 * learned

    wall = GaussianProcess(centre, factor, before.wall.settings if before and before.wall else None)
    if not (before and before.wall):
        wall.logs = centre.new_tensor([0.0, -2.0, -2.0, 0.0])
    some = _some(len(points), WALL_POINTS, rng)
    few = some[: max(len(points) // 3, LEARNING_POINTS[0])]
    wall.learn(points[few], partial(labels, few), LEARNING_STEPS[1])
    wall.condition(points[some], partial(labels, some))
    return wall
