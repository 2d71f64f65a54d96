"""Choose among draws so that their low moments are those of a better-known, weighted sample.

This is the calibration of survey sampling (Deville and Särndal, 1992), followed by systematic
resampling. A few draws in a hundred are dropped or doubled, and none is moved, so every wall and
every constraint holds as before.

The moments are the means of Hermite polynomials of the whitened columns. Under reweighting, the
noise in each feeds the order below it. So the highest ones are closed wherever chance explains
them: their cumulants are set to zero, as a Gaussian has them.
"""

import math
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random

DRAWS_A_MOMENT, MOST_MOMENTS = 40, 500
MIXED_ORDER, ORDER = 4, 6  # of several columns, and of one
REACH = 4.0  # standard deviations at which a column levels off, so that a heavy tail has moments
CHANCE = 3.0  # standard errors
SLIGHT = 0.25  # a skewness or an excess kurtosis
ROUNDS = 12  # with all moments, and again with the lower ones, to meet those more closely
RIDGE = 1e-6


def _monomials(dim: int, most: int) -> list[tuple[int, ...]]:
    """The columns of each, by order: all of an order if there is room, or else the powers."""
    found: list[tuple[int, ...]] = []
    for order in range(1, ORDER + 1):
        if order <= MIXED_ORDER and math.comb(dim + order, order) <= most:
            found += combinations_with_replacement(range(dim), order)
        else:
            found += [(column,) * order for column in range(dim)]
    return found[:most]


def _hermite(white: Tensor, monomials: list[tuple[int, ...]]) -> Tensor:
    """[monomials, n]"""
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
    """With `powers`, a column keeps its skew, and one power beyond the last that is no chance."""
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
    """Swap rows at random, as a linear tilt asks, whenever that brings the sums nearer to zero."""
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
    """Rows of `points`, in their order, with the moments that `known` has under `weights`.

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
