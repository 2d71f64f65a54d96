"""How far weights move a posterior's draws, in its standard deviations."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics import linalg

W1_OF_SCALE = 0.8  # E|z|: the W1 by which a unit change of scale moves a standard normal
WORST_PARAMETER = 3  # one badly moved parameter among many still counts, divided by this
RADIUS_DRAWS = 3  # the draws needed for each parameter, for a covariance that can be inverted
RADIUS_REACH = 20  # deviations of a chi-square; further out, one draw would set the spread
EVEN_WEIGHTS = 0.7  # the standard deviation of log weights that most draws still count under
OUTLIERS = 0.005  # the share of log weights that is clipped at each end
FAR = 50.0  # stands for an infinite log weight
MOST_SHIFT = 10.0  # halves with a singular covariance would give any figure
MOST_NOISE = 0.002  # a variance; weights that are noisier than this have moved the draws far


class Shift(NamedTuple):
    typical: float  # the mean over the parameters
    # The largest of `typical`, the worst parameter's shift over `WORST_PARAMETER`, and the shift
    # of the squared Mahalanobis distance.
    worst: float


class Points:
    """Posterior draws, standardised, beside each one's squared Mahalanobis distance.

    The distance stands for the pooled log likelihood, in which small errors of many parameters add
    up.
    """

    def __init__(self, points: Tensor) -> None:
        mean, covariance = linalg.moments(points)
        radius = points.new_zeros(len(points))
        if len(points) > RADIUS_DRAWS * points.shape[1]:
            radius = linalg.squared_norm(linalg.whiten(points, mean, linalg.cholesky(covariance)))
            radius.clamp_(max=len(mean) + RADIUS_REACH * math.sqrt(2 * len(mean)))
        centred = torch.cat([points - mean, (radius - radius.mean())[:, None]], 1)
        self.values = centred / centred.square().mean(0).sqrt().clamp(min=linalg.TINY)
        self.squares = self.values.square()

    def shift(self, log_weights: Sequence[Tensor], linear: bool = False) -> Shift:
        """Approximate the 1-Wasserstein distance by which the reweightings move the draws.

        It comes from the changes in mean and standard deviation, less the weights' own noise. In
        many dimensions the weights would fall on a few draws, though no parameter moves far. So
        `linear` raises them to a power below one, and divides the shift by that power.
        """
        if not log_weights:
            return Shift(0.0, 0.0)
        logs = torch.stack(list(log_weights))
        power = torch.ones_like(logs[:, :1])
        if linear:
            logs = logs.nan_to_num(0.0, FAR, -FAR)
            low, high = logs.quantile(logs.new_tensor([OUTLIERS, 1 - OUTLIERS]), 1, keepdim=True)
            logs = logs.clamp(low, high)
            power = (EVEN_WEIGHTS / logs.std(1, keepdim=True)).clamp(max=1)
        weights = (logs * power).softmax(1)
        mean = weights @ self.values
        deviation = (weights @ self.squares - mean.square()).clamp(min=0).sqrt()
        deviation = deviation.where(self.squares.any(0), 1.0)
        squares = mean.square() + (W1_OF_SCALE * (deviation - 1)).square()
        noise = (weights - 1 / len(self.values)).square().sum(1, keepdim=True).clamp(max=MOST_NOISE)
        squares = ((squares - noise) / power**2).nan_to_num(1.0).mean(0)
        shifts = squares.clamp(0, MOST_SHIFT**2).sqrt()
        typical, worst = float(shifts[:-1].mean()), float(shifts[:-1].max())
        return Shift(typical, max(typical, worst / WORST_PARAMETER, float(shifts[-1])))
