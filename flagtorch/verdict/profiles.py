"""Compare a posterior with the real draws of a prior, along one function at a time.

Such a function is a *witness*. Where few draws lie as far out as the posterior, the fit's slope is
a guess. Where the fit expects draws that are not there, it is wrong.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics import linalg, memory
from flagtorch.numerics.sample import Sample

# The posterior's quantiles that bound the bins, and the mean normal score within each bin.
LEVELS = (0.001, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.999)
SCORES = (-2.37, -1.59, -0.86, -0.26, 0.26, 0.86, 1.59, 2.37)
MIDDLE, NORMAL_80 = len(LEVELS) // 2, 2.563  # standard deviations from the 10% to the 90% quantile
# The normal scores at which all the draws are binned, and the subsample that places those edges.
GRID, GRID_DRAWS = tuple(step / 2 for step in range(-6, 7)), 2048
# The deviance that a sound fit exceeds once in some 100 times, and its rise for more witnesses.
DEVIANCE, DEVIANCE_A_LOG = 10.0, 1.5
RAMP = 4.0  # a correction begins to count so far below that
PRIOR_COUNT = 2.0  # draws that are added to each bin at the fit's own rate, to steady its ratio
GUESS = 0.35  # the unseen error of a fit's slope, as a share of it, where the draws end


@dataclass(frozen=True, kw_only=True)
class Profiles:
    """Each tensor has an entry for each witness. Shifts are in posterior standard deviations."""

    beyond: Tensor  # effective draws further out than the posterior's median
    distance: Tensor  # of that median from the draws' own, as a normal score
    guess: Tensor  # the shift that an unseen error of the fit's slope may cause
    # Each has two rows: for a test near the posterior, and for a smooth test of all the draws.
    deviance: Tensor  # of the real draws from the fit's, on one degree of freedom
    correction: Tensor  # the shift on giving the fit the real draws' density

    @classmethod
    def of(
        cls,
        real: Sample,
        among: float,
        fitted: Sample,
        posterior: Tensor,
        allowance: Tensor | float = 0.0,
    ) -> "Profiles":
        """Compare values, [draws, witnesses], at the real draws, the fit's and the posterior's.

        `real` may be a subsample, of draws that are worth `among` independent ones.

        A posterior that is narrow in many directions lies far out in one of them, wherever it lies.
        So many of the draws' standard deviations as `allowance` are not counted as distance.
        """
        values = real.points
        edges = _quantiles(
            posterior, torch.ones_like(posterior[:, 0]), posterior.new_tensor(LEVELS)
        )
        step, levels = (
            max(1, len(values) // GRID_DRAWS),
            torch.special.ndtr(values.new_tensor(GRID)),
        )
        grid = _quantiles(values[::step], real.weights[::step], levels)
        low, centre, high = (grid[GRID.index(score)] for score in (-1, 0, 1))
        side = torch.where(edges[MIDDLE] < centre, -1.0, 1.0)
        gap = ((edges[MIDDLE] - centre).abs() - allowance * (high - low) / 2).clamp(min=0)
        outwards = (values - centre).mul_(side)
        beyond = real.weights @ (outwards >= gap).to(values) * real.effective
        reach = torch.minimum(gap, outwards.amax(0)).clamp(min=linalg.TINY)
        score = -torch.special.ndtri(((beyond + 0.5) / (real.effective + 1)).clamp(max=0.5))
        distance = (score * gap / reach).nan_to_num(0.0)
        if among > real.effective:
            beyond = among * (beyond / real.effective).where(
                beyond > 0, torch.special.ndtr(-distance)
            )
        width = (edges[MIDDLE + 2] - edges[MIDDLE - 2]) / NORMAL_80
        narrowing = (width * score / reach).nan_to_num(1.0).clamp(max=1)
        seen, made = (_counts(sample, edges)[:, 1:-1] for sample in (real, fitted))
        expected = (made * seen.sum(1, keepdim=True) / made.sum(1, keepdim=True)).nan_to_num(0.0)
        near = _deviance(seen, made), (seen + PRIOR_COUNT) / (expected + PRIOR_COUNT)
        smooth = _smooth_test(_counts(real, grid), _counts(fitted, grid), _scores(grid, edges))
        return cls(
            beyond=beyond,
            distance=distance,
            guess=GUESS * narrowing * distance / (1 + beyond).sqrt(),
            deviance=torch.stack([near[0], smooth[0]]),
            correction=torch.stack([_correction(near[1]), _correction(smooth[1])]),
        )

    @classmethod
    def joined(cls, parts: list["Profiles"]) -> "Profiles":
        return cls(
            **{name: torch.cat([vars(p)[name] for p in parts], -1) for name in vars(parts[0])}
        )

    @property
    def miss(self) -> Tensor:
        """Return the larger correction, as far as its deviance is beyond chance."""
        critical = DEVIANCE + DEVIANCE_A_LOG * math.log(len(self.beyond))
        return (self.correction * (1 + (self.deviance - critical) / RAMP).clamp(0, 1)).amax(0)


def _quantiles(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """Return [levels, witnesses]. Unlike `linalg.quantiles`, it sorts all the columns at once."""
    ordered, order = memory.sorted_rows(values.T)
    sums = weights[order].cumsum(1)
    index = torch.searchsorted(sums, levels * sums[:, -1:]).clamp(max=len(values) - 1)
    return ordered.gather(1, index).T


def _counts(sample: Sample, edges: Tensor) -> Tensor:
    """Return the effective draws in each bin, [witnesses, bins], with an open one at each end."""
    place = torch.searchsorted(edges.T.contiguous(), sample.points.T.contiguous())
    counts = edges.new_zeros(len(place), len(edges) + 1)
    return counts.scatter_add_(1, place, sample.weights.expand_as(place)) * sample.effective


def _deviance(seen: Tensor, made: Tensor) -> Tensor:
    """Return the largest G statistic of the two histograms, each cut in two at the same edge.

    A constant factor between them does not count, since it moves no posterior.
    """
    sums = torch.stack([seen, made]).cumsum(2)
    table = torch.stack([sums[..., :-1], sums[..., -1:] - sums[..., :-1]]).clamp(min=0)
    expected = table.sum(0, keepdim=True) * table.sum(1, keepdim=True) / table.sum((0, 1))
    return 2 * torch.xlogy(table, table / expected).nan_to_num(0.0, 0.0).sum((0, 1)).amax(1)


def _scores(grid: Tensor, edges: Tensor) -> Tensor:
    """Return the draws' normal score at the middle of each of the posterior's bins."""
    grid, middles = grid.T.contiguous(), ((edges[1:] + edges[:-1]) / 2).T.contiguous()
    above = torch.searchsorted(grid, middles).clamp(1, len(GRID) - 1)
    low, high = grid.gather(1, above - 1), grid.gather(1, above)
    share = ((middles - low) / (high - low)).nan_to_num(0.5).clamp(0, 1)
    scores = grid.new_tensor(GRID)
    return scores[above - 1].lerp(scores[above], share)


def _hermite(scores: Tensor) -> Tensor:
    """Return the orthonormal polynomials for a change of mean, of spread and of skewness."""
    return torch.stack([scores, (scores**2 - 1) / 2**0.5, (scores**3 - 3 * scores) / 6**0.5])


def _smooth_test(seen: Tensor, made: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """Run Neyman's smooth test on two histograms. It sees a skew long before a tail's count does.

    Return its largest component, and the ratio of the densities at `scores` that it implies.
    """
    sizes = seen.sum(1, keepdim=True), made.sum(1, keepdim=True)
    pooled = (seen + made) / (sizes[0] + sizes[1])
    terms = _hermite(torch.special.ndtri(pooled.cumsum(1) - pooled / 2).nan_to_num(0.0, 0.0, 0.0))
    changes = (terms * (seen / sizes[0] - made / sizes[1])).sum(2, keepdim=True).nan_to_num(0.0)
    deviance, largest = (changes.square() / (1 / sizes[0] + 1 / sizes[1])).max(0, keepdim=True)
    ratios = (changes * _hermite(scores)).take_along_dim(largest, 0)[0].exp()
    return deviance.flatten(), ratios


def _correction(ratios: Tensor) -> Tensor:
    """Return the 1-Wasserstein distance by which the bins' ratios move a normal posterior."""
    before = ratios.new_tensor(LEVELS).diff()
    after = before * ratios
    change = after / after.sum(1, keepdim=True) - before / before.sum()
    return change.cumsum(1)[:, :-1].abs() @ ratios.new_tensor(SCORES).diff()
