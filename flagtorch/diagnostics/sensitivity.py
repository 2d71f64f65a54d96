"""How far a posterior depends on the accidents of the reservoir. No likelihood is evaluated."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.em import MixtureFitter
from flagtorch.numerics.random import Random
from flagtorch.priors.draws import Draws
from flagtorch.priors.representation import Representation

HALVES = 6
POSTERIOR_DRAWS = 4000


@dataclass(frozen=True)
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


def measure(prior: Representation, theta: Tensor, anchor: Tensor, rng: Random) -> Sensitivity:
    """`theta` holds posterior draws in the warp's coordinates; `anchor` is [chains, draws]."""
    anchors = _effective_anchors(anchor, prior.draws) if prior.anchored else None
    anchor = anchor.flatten()
    step = max(1, len(theta) // POSTERIOR_DRAWS)
    warped = theta[::step]
    points = prior.warp.inverse(warped)
    halves = prior.draws.halves(HALVES, rng)
    half_shift = _refit_shift(prior, warped, points, halves)
    if anchors is not None:
        step = max(1, len(theta) // 50_000)
        masks = halves[:, prior.draws.block[anchor[::step]]]
        sample = prior.warp.inverse(theta[::step])
        shift = _root_mean_square([_shift(sample, mask.double().log()) for mask in masks])
        # What halving that many draws at random would show is no fault of the anchors.
        chance = _shift(sample, rng.integers(2, len(sample)).double().log())
        half_shift = max(half_shift, math.sqrt(max(shift**2 - chance**2, 0)))
    base = prior.smooth.log_prob(points)
    shifts = [_shift(points, rival.log_prob(points) - base) for rival in prior.rivals]
    kernel_shift = prior.rival_weight * _root_mean_square(shifts)
    support, column = _support(prior, points, base)
    draws = prior.draws
    return Sensitivity(
        draws.effective, draws.dim, half_shift, kernel_shift, anchors, support, column
    )


def _root_mean_square(values: list[float]) -> float:
    return math.sqrt(sum(value**2 for value in values) / max(len(values), 1))


def _shift(points: Tensor, log_weights: Tensor) -> float:
    """Roughly the marginal W1 by which reweighting moves the points, from means and deviations.

    One badly moved parameter among many still counts, for a quarter of its shift.
    """
    if not log_weights.isfinite().any():
        return 1.0
    weights = log_weights.softmax(0)
    white = (points - points.mean(0)) / points.std(0).clamp(min=1e-300)
    mean = weights @ white
    deviation = (weights @ white.square() - mean.square()).clamp(min=0).sqrt()
    shifts = torch.hypot(mean, 0.8 * (deviation - 1))
    shifts = shifts.nan_to_num(1.0)
    return max(float(shifts.mean()), float(shifts.max()) / 4)


def _refit_shift(prior: Representation, warped: Tensor, points: Tensor, halves: Tensor) -> float:
    """The shift from fitting the regions to half of the blocks, which equals the fit's error."""
    sample = prior.draws.thinned(20_000)
    fitter = MixtureFitter(sample)
    masks = halves[:, sample.block]
    masks = torch.cat([torch.ones_like(masks[:1]), masks[masks.any(1)]])
    whole, *parts = fitter.refits(prior.smooth.regions, masks)
    base = whole.log_prob(warped)
    # A subsample is noisier than the reservoir by a known factor.
    scale = math.sqrt(sample.effective / prior.draws.effective)
    return _root_mean_square([_shift(points, scale * (p.log_prob(warped) - base)) for p in parts])


def _support(prior: Representation, points: Tensor, log_prob: Tensor) -> tuple[float, int | None]:
    """The least effective number of draws beyond the posterior's median: by column or density."""
    sample = prior.draws.thinned(50_000)
    draws = prior.warp.inverse(sample.points)
    above = sample.weights @ (draws > points.median(0).values).double()
    shares = torch.minimum(above, 1 - above).clamp(min=0)
    column = int(shares.argmin())
    thinner = sample.weights @ (prior.smooth.log_prob(draws) < log_prob.median()).double()
    share, where = (thinner, None) if thinner < shares[column] else (shares[column], column)
    return float(share) * prior.draws.effective, where


def _effective_anchors(anchor: Tensor, draws: Draws) -> float:
    """One over the chance that two chains sit at the same anchor, discounted for relatives."""
    anchor = anchor[:, :: max(1, anchor.numel() // 100_000)]
    if len(anchor) == 1:
        anchor = anchor.T
    chains, length = anchor.shape
    own = anchor + torch.arange(chains, device=anchor.device)[:, None] * len(draws)
    matches = [float(a.unique(return_counts=True)[1].square().sum()) for a in (anchor, own)]
    count = chains * (chains - 1) * length**2 / max(matches[0] - matches[1], 1.0)
    return min(count, len(draws)) * draws.effective / linalg.effective_count(draws.weights)
