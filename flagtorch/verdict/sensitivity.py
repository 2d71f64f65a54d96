"""How far a posterior depends on the accidents of the reservoir. No likelihood is evaluated."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics import linalg, memory
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.priors.interface import Prior
from flagtorch.variables.draws import Draws
from flagtorch.verdict.shifts import Points, Shift

HALVES = 6  # random ones; each costs a refit
# Subsamples, each large enough that its own noise is far below the thresholds of the verdict.
POSTERIOR_DRAWS, ANCHOR_DRAWS, SHIFT_DRAWS = 4000, 100_000, 50_000
REFIT_DRAWS, SUPPORT_DRAWS = 20_000, 50_000
# The true error for each unit of a shift, on generated problems: by halves, by other priors, by a
# fit's own residual. Beyond the draws it is `GUESSED` times as large.
ERROR_OF_SHIFT, GUESSED = (0.9, 0.7, 0.3), 2.0
DRAWS_BEYOND = 0.5  # that is, none
LEAST_STEADINESS = 0.2


@dataclass(frozen=True, kw_only=True)
class Sensitivity:
    """Shifts are in posterior standard deviations."""

    prior_effective: float
    dim: int
    half_shift: float  # on using half of the reservoir
    kernel_shift: float  # on using another prior that fits the draws as well
    error: float  # from both, in a typical parameter
    anchors: float | None  # how many the posterior rests on; None at bandwidth 1
    support: float  # how many draws lie further out than the posterior does
    support_column: int | None  # the column in which that is least; None if jointly

    def figures(self) -> dict[str, float]:
        figures = {
            "prior_effective_size": self.prior_effective,
            "half_shift": self.half_shift,
            "kernel_shift": self.kernel_shift,
            "draws_beyond": self.support,
            "anchors": self.anchors,
        }
        return {name: value for name, value in figures.items() if value is not None}


def measure(prior: Prior, theta: Tensor, anchor: Tensor, rows: Tensor, rng: Random) -> Sensitivity:
    """`rows` is [chains, draws], and picks from `anchor` and from `theta`, which is warped."""
    thinned = rows[:, :: max(1, rows.numel() // ANCHOR_DRAWS)]
    anchors = _effective_anchors(anchor[thinned], prior.draws) if prior.anchored else None
    warped = theta[_some(rows, POSTERIOR_DRAWS)]
    points = prior.warp.inverse(warped)
    halves = prior.draws.halves(HALVES, rng)
    standard = Points(points)
    half = standard.shift(refit_changes(prior, warped, halves), linear=True)
    if anchors is not None:
        many = _some(rows, SHIFT_DRAWS)
        masks = halves[:, prior.draws.block[anchor[many]]]
        sample = Points(prior.warp.inverse(theta.index_select(0, many)))
        half = max(half, sample.shift(torch.where(masks, 0.0, -math.inf).double().unbind()))
    base = prior.smooth.log_prob(points)
    other = standard.shift([other.log_prob(points) - base for other in prior.alternatives])
    misfit = 0.0
    if prior.standalone:
        narrowing = (points.var(0) / prior.draws.thinned(REFIT_DRAWS).points.var(0)).mean().sqrt()
        misfit = prior.standalone.misfit * float(narrowing)
    other = Shift(*(prior.alternative_weight * part for part in other))
    support, column = draws_beyond(prior, points, base)
    shifts = (half.typical * steadiness(prior), other.typical, misfit)
    error = math.hypot(*(a * b for a, b in zip(ERROR_OF_SHIFT, shifts, strict=True)))
    return Sensitivity(
        prior_effective=prior.draws.effective,
        dim=prior.free_dim,
        half_shift=half.worst,
        kernel_shift=math.hypot(other.worst, misfit),
        error=error * (GUESSED if support < DRAWS_BEYOND else 1.0),
        anchors=anchors,
        support=support,
        support_column=column,
    )


def of_reweighting(prior: Prior, points: Tensor, effective: float) -> Sensitivity:
    """For the real draws themselves, resampled as `points`. Each is its own anchor."""
    points = points[:: max(1, len(points) // POSTERIOR_DRAWS)]
    support, column = draws_beyond(prior, points, prior.smooth.log_prob(points))
    return Sensitivity(
        prior_effective=prior.draws.effective,
        dim=prior.draws.dim,
        half_shift=effective**-0.5,
        kernel_shift=0.0,
        error=0.0,
        anchors=effective,
        support=support,
        support_column=column,
    )


def _some(rows: Tensor, least: int) -> Tensor:
    """Evenly spaced draws, chain by chain: `least` or more, if there are so many."""
    return rows.flatten()[:: max(1, rows.numel() // least)]


def refit_changes(prior: Prior, warped: Tensor, halves: Tensor) -> list[Tensor]:
    """In the log density, on a fit to half of the blocks. Each is as large as the fit's error."""
    sample = prior.draws.thinned(REFIT_DRAWS)
    masks = halves[:, sample.block]
    masks = torch.cat([torch.ones_like(masks[:1]), masks[masks.any(1)]])
    whole, *parts = prior.smooth.subset_log_probs(sample, masks, warped)
    # A subsample is noisier than the reservoir by a known factor.
    scale = math.sqrt(sample.effective / prior.draws.effective)
    return [scale * (part - whole) for part in parts]


def steadiness(prior: Prior) -> float:
    """With few draws to a parameter, half of them invert a covariance far worse than all do."""
    if prior.standalone or prior.smooth.correction is not None:
        return 1.0
    crowding = min(prior.free_dim / prior.draws.effective, 0.5)
    return max(((1 - 2 * crowding) / (1 - crowding)) ** 1.5, LEAST_STEADINESS)


def draws_beyond(prior: Prior, points: Tensor, log_prob: Tensor) -> tuple[float, int | None]:
    """The least effective number of draws beyond the posterior's median: by column or density."""
    sample = prior.draws.thinned(SUPPORT_DRAWS)
    draws = prior.warp.inverse(sample.points)
    above = sample.weights @ (draws > median(points)).double()
    tails = torch.minimum(above, 1 - above).clamp(min=0)
    column = int(tails.argmin())
    thinner = sample.weights @ (prior.smooth.log_prob(draws) < log_prob.median()).double()
    tail, where = (thinner, None) if thinner < tails[column] else (tails[column], column)
    return float(tail) * prior.draws.effective, where


def _effective_anchors(anchor: Tensor, draws: Draws) -> float:
    """One over the chance that two chains sit at the same anchor, discounted for relatives."""
    if len(anchor) == 1:
        anchor = anchor.T
    chains, length = anchor.shape
    own = anchor + torch.arange(chains, device=anchor.device)[:, None] * len(draws)
    runs = (
        memory.sorted_copy(a.flatten()).unique_consecutive(return_counts=True)[1]
        for a in (anchor, own)
    )
    matches = [float(run.square().sum()) for run in runs]
    count = chains * (chains - 1) * length**2 / max(matches[0] - matches[1], 1.0)
    return min(count, len(draws)) * draws.effective / linalg.effective_count(draws.weights)
