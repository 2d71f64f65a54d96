"""Compare a fit's draws with real ones, by the means and spreads of many test functions."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics.repeatable import median

SQUASH = 3.0  # deviations, beyond which a value counts for little more
DEVIATION_OF_MEDIAN = 1.48  # a normal's standard deviation over its median absolute one
W1_OF_SQUARE = 0.6  # by which a normal moves, when the mean of its square moves by one deviation
SPARE_ERRORS = 1.0  # beyond the largest that noise gives among so many functions


class Gap(NamedTuple):
    """Both are in the real draws' standard deviations."""

    typical: float  # the root mean square of the shifts, with their noise
    worst: float  # the largest, less what noise explains


def deviation(values: Tensor) -> Tensor:
    """Estimate a standard deviation along the first axis, in a way that a few outliers leave be."""
    return DEVIATION_OF_MEDIAN * median((values - median(values)).abs())


def gap(real: Tensor, effective: float, chains: Tensor) -> Gap:
    """Compare [draws, functions], worth `effective` draws, with [chains, draws, functions]."""
    real, chains = (values.float().nan_to_num(0.0) for values in (real, chains))
    centre, scale = median(real), SQUASH * deviation(real)
    if not (varies := scale > 0).any():
        return Gap(0.0, 0.0)
    real, chains = (((v - centre) / scale)[..., varies].tanh() for v in (real, chains))
    shifts, errors = [], []
    for power, weight in ((1, 1.0), (2, W1_OF_SQUARE)):
        spread, mean = torch.std_mean(real**power, 0)
        means = ((chains**power).mean(1) - mean) / spread
        shifts.append(weight * means.mean(0).abs())
        errors.append(weight * (means.var(0) / len(means) + 1 / effective).sqrt())
    shift, error = torch.cat(shifts).nan_to_num(0.0), torch.cat(errors).nan_to_num(0.0)
    excess = shift - (math.sqrt(2 * math.log(len(shift))) + SPARE_ERRORS) * error
    return Gap(float(shift.square().mean().sqrt()), max(float(excess.max()), 0.0))
