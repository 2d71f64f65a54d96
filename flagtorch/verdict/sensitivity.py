"""Measure how far a posterior depends on the Monte Carlo noise in the draws that were fitted.

A posterior is a product of fitted factors and perhaps a likelihood. An update has one factor, and
a combination several. No likelihood is evaluated here.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from flagtorch.numerics import linalg, memory
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.priors.interface import Candidate, Prior
from flagtorch.priors.synthetic import Synthetic
from flagtorch.variables.draws import Draws
from flagtorch.verdict import checks
from flagtorch.verdict.fidelity import Fidelity
from flagtorch.verdict.shifts import Points, Shift

HALVES = 6  # random ones; each costs a refit
# Subsamples, each large enough that its own noise is far below the thresholds of the verdict.
POSTERIOR_DRAWS, ANCHOR_DRAWS, SHIFT_DRAWS = 4000, 100_000, 50_000
REFIT_DRAWS, SUPPORT_DRAWS = 20_000, 50_000
# The true error per unit of shift, on generated problems: for refits to halves, for other priors,
# and for a fit's own residual. Beyond the draws it is `GUESSED` times as large.
ERROR_OF_HALF, ERROR_OF_OTHER, ERROR_OF_MISFIT, GUESSED = 0.9, 0.7, 0.3, 2.0
LEAST_DISCOUNT = 0.2
WELL_BEYOND = 2.0  # in log density, below the least at any of a factor's own draws


@dataclass(frozen=True, kw_only=True)
class Factor:
    """A density that was fitted to draws, and how it enters the posterior."""

    name: str = "the reservoir"
    prior: Prior
    columns: Tensor | slice  # the posterior's columns that it covers
    labels: Sequence[str]  # the variable of each of those columns
    rivals: Sequence[Candidate]  # other densities that its draws support
    fidelity: Fidelity | None = None  # its two-sample test, if it had one
    times: int = 1  # how often a difference from a rival enters
    misfit: float = 0.0  # a known error of its slope, in the draws' deviations
    # Whether its tails count for more than a prior's, as when it is divided by another density.
    exposed_tails: bool = False


@dataclass(frozen=True, kw_only=True)
class Support:
    """How well one factor's draws cover the posterior."""

    name: str
    effective: float
    dim: int
    beyond: float  # how many of its draws lie further out than the posterior's median does
    where: str  # the variable in which that is least; empty if jointly
    stray: float  # the share of the posterior that lies well beyond all of its draws
    guessed: bool  # whether the posterior lies where the fit is a guess
    fidelity: Fidelity | None
    rows_gap: float = 0.0  # if it is synthetic rows: the worst shift of their draws from the real


@dataclass(frozen=True, kw_only=True)
class Sensitivity:
    """The figures of all the factors together. Shifts are in posterior standard deviations."""

    fits: Sequence[Support]
    half: Shift  # on using half of each factor's draws
    other: Shift  # on using other densities that fit the draws as well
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
    def error(self) -> float:
        """Estimate the error that the fits bring to a typical parameter."""
        error = math.hypot(
            ERROR_OF_HALF * self.discount * self.half.typical,
            ERROR_OF_OTHER * self.other.typical,
            ERROR_OF_MISFIT * self.misfit,
        )
        return error * (GUESSED if any(fit.guessed for fit in self.fits) else 1.0)

    def figures(self) -> dict[str, float]:
        gaps = [fit.fidelity.gap for fit in self.fits if fit.fidelity]
        figures = {
            "prior_effective_size": min(fit.effective for fit in self.fits),
            "half_shift": self.half_shift,
            "kernel_shift": self.kernel_shift,
            "draws_beyond": self.thinnest.beyond,
            "anchors": self.anchors,
            "shape_gap": max(gaps, default=None),
            "rows_gap": max(fit.rows_gap for fit in self.fits) or None,
        }
        return {name: value for name, value in figures.items() if value is not None}


