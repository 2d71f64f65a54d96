"""Compare a posterior with the real draws of a prior, along one function at a time.

Such a function is a *witness*. Where few draws lie as far out as the posterior, the fit's slope is
a guess. Where the fit expects draws that are not there, it is wrong.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.sample import Sample

# The posterior's quantiles that bound the bins, and the mean normal score within each bin.
LEVELS = (0.001, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.999)
SCORES = (-2.37, -1.59, -0.86, -0.26, 0.26, 0.86, 1.59, 2.37)
MIDDLE, NORMAL_80 = len(LEVELS) // 2, 2.563  # standard deviations from the 10% to the 90% quantile
CENTRE_DRAWS = 1024
# The deviance that a sound fit exceeds once in some 300 times, and its rise for more witnesses.
DEVIANCE, DEVIANCE_A_LOG = 22.0, 2.4
PRIOR_COUNT = 5.0  # draws that are added to each bin at the fit's own rate, to steady its ratio
GUESS = 0.25  # the unseen error of a fit's slope, as a share of it, where the draws end


@dataclass(frozen=True, kw_only=True)
class Profiles:
    """Each tensor has an entry for each witness. Shifts are in posterior standard deviations."""

    beyond: Tensor  # effective draws further out than the posterior's median
    distance: Tensor  # of that median from the draws' own, as a normal score
    guess: Tensor  # the shift that an unseen error of the fit's slope may cause
    deviance: Tensor  # of the real draws from the fit's, over the bins
    correction: Tensor  # the shift on giving each bin the real draws' density

    @classmethod
    def of(
        cls,
        real: Sample,
        among: float,
        fitted: Tensor,
        posterior: Tensor,
        allowance: Tensor | float = 0.0,
    ) -> "Profiles":
        """Compare values, [draws, witnesses], at the real draws, the fit's and the posterior's.

        `real` may be a subsample, of draws that are worth `among` independent ones.

        A posterior that is narrow in many directions lies far out in one of them, wherever it lies.
        So many of the draws' standard deviations as `allowance` are not counted as distance.
        """
        values = real.points
        edges = linalg.quantiles(posterior, posterior.new_tensor(LEVELS))
        step = max(1, len(values) // CENTRE_DRAWS)
        levels = values.new_tensor([0.1, 0.5, 0.9])
        low, centre, high = linalg.quantiles(values[::step], levels, real.weights[::step])
        side = torch.where(edges[MIDDLE] < centre, -1.0, 1.0)
        gap = ((edges[MIDDLE] - centre).abs() - allowance * (high - low) / NORMAL_80).clamp(min=0)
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
        seen = _counts(values, real.weights * real.effective, edges)
        made = _counts(fitted, torch.ones_like(fitted[:, 0]), edges)
        return cls(
            beyond=beyond,
            distance=distance,
            guess=GUESS * narrowing * distance / (1 + beyond).sqrt(),
            deviance=_deviance(seen, made),
            correction=_correction(seen, made),
        )

    @classmethod
    def joined(cls, parts: list["Profiles"]) -> "Profiles":
        return cls(**{name: torch.cat([vars(p)[name] for p in parts]) for name in vars(parts[0])})

    @property
    def miss(self) -> Tensor:
        """Return the correction where the deviance is beyond chance, and else zero."""
        critical = DEVIANCE + DEVIANCE_A_LOG * math.log(len(self.deviance))
        return self.correction * (self.deviance > critical)


def _counts(values: Tensor, weights: Tensor, edges: Tensor) -> Tensor:
    """Return the weight in each bin, [witnesses, bins]."""
    place = torch.searchsorted(edges.T.contiguous(), values.T.contiguous())
    counts = weights.new_zeros(len(place), len(edges) + 1)
    return counts.scatter_add_(1, place, weights.expand_as(place))[:, 1:-1]


def _deviance(seen: Tensor, made: Tensor) -> Tensor:
    """Return the G statistic of two histograms. A factor between them moves no posterior."""
    table = torch.stack([seen, made])
    total = table.sum((0, 2), keepdim=True)
    expected = table.sum(0) * table.sum(2, keepdim=True) / total
    return 2 * torch.xlogy(table, table / expected).nan_to_num(0.0).sum((0, 2))


def _correction(seen: Tensor, made: Tensor) -> Tensor:
    """Return the 1-Wasserstein distance by which the bins' ratios move a normal posterior."""
    expected = (made * seen.sum(1, keepdim=True) / made.sum(1, keepdim=True)).nan_to_num(0.0)
    before = seen.new_tensor(LEVELS).diff()
    after = before * (seen + PRIOR_COUNT) / (expected + PRIOR_COUNT)
    change = after / after.sum(1, keepdim=True) - before / before.sum()
    return change.cumsum(1)[:, :-1].abs() @ seen.new_tensor(SCORES).diff()
