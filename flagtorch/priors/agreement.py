"""Find what a sampler's log density lacks, and test that its draws are a sample of the result."""

from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.errors import listing
from flagtorch.numerics import linalg
from flagtorch.numerics.contrast import Contrast
from flagtorch.priors.interface import Known
from flagtorch.priors.tilted import MOST_DRAWS, Envelope, LogDensity, noise_of
from flagtorch.variables.draws import Draws

# The multiples of the log prior and of the log Jacobian to add, and the evidence, in total log
# density, that each reading needs: most samplers write the first.
READINGS = {
    "Jacobian included": (0, 0, 0.0),
    "Jacobian added": (0, 1, 0.5),
    "prior and Jacobian added": (1, 1, 3.0),
}
CHANCE_GAIN = (8.0, 1.0)  # of free multiples: so much, and so much for each
WHOLE = 3.0  # standard errors within which a multiple is taken to be a whole number
LARGEST_SCORE, LARGEST_MEAN_SQUARE = 5.5, 3.0  # of the tests, in standard errors
VARIES = 1e-9


class Adjustment(NamedTuple):
    coefficients: Tensor  # [2, variables], for `Known.terms`
    text: str
    agrees: bool


def adjustment_of(
    fitted: LogDensity, envelope: Envelope, known: Known, *parts: Draws
) -> Adjustment:
    """A sampler that moved in other coordinates differs by whole multiples of log scales."""
    parts = tuple(part.thinned(MOST_DRAWS) for part in parts)
    effective = sum(part.effective for part in parts)
    weights = torch.cat([part.weights * part.effective / effective for part in parts])
    noise = noise_of(envelope, parts[0].points)
    points = torch.cat([*(part.points for part in parts), noise])
    contrast, terms = (
        Contrast.of(weights, len(noise)),
        known.terms(points).nan_to_num(0.0, 0.0, 0.0),
    )
    ratio = linalg.map_rows(fitted, points) - envelope.log_prob(points)

    def offset(coefficients: Tensor) -> Tensor:
        return ratio + (terms * coefficients).sum((1, 2))

    trials = []
    for text, (*multiples, doubt) in READINGS.items():
        coefficients = terms.new_tensor(multiples)[:, None].repeat(1, len(known.names))
        trials.append(
            (contrast.fit(offset(coefficients)).loss * effective + doubt, text, coefficients)
        )
    loss, text, coefficients = min(trials, key=lambda trial: trial[0])
    varies = terms[: len(weights), 1].std(0) > VARIES
    free = contrast.fit(ratio, terms[:, 1, varies])
    if loss - free.loss * effective > CHANCE_GAIN[0] + CHANCE_GAIN[1] * int(varies.sum()):
        found, error = free.coefficients[1:], (free.covariance.diag() / effective).sqrt()
        nearest = torch.where(found.abs() < WHOLE * error, 0.0, found.round())
        coefficients = torch.zeros_like(coefficients)
        coefficients[1, varies] = nearest.where((found - nearest).abs() < WHOLE * error, found)
        names = [name for name, k in zip(known.names, coefficients[1], strict=True) if k]
        text = f"sampled in other coordinates, for which {listing(names)} were corrected"
    fit = contrast.fit(offset(coefficients))
    real = points[: len(weights)]
    standard = (points - weights @ real) / real.std(0)
    height = (offset(coefficients) + envelope.log_prob(points)).nan_to_num(-torch.inf)
    height = height.clamp(*height[: len(weights)].aminmax())  # shows a tempered density
    tested = torch.cat([standard, standard.square(), height[:, None]], 1)
    block = torch.cat([part.block for part in parts])
    scores = contrast.scores(fit, points[:, :0], tested, block, effective)
    agrees = (
        scores.abs().max() < LARGEST_SCORE
        and scores.square().mean() < LARGEST_MEAN_SQUARE + LARGEST_SCORE** 2 / len(scores)
    )
    return Adjustment(coefficients, text, bool(agrees))
