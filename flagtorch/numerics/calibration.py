"""Resample draws so that their low moments match those of a more precise, weighted sample.

This is the calibration of survey sampling (Deville and Särndal, 1992), followed by systematic
resampling. A few draws in a hundred are dropped or doubled, and none is moved, so every truncation
and every constraint holds as before.

The moments are the means of Hermite polynomials of the whitened columns. Under reweighting, the
noise in each passes into the order below it. So the highest ones get a moment closure wherever
chance explains them: their cumulants are set to zero, as for a Gaussian.
"""

import math
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random

DRAWS_A_MOMENT, MOST_MOMENTS = 40, 500
MIXED_ORDER, ORDER = 4, 6  # the highest orders of mixed moments, and of one column's
REACH = 4.0  # standard deviations at which a column is clipped, so that a heavy tail has moments
CHANCE = 3.0  # standard errors within which a moment is put down to chance
SLIGHT = 0.25  # a skewness or an excess kurtosis below this counts as normal
ROUNDS = 12  # of swaps: with all moments, and again with the lower ones, to match those closely
RIDGE = 1e-6


def _monomials(dim: int, most: int) -> list[tuple[int, ...]]:
    """List at most `most` monomials by increasing order, each as a tuple of its columns.

    An order has all of its monomials if there is room, and otherwise only single columns' powers.
    """
    found: list[tuple[int, ...]] = []
    for order in range(1, ORDER + 1):
        if order <= MIXED_ORDER and math.comb(dim + order, order) <= most:
            found += combinations_with_replacement(range(dim), order)
        else:
            found += [(column,) * order for column in range(dim)]
    return found[:most]


def _hermite(white: Tensor, monomials: list[tuple[int, ...]]) -> Tensor:
    """Evaluate each monomial's Hermite polynomial at each point, as [monomials, n]."""
    z = white.T.clamp(-REACH, REACH).float().contiguous()
    values = z.new_empty(len(monomials), len(white))
    known: dict[tuple[int, ...], Tensor] = {(): torch.ones_like(z[0])}
    for row, monomial in zip(values, monomials, strict=True):
        *lower, last = monomial
        known[monomial] = torch.mul(z[last], known[tuple(lower)], out=row)
        if repeats := lower.count(last):
            row.sub_(known[tuple(lower[:-1])], alpha=repeats)
    return values


def nearly_normal(points: Tensor) -> bool:
    """Whether every column's skewness and excess kurtosis are slight."""
    z = ((points - points.mean(0)) / points.std(0)).float()
    square = z * z
    return bool(torch.cat([(square * z).mean(0), square.square().mean(0) - 3]).abs().max() < SLIGHT)


def _closed(
    moments: Tensor, chance: list[bool], monomials: list[tuple[int, ...]], powers: bool
) -> Tensor:
    """Return the moments after closure. `chance` marks those that noise could explain.

    Mixed moments of the highest order are set to zero if they are marked. With `powers`, a column
    keeps its own moments up to one order above the last unmarked one, and at least its skewness.
    Its higher cumulants are set to zero.
    """
    top = max([3, *(len(m) for m in monomials if m[0] != m[-1])])
    last = {m[0]: len(m) for m, c in zip(monomials, chance, strict=True) if m[0] == m[-1] and not c}
    closed = moments.clone()
    for row, monomial in enumerate(monomials):
        order, column = len(monomial), monomial[0]
        if column != monomial[-1]:
            if order == top and chance[row]:
                closed[row] = 0
        elif powers and order > max(last.get(column, 0) + 1, 3):
            closed[row] = 10 * moments[monomials.index(monomial[:3])] ** 2 if order == 6 else 0
    return closed


def _inverse(gram: Tensor) -> Tensor:
    return linalg.cholesky(gram + RIDGE * linalg.eye_like(gram)).cholesky_inverse()


def _balanced(counts: Tensor, moments: Tensor, inverse: Tensor, rng: Random) -> Tensor:
    """Adjust each draw's count of copies so that `moments @ counts` approaches zero.

    Each round adds and drops draws at random, at the rates of a linear calibration. It is kept only
    if it reduces the Mahalanobis norm of those sums.
    """
    excess = moments @ counts
    for _ in range(ROUNDS):
        change = -counts * (excess @ inverse @ moments / len(counts)).clamp(max=1)
        more, fewer = change.clamp(min=0).double(), (-change).clamp(min=0).double()
        if not (swaps := int(min(more.sum(), fewer.sum()).nan_to_num(0.0))):
            break
        rows = torch.cat([rng.resample(more, swaps), rng.resample(fewer, swaps)])
        signs = counts.new_tensor([1, -1]).repeat_interleave(swaps)
        after = excess + moments[:, rows] @ signs
        if after @ inverse @ after < excess @ inverse @ excess:
            counts, excess = counts.index_add(0, rows, signs), after
    return counts


def calibrated(
    points: Tensor, known: Tensor, weights: Tensor, rng: Random, close_powers: bool = False
) -> Tensor:
    """Return ascending row indices that give `points` the moments of `known` under `weights`.

    `close_powers` closes each column's own moments too, which suits nearly normal columns only.
    """
    count, (mean, covariance) = len(points), linalg.moments(known, weights)
    monomials = _monomials(len(mean), min(count // DRAWS_A_MOMENT, MOST_MOMENTS))
    factor = linalg.cholesky(covariance)
    own, other = (_hermite(linalg.whiten(x, mean, factor), monomials) for x in (points, known))
    wanted = other @ weights.float()
    own -= wanted[:, None]
    gram = (own @ own.T).double() / count
    chance = wanted.square() * _inverse(gram).diag() * count < CHANCE**2
    own += (wanted - _closed(wanted, chance.tolist(), monomials, close_powers))[:, None]
    counts = own.new_ones(count)
    for size in (sum(len(m) <= order for m in monomials) for order in (ORDER, 3, 2)):
        counts = _balanced(counts, own[:size], _inverse(gram[:size, :size]).float(), rng)
    return torch.repeat_interleave(counts.long())
