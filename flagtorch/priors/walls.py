"""Find truncation boundaries (walls) in the draws, as where earlier data forbid a region.

In any tail that tapers, the outermost draws lie further apart than those behind them. At a wall
they do not. This is the ratio of spacings in Pickands's estimate of a tail's index ("Statistical
Inference Using Extreme Order Statistics", 1975).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.variables.draws import Draws

# Each test is (k, limit, fewest draws). It finds a wall if the range of the outer k draws, divided
# by that of the next 3 k, is under the limit. A uniform density gives 1/3. With at least so many
# draws, a Gaussian tail falls below the limit once in some thousands.
SPACINGS = ((12, 0.3, 96), (18, 0.42, 144), (24, 0.55, 240), (48, 0.85, 480), (128, 1.1, 1280))
# A gap before a far mode widens the inner span too. So its thirds may differ by a factor of at most
# 1 + UNEVEN / sqrt(k), and the ratio at the least k must not show a taper.
UNEVEN, TAPERS = 7.0, 0.8
MOST_DRAWS, FACET_DRAWS = 20_000, 4000
FACET_DIMENSIONS = 20  # beyond them, a facet of the draws' hull says little
# A wall across several parameters needs a skewness of this size, and of so many standard errors.
LEAST_SKEW, SKEW_SCORE = 0.15, 5.0
SOFTNESS = (0.3, 0.1, 0.03, 0.01, 0.003)  # the soft maximum's scales, in standard deviations
NEWTON_STEPS = 4
SAME = 0.995  # a facet that is so correlated with a column's wall is the same wall


@dataclass(frozen=True)
class Walls:
    """Planes across the leading columns. A point x is allowed where x @ normals <= limits."""

    normals: Tensor  # [columns, walls]
    limits: Tensor

    def __len__(self) -> int:
        return len(self.limits)

    def heights(self, points: Tensor) -> Tensor:
        return points[:, : len(self.normals)] @ self.normals - self.limits

    def allow(self, points: Tensor) -> Tensor:
        return (self.heights(points) <= 0).all(1)


def _abrupt(values: Tensor) -> Tensor:
    """Test whether each column's greatest values stop at a wall."""
    tests = [(k, ratio) for k, ratio, least in SPACINGS if len(values) >= least]
    found = values.new_zeros(values.shape[1], dtype=torch.bool)
    if not tests:
        return found
    top = values.T.contiguous().topk(4 * tests[-1][0]).values
    ratios = []
    for k, limit in tests:
        thirds = -top[:, k - 1 : 4 * k : k].diff()
        ratios.append((top[:, 0] - top[:, k - 1]) / thirds.sum(1))
        found |= (ratios[-1] < limit) & (thirds.amax(1) < (1 + UNEVEN / k**0.5) * thirds.amin(1))
    return found & (ratios[0] < TAPERS)


def _facet(points: Tensor) -> Tensor | None:
    """Return the normal of the nearest face of the draws' convex hull, opposite their long tail.

    Return None if the direction of greatest skewness has too little.
    """
    mean, covariance = linalg.moments(points)
    factor = linalg.cholesky(covariance)
    white = linalg.whiten(points, mean, factor)
    normal = -white.T @ linalg.squared_norm(white)
    for _ in range(NEWTON_STEPS):
        normal = -white.T @ (white @ torch.nn.functional.normalize(normal, dim=0)).square()
    normal = torch.nn.functional.normalize(normal, dim=0)
    if not -(white @ normal).pow(3).mean() > max(LEAST_SKEW, SKEW_SCORE * (6 / len(white)) ** 0.5):
        return None
    for softness in SOFTNESS:
        for _ in range(NEWTON_STEPS):
            heights = white @ normal
            weights = (heights / softness).softmax(0)
            across = white - heights[:, None] * normal
            slope, spread = linalg.moments(across, weights)
            step = torch.linalg.solve(spread + softness * linalg.eye_like(spread), slope)
            normal = torch.nn.functional.normalize(normal - softness * step, dim=0)
    return normal @ linalg.invert_lower(factor)


def _distinct(points: Tensor) -> Tensor:
    """Drop repeated draws. Copies of an outermost draw have no spacing, and would mimic a wall."""
    order = points[:, 0].argsort()
    first = order.new_ones(len(order), dtype=torch.bool)
    first[order[1:]] = points[order].diff(dim=0).any(1)
    return points[first]


def find_walls(draws: Draws) -> Walls | None:
    """Find walls at either end of each column and in the most skewed direction, or return None."""
    count = min(int(draws.effective) + 1, MOST_DRAWS, len(draws))
    sample = _distinct(draws.resampled(count).points)
    identity = linalg.eye_like(sample.new_empty(draws.dim, draws.dim))
    normals = [sign * identity[:, _abrupt(sign * sample)] for sign in (1, -1)]
    if 1 < draws.dim <= FACET_DIMENSIONS:
        normal = _facet(sample[:: max(1, len(sample) // FACET_DRAWS)])
        if normal is not None and _abrupt(sample @ normal[:, None]):
            heights = (sample - sample.mean(0)) @ torch.cat([normal[:, None], *normals], 1)
            if not (torch.cosine_similarity(heights[:, :1], heights[:, 1:], 0) > SAME).any():
                normals.append(normal[:, None])
    joined = torch.cat(normals, 1)
    return Walls(joined, (draws.points @ joined).amax(0)) if joined.shape[1] else None
