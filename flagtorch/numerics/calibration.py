"""Choose among draws so that their low moments are those of a better-known, weighted sample.

This is the calibration of survey sampling (Deville and Särndal, 1992), followed by systematic
resampling. A few draws in a hundred are dropped or doubled, and none is moved, so every wall and
every constraint holds as before.
"""

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random

DRAWS_A_MOMENT, MOST_MOMENTS = 40, 600
REACH = 8.0  # standard deviations at which a column levels off, so that a heavy tail has moments
ROUNDS = 4  # each leaves about a third of the noise before it
RIDGE = 1e-6


def _moments(white: Tensor, most: int) -> Tensor:
    """All products of up to three columns, or as many kinds of them as there is room for."""
    z, dim = (white * (1 + (white / REACH).square()).rsqrt()).float(), white.shape[1]
    if linalg.feature_count(dim) + dim > most:
        return torch.cat([z, z.square()], 1) if 2 * dim <= most else z[:, :most]
    quadratic = linalg.quadratic_features(z)[:, 1:]
    if linalg.feature_count(dim) * (dim + 3) // 3 + dim > most / 2:
        return torch.cat([quadratic, z**3], 1)
    ends = [linalg.feature_count(dim - i) - (dim - i) - 1 for i in range(dim)]
    cubic = [z[:, i, None] * quadratic[:, -end:] for i, end in enumerate(ends)]
    return torch.cat([quadratic, *cubic, z**4], 1)


def calibrated(points: Tensor, known: Tensor, weights: Tensor, rng: Random) -> Tensor:
    """Rows of `points`, in their order, with the moments that `known` has under `weights`."""
    mean, covariance = linalg.moments(known, weights)
    factor, most = linalg.cholesky(covariance), min(len(points) // DRAWS_A_MOMENT, MOST_MOMENTS)
    own, wanted = (_moments(linalg.whiten(side, mean, factor), most) for side in (points, known))
    own -= weights.float() @ wanted
    gram = (own.T @ own).double() / len(own)
    gram = linalg.cholesky(gram + RIDGE * linalg.eye_like(gram))
    counts = points.new_ones(len(points))
    index = torch.arange(len(points), device=points.device)
    for _ in range(ROUNDS):
        excess = (counts.float() @ own).double() / len(own)
        shares = counts * (1 - own @ excess[:, None].cholesky_solve(gram)[:, 0].float()).clamp(
            min=0
        )
        index = rng.resample(shares, len(points))
        counts = torch.bincount(index, minlength=len(points)).double()
    return index
