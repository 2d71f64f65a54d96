"""Decide which real rows a learned row lies nearer to than chance explains.

Let d1 and dk be a point's distances to its nearest and k-th nearest real rows. If the point owes
nothing to those rows, (d1 / dk)^m has a Beta(1, k - 1) distribution, where m is the rows' intrinsic
dimension. Each real row is such a point for the others, which gives m (Levina and Bickel, 2004).
"""

import math

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random

NEIGHBOUR = 3  # k
LEAST_ROWS = 32  # fewer have no neighbours to speak of, and get made-up ones
MOST_PROBES = 2000  # real rows that give the dimension
COARSE = 0.5  # standard deviations between a column's values, as in a dummy variable
MISTAKEN = 0.05  # the expected share of the exposed rows that are so by chance
FALSE_ALARM = 0.002  # the chance of finding so many among rows that the draws never saw


def chances(real: Tensor, learned: Tensor, rng: Random) -> Tensor:
    """Return for each real row the chance that an unused one lies as near to a learned row.

    Both are [rows, features]. Coarse features can match by luck, so there is a test without them.
    Another takes only the fine ones that repeat, as a person's covariates do over several visits.
    """
    deviation, mean = torch.std_mean(real, 0, correction=0)
    if not (varies := real.amax(0) > real.amin(0)).any() or not len(learned):
        return real.new_ones(len(real))
    real, learned = (((rows - mean) / deviation)[:, varies] for rows in (real, learned))
    gaps = real.sort(0).values.diff(dim=0)
    steps = gaps.masked_fill(gaps == 0, math.inf).amin(0) * (gaps == 0).any(0)
    fine = steps < COARSE
    views = torch.stack([steps < math.inf, fine, fine & (steps > 0)]).unique(dim=0)
    found = [_chances(real[:, v], learned[:, v], steps[v], rng) for v in views if v.any()]
    return (len(found) * torch.stack(found).amin(0)).clamp(max=1)


def _nearest(points: Tensor, rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the distances to each point's nearest rows, and the number of the very nearest."""

    def chunk(part: Tensor) -> Tensor:
        distances, index = torch.cdist(part, rows).topk(count, largest=False)
        return torch.cat([distances, index[:, :1]], 1)

    found = linalg.map_rows(chunk, points, len(rows))
    return found[:, :-1], found[:, -1].long()


def _chances(real: Tensor, learned: Tensor, steps: Tensor, rng: Random) -> Tensor:
    """No distance counts as less than the error of rounding to the features' `steps`.

    Equal rows are one point, at which an unused row would lie as often as the others do.
    """
    rows, place, copies = real.unique(dim=0, return_inverse=True, return_counts=True)
    rows = torch.cat([rows, rng.normal(max(LEAST_ROWS - len(rows), 0), rows.shape[1])])
    rounding = float(steps.square().sum() / 12) ** 0.5 + linalg.TINY
    probes = rows[rng.permutation(len(rows))[:MOST_PROBES]]
    own = _nearest(probes, rows, NEIGHBOUR + 1)[0][:, 1:].clamp(min=rounding)
    ratios = (own[:, -1:] / own[:, :-1]).log()
    dimension = min(1 / max(float(ratios.mean()), linalg.TINY), rows.shape[1])
    distances, index = _nearest(learned, rows, NEIGHBOUR)
    first, last = distances.clamp(min=rounding)[:, [0, -1]].T
    each = 1 - (1 - (first / last) ** dimension) ** (NEIGHBOUR - 1)
    least = rows.new_ones(len(rows)).scatter_reduce(0, index, each, "amin")
    found = (least * len(learned) / len(rows)).where(least < 1, 1.0)[place]
    return found.maximum((copies[place] - 1) / len(real))


def beyond_chance(chances: Tensor) -> Tensor:
    """Mark the least chances by Benjamini and Hochberg's rule, if luck seldom gives so many."""
    ordered = chances.sort().values
    expected, count = len(chances) * ordered, torch.ones_like(ordered).cumsum(0)
    # The incomplete gamma function is a Poisson variable's chance of reaching `count`.
    holds = (expected <= MISTAKEN * count) & (torch.special.gammainc(count, expected) < FALSE_ALARM)
    return chances <= ordered.where(holds, -1.0).max()
