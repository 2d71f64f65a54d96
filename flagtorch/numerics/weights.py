"""Importance weights, and the figures that say whether they can be used."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from flagtorch.numerics import linalg

LEAST_TAIL = 5  # weights
PRIOR_SHAPE, PRIOR_DRAWS = 0.5, 10  # the estimate of k is drawn to this, as by so many more weights


@dataclass(frozen=True)
class Weights:
    """The weights exp(`logs`) of some draws, known up to a factor."""

    logs: Tensor

    def __len__(self) -> int:
        return len(self.logs)

    @cached_property
    def normalised(self) -> Tensor:
        """Return weights that sum to 1, or zeros if no draw has any."""
        return self.logs.softmax(0).nan_to_num(0.0)

    @cached_property
    def log_mean(self) -> float:
        """Return the log of the mean weight, which estimates a ratio of normalising constants."""
        return float(self.logs.logsumexp(0)) - math.log(len(self))

    @property
    def log_mean_error(self) -> float:
        """Return the standard error of `log_mean`. It is 0 if no draw has any weight."""
        return math.sqrt(max(1 / (self.effective_size or len(self)) - 1 / len(self), 0))

    @cached_property
    def effective_size(self) -> float:
        """Return (sum w)^2 / sum w^2, or 0 if no draw has any weight."""
        size = linalg.effective_count(self.normalised)
        return 0.0 if math.isnan(size) else size

    @property
    def relative_size(self) -> float:
        return self.effective_size / len(self)

    def figures(self) -> dict[str, float]:
        """Return Pareto k for a report, if it can be estimated."""
        return {"pareto_k": self.pareto_k} if math.isfinite(self.pareto_k) else {}

    @cached_property
    def pareto_k(self) -> float:
        """Estimate the shape k of a generalised Pareto distribution for the largest weights.

        The weights have 1 / k finite moments, and their estimates are unreliable above 0.7
        (Vehtari and others, "Pareto Smoothed Importance Sampling", 2024). The estimator is that of
        Zhang and Stephens (2009). The result is NaN where the largest weights are too few to fit.
        """
        count = math.ceil(min(len(self) / 5, 3 * len(self) ** 0.5))
        largest = self.normalised.topk(min(count + 1, len(self))).values.flip(0)
        excess = (largest - largest[0])[largest > largest[0]]
        if (count := len(excess)) < LEAST_TAIL:
            return math.nan
        # A grid for b = -k / scale, whose posterior mean is taken under the profile likelihood.
        places = torch.arange(30 + math.isqrt(count), device=excess.device).to(excess) + 0.5
        quartile = excess[int(count / 4 + 0.5) - 1]
        grid = 1 / excess[-1] + (1 - (len(places) / places).sqrt()) / (3 * quartile)
        shapes = (-grid[:, None] * excess).log1p().mean(1)
        profile = count * ((-grid / shapes).log() - shapes - 1)
        shape = float((-(profile.softmax(0) @ grid) * excess).log1p().mean())
        return (count * shape + PRIOR_DRAWS * PRIOR_SHAPE) / (count + PRIOR_DRAWS)
