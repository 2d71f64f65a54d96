"""Fit a prior to draws that lie near a manifold, which a few soft constraints (pins) define.

The log density is the model's log prior, plus a quadratic in the parameters, plus a quadratic in
the pins. The two quadratics come from score matching in the metric W = (I + J' J)^-1, for J the
pins' Jacobian. Without it, the steep gradient across the manifold would swamp those along it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from flagtorch.densities.broad_mixture import BroadMixture
from flagtorch.numerics import linalg
from flagtorch.priors.interface import Fits, ModelPrior, Scored, Split
from flagtorch.priors.pin_search import MOST_DRAWS, thin_pins
from flagtorch.priors.pins import STEP, Pins
from flagtorch.priors.tilted import Tilted
from flagtorch.variables.draws import Draws

METRIC_DRAWS = 20_000
ENVELOPE_PARTS, MARGIN = 4, 3.0
SWEEPS, MOST_ITERATIONS, SETTLED = 3, 60, 1e-4


@dataclass(frozen=True)
class _Pinned:
    known: ModelPrior
    pins: Pins
    along: Tensor  # [1 + d, d]: the slope of the quadratic is (1, z) @ along
    across: Tensor  # [1 + pins, pins]: the same, in the pins

    def __call__(self, points: Tensor) -> Tensor:
        total = self.known.log_prior(points)
        for values, matrix in (
            (self.pins.white(points), self.along),
            (self.pins(points), self.across),
        ):
            total = total + (torch.addmm(matrix[0], values, matrix[1:], alpha=0.5) * values).sum(1)
        return total


def _padded(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values, (1, 0), value=1.0)


def _symmetric(matrix: Tensor) -> Tensor:
    return torch.cat([matrix[:1], (matrix[1:] + matrix[1:].T) / 2])


def _solve(
    values: Tensor, metric: Callable[[Tensor], Tensor], weights: Tensor, pull: Tensor
) -> Tensor:
    """Solve E[(1, v)' W (1, v) M] = `pull` for a symmetric M, by conjugate gradients."""
    padded, found = _padded(values), torch.zeros_like(pull)
    direction = left = _symmetric(pull)
    size = first = left.square().sum()
    for _ in range(MOST_ITERATIONS):
        image = _symmetric((padded.T * weights) @ metric(padded @ direction))
        rate = size / (direction * image).sum()
        found, left = found + rate * direction, left - rate * image
        before, size = size, left.square().sum()
        if not size > SETTLED**2 * first:
            break
        direction = left + size / before * direction
    return found.nan_to_num(0.0)


class _Metric:
    """The metric W = I - F J at each draw, for F = W J', and the divergences of W and F."""

    def __init__(self, pins: Pins, points: Tensor) -> None:
        self.jacobian, self.field = pins.field(points)
        self.of_metric, self.of_field = (
            torch.zeros_like(points),
            points.new_zeros(len(points), len(pins)),
        )
        for axis, step in enumerate(STEP * pins.factor.T):
            jacobian, field = pins.field(points + step)
            self.of_field += (field[:, axis] - self.field[:, axis]) / STEP
            before, after = (
                self.field[:, axis, None] @ self.jacobian,
                field[:, axis, None] @ jacobian,
            )
            self.of_metric -= (after - before)[:, 0] / STEP

    def fitted(self, known: ModelPrior, pins: Pins, draws: Draws) -> _Pinned:
        white, values, weights = pins.white(draws.points), pins(draws.points), draws.weights
        base = (
            linalg.gradient_of(known.log_prior, draws.points).nan_to_num(0.0, 0.0, 0.0)
            @ pins.factor
        )
        jacobian, field, inner = self.jacobian, self.field, self.jacobian @ self.field

        def times(matrices: Tensor, vectors: Tensor) -> Tensor:
            return (matrices * vectors[:, None, :]).sum(2)

        def tangent(vectors: Tensor) -> Tensor:
            return vectors - times(field, times(jacobian, vectors))

        def pull(of: Tensor, slope: Tensor, mean_metric: Tensor) -> Tensor:
            return -(_padded(of).T * weights) @ slope - torch.nn.functional.pad(
                mean_metric, (0, 0, 1, 0)
            )

        mean_metric = linalg.eye_like(pins.factor) - torch.einsum(
            "n,nik,nkj->ij", weights, field, jacobian
        )
        mean_inner = torch.einsum("n,nij->ij", weights, inner)
        across = torch.nn.functional.pad(-linalg.eye_like(inner), (0, 0, 1, 0))
        for _ in range(SWEEPS):
            slope = tangent(base) + times(field, _padded(values) @ across) + self.of_metric
            along = _solve(white, tangent, weights, pull(white, slope, mean_metric))
            slope = times(field.mT, base + _padded(white) @ along) + self.of_field
            across = _solve(values, partial(times, inner), weights, pull(values, slope, mean_inner))
        return _Pinned(known, pins, along, across)


def _fit(known: ModelPrior, pins: Pins, draws: Draws) -> _Pinned:
    pins, draws = pins.refitted(draws.thinned(MOST_DRAWS)), draws.thinned(METRIC_DRAWS)
    return _Metric(pins, draws.points).fitted(known, pins, draws)


def _candidate(known: ModelPrior, pins: Pins, train: Draws) -> Tilted:
    how = "learned in a latent space" if pins.encoder else "found among curves and quadratics"
    refit = partial(_fit, known, pins)
    return Tilted(
        name="pinned",
        description=f"{known.wording(train.points)} times a normal likelihood of the parameters "
        f"and of {len(pins)} function(s) that the draws pin, {how}",
        form=refit(train),
        envelope=BroadMixture.fit(train.even_points(MOST_DRAWS), ENVELOPE_PARTS),
        draws=train,
        refit=refit,
        terms=linalg.feature_count(train.dim) + pins.weights.numel(),
        misfit=0.0,
        margin=MARGIN,
        simplicity=1000,
    )


def fit_pinned(split: Split) -> Fits:
    """Fit a prior for each set of pins in turn, until one beats the earlier families."""
    found = list[Scored]()
    for pins in thin_pins(split) if split.known else ():
        assert split.known is not None
        if pins:
            candidate = _candidate(split.known, pins, split.train).normalised(split.held)
            found.append(split.score(candidate))
            if found[-1].mean > max(entry.mean for entry in split.earlier):
                break
    return Fits(found)
