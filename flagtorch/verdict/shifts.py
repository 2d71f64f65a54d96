"""How far weights move a posterior's draws, in its standard deviations."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics import linalg, memory

W1_OF_SCALE = 0.8  # E|z|: the W1 by which a unit change of scale moves a standard normal
# What the shift of one parameter among many counts for, and that of a quantity or a direction.
OF_PARAMETER, OF_QUANTITY = 1 / 3, 1 / 2
RADIUS_DRAWS = 3  # the draws needed for each parameter, for a covariance that can be inverted
RADIUS_REACH = 20  # deviations of a chi-square; further out, one draw would set the spread
EVEN_WEIGHTS = 0.7  # the standard deviation of log weights that most draws still count under
OUTLIERS = 0.005  # the share of log weights that is clipped at each end
FAR = 50.0  # stands for an infinite log weight
MOST_SHIFT = 10.0  # halves with a singular covariance would give any figure
MOST_NOISE = 0.002  # a variance; weights that are noisier than this have moved the draws far


class Shift(NamedTuple):
    typical: float  # the mean over the parameters
    # The largest of `typical`, the squared Mahalanobis distance's shift, and what the worst
    # parameter's and the worst quantity's count for.
    worst: float


def two_valued(values: Tensor) -> Tensor:
    """Return a mask of the columns that are events, or constants."""
    return ((values == values.amin(0)) | (values == values.amax(0))).all(0)


def normal_scores(values: Tensor) -> Tensor:
    """Replace each column by the normal scores of its ranks, so that its tails do not matter."""
    if not values.shape[1]:
        return values
    ordered, order = memory.sorted_rows(values.T)
    twice = torch.searchsorted(ordered, ordered) + torch.searchsorted(ordered, ordered, right=True)
    scores = torch.special.ndtri(twice.to(values) / (2 * len(values)))
    return torch.empty_like(scores).scatter_(1, order, scores).T


def standardised(values: Tensor) -> Tensor:
    centred = values - values.mean(0)
    return centred / centred.square().mean(0).sqrt().clamp(min=linalg.TINY)


class Points:
    """Posterior draws, standardised, beside each one's squared Mahalanobis distance.

    The distance stands for the pooled log likelihood, in which small errors of many parameters add
    up. After it come any `quantities`, [draws, elements].
    """

    def __init__(self, points: Tensor, quantities: Tensor | None = None) -> None:
        mean, covariance = linalg.moments(points)
        radius, self.dim = points.new_zeros(len(points)), points.shape[1]
        if len(points) > RADIUS_DRAWS * self.dim:
            radius = linalg.squared_norm(linalg.whiten(points, mean, linalg.cholesky(covariance)))
            radius.clamp_(max=self.dim + RADIUS_REACH * math.sqrt(2 * self.dim))
        scores = points[:, :0] if quantities is None else normal_scores(quantities)
        self.values = standardised(torch.cat([points, radius[:, None], scores], 1))
        self.squares = self.values.square()
        self.spread = ~two_valued(self.values)  # an event's distance is that of its mean

    def summary(self, shifts: Tensor) -> Shift:
        """Sum up a shift for each column."""
        own, others = (figures := shifts.tolist())[: self.dim], figures[self.dim :]
        typical, worst = sum(own) / self.dim, max(own)
        derived = OF_QUANTITY * max(others[1:], default=0.0)
        return Shift(typical, max(typical, OF_PARAMETER * worst, others[0], derived))

    def following(self, witnesses: Tensor, shifts: Tensor) -> Tensor:
        """Return each column's largest shift, by its regression on a witness that shifts so far."""
        correlations = self.values.T @ standardised(normal_scores(witnesses)) / len(witnesses)
        return (correlations.abs() * shifts.clamp(max=MOST_SHIFT)).amax(1)

    def shift(self, log_weights: Sequence[Tensor], linear: bool = False) -> Shift:
        return self.summary(self.shifts(log_weights, linear))

    def shifts(self, log_weights: Sequence[Tensor], linear: bool = False) -> Tensor:
        """Approximate the 1-Wasserstein distance by which the reweightings move each column.

        It comes from the changes in mean and standard deviation, less the weights' own noise. In
        many dimensions the weights would fall on a few draws, though no parameter moves far. So
        `linear` raises them to a power below one, and divides the shift by that power.
        """
        if not log_weights:
            return torch.zeros_like(self.values[0])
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
        deviation = deviation.where(self.spread, 1.0)
        squares = mean.square() + (W1_OF_SCALE * (deviation - 1)).square()
        noise = (weights - 1 / len(self.values)).square().sum(1, keepdim=True).clamp(max=MOST_NOISE)
        squares = ((squares - noise) / power**2).nan_to_num(1.0).mean(0)
        return squares.clamp(0, MOST_SHIFT**2).sqrt()
