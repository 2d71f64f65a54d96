"""A surrogate of a log likelihood, fitted to its values at some points.

A point's *depth* is the highest log likelihood less its own. The *bulk* is the points of small
depth, where a normal density would have its mass.

A Gaussian process models sqrt(depth + c), and c is learned: a large c leaves a polynomial as it is,
and a small one flattens steep tails. Values far below the bulk count as noisy, so that the fit need
only keep them low, as in Li, Clarté and Acerbi, "Fast Post-Process Bayesian Inference with Sparse
Variational Bayesian Monte Carlo" (2023).
"""

import math
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.gaussian_process import GaussianProcess, Hyperparameters
from flagtorch.numerics.random import Random

if TYPE_CHECKING:
    from flagtorch.numerics.boundary import Boundary

BULK_POINTS, BULK_POINTS_A_DIMENSION = 10, 3  # the bulk has at least 10 + 3 d points
DEEPEST = 1e4  # times the bulk's depth; greater depths are clipped to this
# The scale and the exponent of the noise below the bulk, in units of the bulk's depth.
FLANK_NOISE, FLANK_POWER = 0.03, 1.3
LEAST_OFFSET, OFFSET_PACE, MOST_LOG_OFFSET = 0.3, 3.0, 14.0  # these set c, in the same units
# The marginal likelihood has two modes: short length scales with a small c, and long ones with a
# large c. A search starts in each. The numbers are `Hyperparameters.logs`.
STARTS = ((2.0, 2.0, -4.0, 0.0), (12.0, 2.0, -4.0, 4.0))
# The hyperparameters are learned from a third of the points, within these limits.
LEAST_LEARNING_POINTS, MOST_LEARNING_POINTS = 200, 800
POINTS_A_TERM = 1.5  # the fewest of those points for each term of a quadratic
FRESH_STEPS, WARM_STEPS = 25, 12  # of the optimiser: from `STARTS`, and from the last round's fit
FAR_HOTTER = 4  # if the inverse temperature grows by more than this factor, searches start afresh
FAR_WORSE = 3  # a ratio of errors at which a search is given up, once the bulk is found
CHECKED_POINTS, WALL_POINTS = 200, 2000
DEVIATIONS = 3  # the surrogate is lowered by so many of its standard deviations, less a tolerance
# The tolerance is a high quantile of that amount over the bulk, times a factor.
TOLERATED_QUANTILE, TOLERANCE_FACTOR = 0.99, 4.0
BOLD = 6.0  # times the bulk's depth; added to the tolerance while exploring
# The standard deviation is conditioned on a fifth of the points, within these limits.
LEAST_PIVOTS, MOST_PIVOTS = 128, 512
RUNNERS_UP = 10  # the highest values, whose spread says how much higher the peak may be
SHRINKAGE = 0.1  # of the bulk's covariance to its diagonal, with as many points as dimensions


