"""Measure how far a posterior depends on the Monte Carlo noise in the draws that were fitted."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from flagtorch.numerics import linalg, memory
from flagtorch.numerics.random import Random
from flagtorch.priors.interface import Prior
from flagtorch.variables.draws import Draws
from flagtorch.verdict.shifts import Points, Shift
from flagtorch.verdict.support import Factor, Lens, Support, support

HALVES = 6  # random ones; each costs a refit
# Subsamples, each large enough that its own noise is far below the thresholds of the verdict.
POSTERIOR_DRAWS, ANCHOR_DRAWS, SHIFT_DRAWS = 4000, 100_000, 50_000
REFIT_DRAWS = 20_000
# The true error per unit of shift, on generated problems: for refits to halves, for other priors,
# for a fit's own residual, and for thin support.
ERROR_OF_HALF, ERROR_OF_OTHER, ERROR_OF_MISFIT, ERROR_OF_THIN = 0.9, 0.5, 0.3, 0.7
LEAST_DISCOUNT = 0.2

Figure = TypeVar("Figure", float, Tensor)


@dataclass(frozen=True, kw_only=True)
class Sensitivity:
    """The figures of all the factors together. Shifts are in posterior standard deviations."""

    fits: Sequence[Support]
    half: Shift  # on using half of each factor's draws
    other: Shift  # on using other densities that fit the draws as well
    thin: Shift  # from a wrong slope of the fits where the posterior lies
    quantities: Tensor  # [3, elements]: the same three shifts of each derived quantity
    misfit: float = 0.0
    discount: float = 1.0  # multiplies `half`, which overstates the error with few draws
    anchors: float | None = None  # how many the posterior rests on; None at bandwidth 1

    @property
    def thinnest(self) -> Support:
        return min(self.fits, key=lambda fit: fit.beyond)

    @property
    def half_shift(self) -> float:
        return self.half.worst

    @property
    def kernel_shift(self) -> float:
        return math.hypot(self.other.worst, self.misfit)

    @property
    def total_shift(self) -> float:
        return math.hypot(self.half_shift, self.kernel_shift, self.thin.worst)

    def _error(self, half: Figure, other: Figure, thin: Figure) -> Figure:
        squares = (ERROR_OF_HALF * self.discount * half) ** 2 + (ERROR_OF_OTHER * other) ** 2
        return (squares + (ERROR_OF_THIN * thin) ** 2 + (ERROR_OF_MISFIT * self.misfit) ** 2) ** 0.5

    @property
    def error(self) -> float:
        """Estimate the error that the fits bring to a typical parameter."""
        return self._error(self.half.typical, self.other.typical, self.thin.typical)

    @property
    def errors(self) -> Tensor:
        """Estimate the same for each element of the derived quantities."""
        return self._error(*self.quantities)

    def figures(self) -> dict[str, float]:
        gaps = [fit.fidelity.gap for fit in self.fits if fit.fidelity]
        figures = {
            "prior_effective_size": min(fit.effective for fit in self.fits),
            "prior_draws": min(fit.count for fit in self.fits),
            "half_shift": self.half_shift,
            "kernel_shift": self.kernel_shift,
            "support_shift": self.thin.worst,
            "least_tail": max(fit.tail for fit in self.fits),
            "draws_beyond": self.thinnest.beyond,
            "anchors": self.anchors,
            "shape_gap": max(gaps, default=None),
            "rows_gap": max(fit.rows_gap for fit in self.fits) or None,
        }
        return {name: value for name, value in figures.items() if value is not None}


def measure(factors: Sequence[Factor], points: Tensor, lens: Lens, seen: Tensor) -> Sensitivity:
    """Reweight the posterior's draws by refits to halves of the draws, and by rival fits.

    `seen` has the derived quantities at those draws, [draws, elements].
    """
    halves = points.new_zeros(HALVES, len(points))
    others = points.new_zeros(max(len(factor.rivals) for factor in factors), len(points))
    fits, misfit, refits = [], 0.0, 0
    for factor in factors:
        prior, own = factor.prior, points[:, factor.columns]
        changes, value = refit_changes(prior, prior.warp(own)), prior.smooth.log_prob(own)
        refits = max(refits, len(changes))
        for total, change in zip(halves, changes, strict=False):
            total.add_(change, alpha=factor.power)
        for total, rival in zip(others, factor.rivals, strict=False):
            total += factor.power * factor.times * (rival.log_prob(own) - value)
        fits.append(support(factor, points, value, lens, seen))
        slope = math.hypot(factor.misfit, prior.non_mixture.misfit if prior.non_mixture else 0)
        # In a posterior that is wider than the draws, the terms that a fit lacks grow as a cube.
        width = fits[-1].narrowing
        misfit = math.hypot(misfit, slope * max(width, width**3))
    weight = max(factor.prior.alternative_weight for factor in factors)
    predictions = torch.cat([f.prior.smooth.predictions(points[:, f.columns]) for f in factors], 1)
    views = [Points(points, torch.cat([*(fit.direction for fit in fits), seen], 1))]
    views += [Points(predictions)] if predictions.shape[1] else []
    # The differences of many factors together would leave the weight on a few draws.
    other = [weight * view.shifts(list(others), linear=len(factors) > 1) for view in views]
    half = [view.shifts(list(halves[:refits]), linear=True) for view in views]
    each = (views[0].following(fit.witnesses.values, fit.errors) for fit in fits)
    thin = torch.stack(list(each)).norm(dim=0)
    return Sensitivity(
        fits=fits,
        half=_largest(map(Points.summary, views, half)),
        other=_largest(map(Points.summary, views, other)),
        thin=_largest([views[0].summary(thin), *(Shift(0.0, fit.worst) for fit in fits)]),
        quantities=torch.stack([half[0], other[0], thin])[:, len(thin) - seen.shape[1] :],
        misfit=misfit,
        discount=max(_discount(factor.prior) for factor in factors),
    )


def _largest(shifts: Iterable[Shift]) -> Shift:
    return Shift(*map(max, zip(*shifts, strict=True)))


def with_anchors(
    found: Sensitivity, prior: Prior, theta: Tensor, anchor: Tensor, rows: Tensor
) -> Sensitivity:
    """Add the noise of the anchors, where every draw is one.

    `rows` is [chains, draws], and picks from `anchor` and from `theta`, which is warped.
    """
    many, thinned = some_rows(rows, SHIFT_DRAWS), rows[:, :: max(1, rows.numel() // ANCHOR_DRAWS)]
    masks = _halves(prior.draws)[:, prior.draws.block[anchor[many]]]
    sample = Points(prior.warp.inv(theta.index_select(0, many)))
    half = sample.shift(torch.where(masks, 0.0, -math.inf).double().unbind())
    anchors = _effective_anchors(anchor[thinned], prior.draws)
    quantities = torch.cat([found.quantities[:1].clamp(min=half.typical), found.quantities[1:]])
    return replace(found, half=max(found.half, half), anchors=anchors, quantities=quantities)


def of_reweighting(factor: Factor, points: Tensor, effective: float) -> Sensitivity:
    """Measure the real draws themselves, resampled as `points`. Each is its own anchor."""
    nothing = points[:, :0]
    return Sensitivity(
        fits=[support(factor, points, factor.prior.smooth.log_prob(points), Lens(), nothing)],
        half=Shift(0.0, effective**-0.5),
        other=Shift(0.0, 0.0),
        thin=Shift(0.0, 0.0),
        quantities=nothing[:3],
        anchors=effective,
    )


def some_rows(rows: Tensor, least: int = POSTERIOR_DRAWS) -> Tensor:
    """Return at least `least` evenly spaced entries of `rows`, or all if there are fewer."""
    return rows.flatten()[:: max(1, rows.numel() // least)]


def _halves(draws: Draws) -> Tensor:
    """Return the same halves for every factor, to reveal noise shared by holders with one seed."""
    return draws.halves(HALVES, Random(0, draws.points.device))


def refit_changes(prior: Prior, warped: Tensor) -> list[Tensor]:
    """Return the change in log density on a fit to each half. Each is as large as a fit's error."""
    sample = prior.draws.thinned(REFIT_DRAWS)
    masks = _halves(prior.draws)[:, sample.block]
    masks = torch.cat([torch.ones_like(masks[:1]), masks[masks.any(1)]])
    whole, *parts = prior.smooth.subset_log_probs(sample, masks, warped)
    # A subsample is noisier than the reservoir by a known factor.
    scale = math.sqrt(sample.effective / prior.draws.effective)
    return [scale * (part - whole) for part in parts]


def _discount(prior: Prior) -> float:
    """Return the factor that corrects the shift by halves where there are few draws a dimension.

    Half of the draws then estimate an inverse covariance far worse than all of them do.
    """
    if prior.non_mixture or prior.smooth.correction is not None:
        return 1.0
    crowding = min(prior.free_dim / prior.draws.effective, 0.5)
    return max(((1 - 2 * crowding) / (1 - crowding)) ** 1.5, LEAST_DISCOUNT)


def _effective_anchors(anchor: Tensor, draws: Draws) -> float:
    """Estimate the effective number of anchors, as 1 / P(two chains are at the same anchor).

    It is scaled down for correlation among the reservoir's draws.
    """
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
