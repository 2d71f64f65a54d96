"""Find which terms a sampler's log density omits, and test the draws against the corrected one."""

from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.errors import listing
from flagtorch.numerics import linalg
from flagtorch.numerics.nce import NCE
from flagtorch.priors.interface import ModelPrior
from flagtorch.priors.tilted import MOST_DRAWS, MOST_MARGIN, Envelope, LogDensity, noise_of
from flagtorch.variables.draws import Draws

# The conventions that a sampler may follow. Each has the multiples of the log prior and of the log
# Jacobian to add, and a penalty in total log density. Most samplers follow the first.
READINGS = {
    "Jacobian included": (0, 0, 0.0),
    "Jacobian added": (0, 1, 0.5),
    "prior and Jacobian added": (1, 1, 3.0),
}
REVERSED = 0.5  # the penalty for the opposite sign
FREE_PENALTY, PENALTY_A_MULTIPLE = 8.0, 1.0  # for estimating the multiples: once, and for each
WHOLE = 3.0  # standard errors within which a multiple is taken to be a whole number
LARGEST_SCORE, LARGEST_MEAN_SQUARE = 5.5, 3.0  # limits on the score tests' z statistics
VARIES = 1e-9


class Adjustment(NamedTuple):
    sign: int  # -1 where the sampler wrote an energy, which is minus the log density
    coefficients: Tensor  # [2, variables], for `ModelPrior.terms`
    text: str
    agrees: bool


class _Reading(NamedTuple):
    loss: float  # in total log density, including the penalty
    sign: int
    coefficients: Tensor
    text: str


def _reading(
    sign: int,
    ratio: Tensor,
    contrast: NCE,
    terms: Tensor,
    real: int,
    known: ModelPrior,
    effective: float,
) -> _Reading:
    """Return the convention that fits best under one sign, by noise-contrastive estimation.

    The first `real` rows are draws, and the others noise.
    """
    trials, sign_penalty = [], REVERSED * (sign < 0)

    def bounded(offset: Tensor) -> Tensor:
        """Cap it as the prior will be, or one wild value far from the draws would decide."""
        return offset.clamp(max=offset[:real].max() + MOST_MARGIN)

    for text, (*multiples, penalty) in READINGS.items():
        coefficients = terms.new_tensor(multiples)[:, None].repeat(1, len(known.names))
        loss = contrast.fit(bounded(ratio + (terms * coefficients).sum((1, 2)))).loss * effective
        trials.append(_Reading(loss + penalty + sign_penalty, sign, coefficients, text))
    best = min(trials, key=lambda trial: trial.loss)
    varies = terms[:real, 1].std(0) > VARIES
    free = contrast.fit(bounded(ratio), terms[:, 1, varies])
    loss = (
        free.loss * effective + FREE_PENALTY + PENALTY_A_MULTIPLE * int(varies.sum()) + sign_penalty
    )
    if not loss < best.loss:
        return best
    found, error = free.coefficients[1:], (free.covariance.diag() / effective).sqrt()
    nearest = torch.where(found.abs() < WHOLE * error, 0.0, found.round())
    coefficients = torch.zeros_like(best.coefficients)
    coefficients[1, varies] = nearest.where((found - nearest).abs() < WHOLE * error, found)
    names = [name for name, k in zip(known.names, coefficients[1], strict=True) if k]
    text = f"sampled in other coordinates, for which {listing(names)} were corrected"
    return _Reading(loss, sign, coefficients, text)


def adjustment_of(
    fitted: LogDensity, envelope: Envelope, known: ModelPrior, *parts: Draws
) -> Adjustment:
    """Find the sign and the terms that make `fitted` the draws' log density, and test the result.

    Besides `READINGS`, each variable's log Jacobian may get its own multiple: a sampler that moved
    in other coordinates differs by whole multiples of log scales. The tests are score tests of each
    column, its square, and the log density itself.
    """
    parts = tuple(part.thinned(MOST_DRAWS) for part in parts)
    effective = sum(part.effective for part in parts)
    weights = torch.cat([part.weights * part.effective / effective for part in parts])
    noise = noise_of(envelope, parts[0].points)
    points = torch.cat([*(part.points for part in parts), noise])
    contrast, terms = (
        NCE.of(weights, len(noise)),
        known.terms(points).nan_to_num(0.0, 0.0, 0.0),
    )
    values, background = linalg.map_rows(fitted, points), envelope.log_prob(points)
    readings = (
        _reading(sign, sign * values - background, contrast, terms, len(weights), known, effective)
        for sign in (1, -1)
    )
    _, sign, coefficients, text = min(readings, key=lambda reading: reading.loss)
    adjusted = sign * values + (terms * coefficients).sum((1, 2))
    fit = contrast.fit(adjusted - background)
    real = points[: len(weights)]
    standard = (points - weights @ real) / real.std(0)
    height = adjusted.nan_to_num(-torch.inf)
    height = height.clamp(*height[: len(weights)].aminmax())  # shows a tempered density
    tested = torch.cat([standard, standard.square(), height[:, None]], 1)
    block = torch.cat([part.block for part in parts])
    scores = contrast.scores(fit, points[:, :0], tested, block, effective)
    agrees = (
        scores.abs().max() < LARGEST_SCORE
        and scores.square().mean() < LARGEST_MEAN_SQUARE + LARGEST_SCORE** 2 / len(scores)
    )
    return Adjustment(
        sign, coefficients, text if sign > 0 else f"sign reversed, {text}", bool(agrees)
    )