class Emulator:
    """A Gaussian process for the finite values, and a classifier for where they are not finite."""

    def __init__(
        self,
        points: Tensor,
        values: Tensor,
        before: "Emulator | None",
        rng: Random,
        last: bool = False,
    ):
        alive, dim = values.isfinite(), points.shape[1]
        live, self.top = points[alive], values[alive].max()
        self.bulk = dim / 2 + 2 * math.sqrt(dim) + 2  # a normal density's mass is within this depth
        depth = self.top - values[alive]
        least = min(BULK_POINTS + BULK_POINTS_A_DIMENSION * dim, len(depth))
        edge = max(float(depth.sort().values[least - 1]), self.bulk)
        # The inverse temperature at which enough of the best points lie in the bulk.
        self.heat: float = self.bulk / edge
        near = (depth <= edge).nonzero()[:, 0]
        self.centre, covariance = linalg.moments(live[near])
        shrinkage = SHRINKAGE * dim / (dim + len(near))
        self.factor = linalg.cholesky(covariance.lerp(covariance.diag().diag(), shrinkage))
        depth = (self.heat * depth).clamp(max=DEEPEST * self.bulk)
        warm = before is not None and self.heat <= FAR_HOTTER * before.heat
        starts = (
            before.searches if before and warm else [Hyperparameters(None, logs) for logs in STARTS]
        )
        self.steps = WARM_STEPS if warm else FRESH_STEPS
        if before and last and self.heat == before.heat:  # keep what the last round has tested
            starts, self.steps = [before.process.settings], 0
            self.centre, self.factor = before.centre, before.factor
        checked = near[rng.permutation(len(near))[:CHECKED_POINTS]]
        # The shallower a point, the likelier it is to be learned from.
        order = (rng.uniform(len(depth)).log() * (1 + depth / self.bulk)).argsort(descending=True)
        fits = [self._fit(start, live, depth, order, checked) for start in starts]
        # The error is the root mean square of the leave-one-out residuals in the bulk.
        self.error, process = min(fits, key=lambda fit: fit[0])
        self.process: GaussianProcess = process
        limit = FAR_WORSE * self.error if warm and self.heat == 1 else math.inf
        self.searches: list[Hyperparameters] = [
            fit.settings for error, fit in fits if error <= limit
        ]
        self.deviation = self.process.deviation_bound(
            min(max(len(live) // 5, LEAST_PIVOTS), MOST_PIVOTS)
        )
        usual = self.deviation(live[near]).quantile(TOLERATED_QUANTILE)
        self.tolerance = max(DEVIATIONS * TOLERANCE_FACTOR * float(usual), 1.0)
        self.headroom = 1 + 2 * float(depth.sort().values[min(RUNNERS_UP, least) - 1])
        self.wall = self._find_wall(points, alive, rng)
        # The share of the bulk that the classifier wrongly excludes.
        self.walled_off = float(self.walled(live[near]).double().mean())

    def _fit(
        self, start: Hyperparameters, points: Tensor, depth: Tensor, order: Tensor, checked: Tensor
    ) -> tuple[float, GaussianProcess]:
        process = GaussianProcess(self.centre, self.factor, start)
        for_quadratic = int(POINTS_A_TERM * linalg.feature_count(points.shape[1]))
        count = min(
            max(len(points) // 3, for_quadratic, LEAST_LEARNING_POINTS), MOST_LEARNING_POINTS
        )
        some = order[:count]
        process.learn(points[some], partial(self._warped, depth[some]), self.steps)
        process.condition(points, partial(self._warped, depth))
        slope = (1 + depth[checked] / self._offset(process.logs[3])).sqrt() / self.heat
        error = (process.left_out(checked) * slope).square().mean().sqrt()
        return float(error.nan_to_num(math.inf)), process

    def _offset(self, learned: Tensor) -> Tensor:
        return self.bulk * (LEAST_OFFSET + (OFFSET_PACE * learned).clamp(max=MOST_LOG_OFFSET).exp())

    def _warped(self, depth: Tensor, learned: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the transformed depths, their noise variances, and the mean log Jacobian.

        The square root is scaled to have slope 1 at depth 0, and to be 0 near the edge of the bulk.
        """
        root = (1 + depth / self._offset(learned)).sqrt()
        excess = (depth / self.bulk - 1).clamp(min=0)
        noise = (FLANK_NOISE * self.bulk * excess**FLANK_POWER / root).square()
        return 2 * depth / (1 + root) - self.bulk, noise, -root.log().mean()

    def _find_wall(self, points: Tensor, alive: Tensor, rng: Random) -> "Boundary | None":
        if alive.all():
            return None
        from flagtorch.numerics.boundary import find_boundary  # scikit-learn loads slowly

        some = rng.permutation(len(points))[:WALL_POINTS]
        return find_boundary(linalg.whiten(points[some], self.centre, self.factor), ~alive[some])

    def walled(self, points: Tensor, exploring: bool = False) -> Tensor:
        if self.wall is None:
            return points.new_zeros(len(points), dtype=torch.bool)
        return self.wall(linalg.whiten(points, self.centre, self.factor)) > exploring

    def caution(self, points: Tensor, exploring: bool = False) -> Tensor:
        """Return the penalty for uncertainty, which removes spurious peaks far from the points."""
        tolerance = self.tolerance + exploring * BOLD * self.bulk
        return (DEVIATIONS * self.deviation(points) - tolerance).clamp(min=0) / self.heat

    def smooth(self, points: Tensor, exploring: bool = False) -> Tensor:
        """Evaluate the surrogate without its boundary.

        It is bounded a little above the highest value that was observed.
        """
        offset = self._offset(self.process.logs[3])
        warped = (self.process(points) + self.bulk).clamp(min=-2 * offset)
        # A value above the headroom is a fault of the fit, so it is reflected downwards.
        depth = (warped + warped.square() / (4 * offset) + self.headroom).abs() - self.headroom
        return self.top - depth / self.heat - self.caution(points, exploring)

    def __call__(self, points: Tensor, exploring: bool = False) -> Tensor:
        """Evaluate the surrogate, which is minus infinity beyond its boundary.

        With `exploring`, uncertainty is penalised less, and the boundary lies a little further out.
        """
        return self.smooth(points, exploring).masked_fill(self.walled(points, exploring), -math.inf)
