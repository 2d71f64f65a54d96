"""Check a prior against the real draws, by a two-sample test on a few test functions.

A prior that has lost a constraint can have every marginal right. The loss shows in a test function
(a *witness*): the new likelihood, one row's part of it, the model's own prior, or the quadratic
that varies least over the draws. The test uses ranks, so a witness's scale does not matter.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics import memory
from flagtorch.numerics.repeatable import median
from flagtorch.verdict.checks import GAP

# The significance level of the Kolmogorov-Smirnov tests, over all test functions together.
CHANCE = 2e-4
LEAST_GAP = 0.07  # a smaller distance does no harm that the other checks miss
SUSPECT = 0.7  # a gap over this share of the limit is tested again with more draws
# With few draws a harmful gap can pass. One so large, and so near the limit, is doubted all the
# same; a sound prior shows it once in some 200 times.
DOUBTED_GAP, NEAR_LIMIT = 0.12, 0.87
LARGEST = 1e37  # in single precision; the distance between two infinities would be NaN


class Fidelity(NamedTuple):
    gap: float
    limit: float

    @property
    def passed(self) -> bool:
        return self.gap <= self.limit

    @property
    def level(self) -> int:
        """Return the level of doubt. A large gap that only just passes is doubtful too."""
        if not self.passed:
            return GAP.level(self.gap)
        return int(self.gap > max(NEAR_LIMIT * self.limit, DOUBTED_GAP))

    @property
    def suspect(self) -> bool:
        return self.gap > SUSPECT * self.limit


def distances(real: Tensor, fitted: Tensor) -> Tensor:
    """Return the two-sample Kolmogorov-Smirnov distance for each column."""
    ordered, order = memory.sorted_rows(torch.cat([real.T, fitted.T], 1))
    gaps = torch.where(order < len(real), len(fitted), -len(real)).cumsum(1).abs()
    last_of_ties = ordered[:, 1:] != ordered[:, :-1]
    return (gaps[:, :-1] * last_of_ties).amax(1) / (len(real) * len(fitted))


def fidelity(real: Tensor, fitted: Tensor, effective: float) -> Fidelity:
    """Return the largest Kolmogorov-Smirnov distance between two samples, and its limit.

    `real` and `fitted` are [draws, test functions], at the real draws and at the prior's.
    `effective` is the real draws' effective size. Distances from the median are compared too, since
    they show a change of spread far better.
    """
    real, fitted = (
        v.reshape(len(v), -1).nan_to_num(-LARGEST).clamp(-LARGEST, LARGEST).float()
        for v in (real, fitted)
    )
    centre = median(torch.cat([real, fitted]))
    real, fitted = (torch.cat([v, (v - centre).abs()], 1) for v in (real, fitted))
    times = math.sqrt(math.log(2 * real.shape[1] / CHANCE) / 2)
    chance = times * (1 / min(effective, len(real)) + 1 / len(fitted)) ** 0.5
    return Fidelity(float(distances(real, fitted).max()), max(LEAST_GAP, chance))
