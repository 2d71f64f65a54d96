"""How far a posterior depends on the accidents of the reservoir. No likelihood is evaluated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics import linalg, memory
from flagtorch.numerics.random import Random
from flagtorch.priors.interface import Prior
from flagtorch.variables.draws import Draws

HALVES = 6  # random ones; each costs a refit
# Subsamples, each large enough that its own noise is far below the thresholds of the verdict.
POSTERIOR_DRAWS, ANCHOR_DRAWS, SHIFT_DRAWS = 4000, 100_000, 50_000
REFIT_DRAWS, SUPPORT_DRAWS = 20_000, 50_000
W1_OF_SCALE = 0.8  # E|z|: the W1 by which a unit change of scale moves a standard normal
WORST_PARAMETER = 4  # one badly moved parameter among many still counts, divided by this


@dataclass(frozen=True, kw_only=True)
class Sensitivity:
    """Shifts are in posterior standard deviations."""

    prior_effective: float
    dim: int
    half_shift: float  # on using half of the reservoir
    kernel_shift: float  # on using another prior that fits the draws as well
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
    half_shift = _refit_shift(prior, warped, points, halves)
    if anchors is not None:
        many = _some(rows, SHIFT_DRAWS)
        masks = halves[:, prior.draws.block[anchor[many]]]
        sample = prior.warp.inverse(theta.index_select(0, many))
        # What halving that many draws at random would show is no fault of the anchors.
        masks = torch.cat([masks, rng.integers(2, 1, len(sample)) > 0])
        *shifts, chance = _shifts(sample, torch.where(masks, 0.0, -math.inf).double().unbind())
        excess = _root_mean_square(shifts) ** 2 - chance**2
        half_shift = max(half_shift, math.sqrt(max(excess, 0)))
    base = prior.smooth.log_prob(points)
    shifts = _shifts(points, [other.log_prob(points) - base for other in prior.alternatives])
    kernel_shift = prior.alternative_weight * _root_mean_square(shifts)
    if prior.standalone:
        narrowing = (points.var(0) / prior.draws.thinned(REFIT_DRAWS).points.var(0)).mean().sqrt()
        kernel_shift = math.hypot(kernel_shift, prior.standalone.misfit * float(narrowing))
    support, column = _support(prior, points, base)
    return Sensitivity(
        prior_effective=prior.draws.effective,
        dim=prior.free_dim,
        half_shift=half_shift,
        kernel_shift=kernel_shift,
        anchors=anchors,
        support=support,
        support_column=column,
    )


def of_reweighting(prior: Prior, points: Tensor, effective: float) -> Sensitivity:
    """For the real draws themselves, resampled as `points`. Each is its own anchor."""
    points = points[:: max(1, len(points) // POSTERIOR_DRAWS)]
    support, column = _support(prior, points, prior.smooth.log_prob(points))
    return Sensitivity(
        prior_effective=prior.draws.effective,
        dim=prior.draws.dim,
        half_shift=effective**-0.5,
        kernel_shift=0.0,
        anchors=effective,
        support=support,
        support_column=column,
    )


def _root_mean_square(values: list[float]) -> float:
    return math.sqrt(sum(value**2 for value in values) / max(len(values), 1))


def _some(rows: Tensor, least: int) -> Tensor:
    """Evenly spaced draws, chain by chain: `least` or more, if there are so many."""
    return rows.flatten()[:: max(1, rows.numel() // least)]


def _shifts(points: Tensor, log_weights: Sequence[Tensor]) -> list[float]:
    """Roughly the marginal W1 by which each reweighting moves the points, from two moments."""
    if not log_weights:
        return []
    weights = torch.stack(list(log_weights)).softmax(1)
    centred = points - points.mean(0)
    squares = centred.square()
    variance = squares.mean(0).clamp(min=linalg.TINY)
    mean = weights @ centred / variance.sqrt()
    deviation = (weights @ squares / variance - mean.square()).clamp(min=0).sqrt()
    shifts = torch.hypot(mean, W1_OF_SCALE * (deviation - 1)).nan_to_num(1.0)
    return torch.maximum(shifts.mean(1), shifts.amax(1) / WORST_PARAMETER).tolist()


def _refit_shift(prior: Prior, warped: Tensor, points: Tensor, halves: Tensor) -> float:
    """The shift from fitting the prior to half of the blocks, which equals the fit's error."""
    sample = prior.draws.thinned(REFIT_DRAWS)
    masks = halves[:, sample.block]
    masks = torch.cat([torch.ones_like(masks[:1]), masks[masks.any(1)]])
    whole, *parts = prior.smooth.subset_log_probs(sample, masks, warped)
    # A subsample is noisier than the reservoir by a known factor.
    scale = math.sqrt(sample.effective / prior.draws.effective)
    return _root_mean_square(_shifts(points, [scale * (part - whole) for part in parts]))


def _support(prior: Prior, points: Tensor, log_prob: Tensor) -> tuple[float, int | None]:
    """The least effective number of draws beyond the posterior's median: by column or density."""
    sample = prior.draws.thinned(SUPPORT_DRAWS)
    draws = prior.warp.inverse(sample.points)
    above = sample.weights @ (draws > points.median(0).values).double()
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