def measure(factors: Sequence[Factor], points: Tensor) -> Sensitivity:
    """Reweight the posterior's draws by refits to halves of the draws, and by rival fits."""
    halves = points.new_zeros(HALVES, len(points))
    others = points.new_zeros(max(len(factor.rivals) for factor in factors), len(points))
    fits, misfit, refits = [], 0.0, 0
    for factor in factors:
        prior, own = factor.prior, points[:, factor.columns]
        changes, value = refit_changes(prior, prior.warp(own)), prior.smooth.log_prob(own)
        refits = max(refits, len(changes))
        for total, change in zip(halves, changes, strict=False):
            total += change
        for total, rival in zip(others, factor.rivals, strict=False):
            total += factor.times * (rival.log_prob(own) - value)
        if slope := math.hypot(factor.misfit, prior.non_mixture.misfit if prior.non_mixture else 0):
            narrowing = (own.var(0) / prior.real_draws().even_points(REFIT_DRAWS).var(0)).mean()
            misfit = math.hypot(misfit, slope * float(narrowing.sqrt()))
        fits.append(support(factor, own, value))
    weight = max(factor.prior.alternative_weight for factor in factors)
    predictions = torch.cat([f.prior.smooth.predictions(points[:, f.columns]) for f in factors], 1)
    views = [Points(values) for values in (points, predictions) if values.shape[1]]
    # The differences of many factors together would leave the weight on a few draws.
    other = _largest(view.shift(list(others), linear=len(factors) > 1) for view in views)
    return Sensitivity(
        fits=fits,
        half=_largest(view.shift(list(halves[:refits]), linear=True) for view in views),
        other=Shift(weight * other.typical, weight * other.worst),
        misfit=misfit,
        discount=max(_discount(factor.prior) for factor in factors),
    )


def _largest(shifts: Iterable[Shift]) -> Shift:
    return Shift(*map(max, zip(*shifts, strict=True)))


def of_chains(factor: Factor, theta: Tensor, anchor: Tensor, rows: Tensor) -> Sensitivity:
    """Measure an update, and its anchors if every draw is one.

    `rows` is [chains, draws], and picks from `anchor` and from `theta`, which is warped.
    """
    prior = factor.prior
    found = measure([factor], prior.warp.inv(theta[_some(rows, POSTERIOR_DRAWS)]))
    if not prior.anchored:
        return found
    many, thinned = _some(rows, SHIFT_DRAWS), rows[:, :: max(1, rows.numel() // ANCHOR_DRAWS)]
    masks = _halves(prior.draws)[:, prior.draws.block[anchor[many]]]
    sample = Points(prior.warp.inv(theta.index_select(0, many)))
    half = sample.shift(torch.where(masks, 0.0, -math.inf).double().unbind())
    anchors = _effective_anchors(anchor[thinned], prior.draws)
    return replace(found, half=max(found.half, half), anchors=anchors)


def of_reweighting(factor: Factor, points: Tensor, effective: float) -> Sensitivity:
    """Measure the real draws themselves, resampled as `points`. Each is its own anchor."""
    points = points[:: max(1, len(points) // POSTERIOR_DRAWS)]
    return Sensitivity(
        fits=[support(factor, points, factor.prior.smooth.log_prob(points))],
        half=Shift(0.0, effective**-0.5),
        other=Shift(0.0, 0.0),
        anchors=effective,
    )


def _some(rows: Tensor, least: int) -> Tensor:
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


def support(factor: Factor, points: Tensor, log_prob: Tensor) -> Support:
    """Count the effective draws beyond the posterior's median, in each column and by density."""
    prior = factor.prior
    sample = prior.draws.thinned(SUPPORT_DRAWS)
    draws = prior.warp.inv(sample.points)
    above, heights = (
        sample.weights @ (draws > median(points)).double(),
        prior.smooth.log_prob(draws),
    )
    tails = torch.minimum(above, 1 - above).clamp(min=0)
    column = int(tails.argmin())
    thinner = sample.weights @ (heights < log_prob.median()).double()
    tail, where = (
        (thinner, "") if thinner < tails[column] else (tails[column], factor.labels[column])
    )
    beyond = float(tail) * prior.draws.effective
    lowest = heights.min()
    stray = float((log_prob < lowest - WELL_BEYOND).double().mean())
    guessed = checks.DRAWS_BEYOND.level(beyond)
    if factor.exposed_tails:
        guessed = checks.PART_DRAWS_BEYOND.level(beyond) or checks.STRAY.level(stray)
    return Support(
        name=factor.name,
        effective=prior.draws.effective,
        dim=prior.free_dim,
        beyond=beyond,
        where=where,
        stray=stray,
        guessed=bool(guessed),
        fidelity=factor.fidelity,
        rows_gap=prior.smooth.gap if isinstance(prior.smooth, Synthetic) else 0.0,
    )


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
