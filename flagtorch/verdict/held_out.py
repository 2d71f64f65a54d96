"""Judge a surrogate by the likelihood's true values at some of its posterior's draws."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics.weights import Weights
from flagtorch.verdict import checks
from flagtorch.verdict.checks import Doubt
from flagtorch.verdict.shifts import Points

MORE_CALLS = "Raise max_evaluations; with resume, no call is made twice"


@dataclass(frozen=True, kw_only=True)
class HeldOut:
    log_weights: Tensor  # the true log likelihood less the surrogate
    weights: Tensor
    log_mean: float
    kept: float  # the relative effective size of the weights
    error: float  # how far the weights move a typical parameter, in standard deviations
    worst: float

    @property
    def doubt(self) -> Doubt:
        return checks.SURROGATE_KEPT.doubt(
            self.kept,
            f"The surrogate misses the likelihood at calls that it was not fitted to: they move "
            f"the posterior by {self.worst:.2f} standard deviations, and {self.kept:.0%} of their "
            f"weight counts. {MORE_CALLS}.",
            least=checks.SHIFT.level(self.worst),
        )

    def figures(self) -> dict[str, float]:
        return {"surrogate_shift": self.worst, "surrogate_kept": self.kept}


def reach_doubt(share: float) -> Doubt:
    """Return the doubt about the share of draws at the edge of the region that was evaluated.

    Calls at the draws cannot reveal mass that the surrogate leaves out, but draws at its edge do.
    """
    return checks.AT_REACH.doubt(
        share,
        f"{share:.1%} of the draws lie where the calls end, so the posterior may go on beyond "
        f"them. {MORE_CALLS}.",
    )


def held_out(points: Tensor, log_weights: Tensor) -> HeldOut:
    """Measure how far the importance weights of the true likelihood move the surrogate's draws.

    A call that failed, which is NaN, tells nothing of the surrogate. It gets the mean weight.
    """
    known = log_weights[~log_weights.isnan()]
    if not known.isfinite().any() or len(known) < len(log_weights) / 2:
        even = torch.full_like(log_weights, 1 / len(log_weights))
        return HeldOut(
            log_weights=log_weights, weights=even, log_mean=0.0, kept=0.0, error=1.0, worst=1.0
        )
    log_mean = Weights(known).log_mean
    filled = log_weights.nan_to_num(log_mean, neginf=-math.inf)
    shift, weights = Points(points).shift([filled]), Weights(filled)
    return HeldOut(
        log_weights=log_weights,
        weights=weights.normalised,
        log_mean=log_mean,
        kept=weights.relative_size,
        error=shift.typical,
        worst=shift.worst,
    )
