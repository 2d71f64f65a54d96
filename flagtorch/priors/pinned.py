"""The family for thin shapes: the model's prior, times a quadratic, times a normal in a few pins.

The two fitted factors come from score matching in the metric W = (I + J' J)^-1, for J the pins'
Jacobian. Without it, the steep slope across the shape would drown the gentle ones along it.
"""

import importlib
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.broad_mixture import BroadMixture
from flagtorch.numerics.random import Random
from flagtorch.priors.interface import Known, Scored, Split, Standalone
from flagtorch.priors.pins import STEP, Pins, least_ratios, quadratic_pins
from flagtorch.priors.tilted import Tilted
from flagtorch.variables.draws import Draws

MOST_FEATURES = 1400  # quadratic ones, which allows 50 dimensions
DRAWS_A_FEATURE = (2, 16)  # effective ones: at least, and enough for a first look
FIRST_LOOK = 2000  # draws, at least
MOST_PINS = 6
LOST = 0.4  # a function with less of its variance under the other families is lost by them
THIN = 0.25  # standard deviations; other families can follow a thicker shape
THINNER = 0.93  # the part of the thickness that more features may leave, and still be kept
MOST_DRAWS, METRIC_DRAWS = 30_000, 20_000
ENVELOPE_PARTS, MARGIN = 4, 3.0
SWEEPS, MOST_ITERATIONS, SETTLED = 3, 60, 1e-4


def _lost_pins(split: Split) -> Pins | None:
    """Quadratics that held-out draws keep far steadier than the best candidate so far does."""
    train, features = split.train, linalg.feature_count(split.train.dim)
    if train.dim < 2 or features > min(MOST_FEATURES, train.effective / DRAWS_A_FEATURE[0]):
        return None
    best = max(split.found, key=lambda entry: entry.mean, default=None)
    if best is None or (isinstance(best.candidate, Standalone) and not best.candidate.terms):
        return None
    plain = [entry for entry in split.found if not isinstance(entry.candidate, Standalone)]
    if not plain:
        return None
    pins = quadratic_pins(train.thinned(max(FIRST_LOOK, DRAWS_A_FEATURE[1] * features)), MOST_PINS)
    held, rng = split.held.thinned(FIRST_LOOK), Random(0, train.points.device)
    fitted = pins(max(plain, key=lambda entry: entry.mean).candidate.sample(FIRST_LOOK, rng))
    real = linalg.moments(pins(held.points), held.weights)[1]
    # A fit's few wild draws are no lost constraint.
    wild = (fitted - fitted.nanmedian(0).values).square().nan_to_num(torch.inf) @ (1 / real.diag())
    fitted = fitted[wild <= wild.quantile(0.99)]
    ratios, matrix = least_ratios(real, linalg.moments(fitted)[1])
    lost = ratios < LOST * (1 - (len(pins) / held.effective) ** 0.5) ** 2
    return pins.mixed(matrix[:, lost]) if lost.any() else None


def _with_encoder(pins: Pins, train: Draws, held: Draws) -> Pins:
    def rough(draws: Draws) -> tuple[Tensor, Tensor]:
        points = draws.even_points(MOST_DRAWS)
        slopes = pins.jacobian(points) @ linalg.invert_lower(pins.factor) * pins.deviation
        return pins.standard(points), torch.cat([pins(points)[:, :, None], slopes], 2)

    learn = importlib.import_module("flagtorch.embeddings.pins").learn_encoder
    return replace(pins, encoder=learn(rough(train), rough(held)))


def _learned(pins: Pins, split: Split) -> Pins | None:
    """More features for as long as they make held-out draws thinner; then only the thin pins."""
    train, held = split.train.thinned(MOST_DRAWS), split.held.thinned(MOST_DRAWS)

    def thinner(before: Pins, after: Pins) -> Pins:
        after = after.refitted(train)
        return (
            after
            if after.thickness(held).prod() < THINNER * before.thickness(held).prod()
            else before
        )

    pins = pins.refitted(train)
    pins = thinner(pins, replace(pins, curves=True))
    if importlib.util.find_spec("lightning"):
        pins = thinner(pins, _with_encoder(pins, train, held))
    else:
        split.remarks["thin_shape"] = "only partly learned, without the embeddings extra"
    thin = pins.thickness(held) < THIN
    return replace(pins, weights=pins.weights[:, thin]) if thin.any() else None


@dataclass(frozen=True)
class _Pinned:
    known: Known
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
    """The symmetric M for which E[(1, v)' W (1, v) M] = `pull`, by conjugate gradients."""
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
    """W = I - F J, with F = W J', at each draw; and the divergences of W and F."""

    def __init__(self, pins: Pins, points: Tensor) -> None:
        def at(rows: Tensor) -> tuple[Tensor, Tensor]:
            jacobian = pins.jacobian(rows)
            inner = jacobian @ jacobian.mT
            return jacobian, torch.linalg.solve(inner + linalg.eye_like(inner), jacobian).mT

        self.jacobian, self.field = at(points)
        self.of_metric, self.of_field = (
            torch.zeros_like(points),
            points.new_zeros(len(points), len(pins)),
        )
        for axis, step in enumerate(STEP * pins.factor.T):
            jacobian, field = at(points + step)
            self.of_field += (field[:, axis] - self.field[:, axis]) / STEP
            before, after = (
                self.field[:, axis, None] @ self.jacobian,
                field[:, axis, None] @ jacobian,
            )
            self.of_metric -= (after - before)[:, 0] / STEP

    def fitted(self, known: Known, pins: Pins, draws: Draws) -> _Pinned:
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


def _fit(known: Known, pins: Pins, draws: Draws) -> _Pinned:
    pins, draws = pins.refitted(draws.thinned(MOST_DRAWS)), draws.thinned(METRIC_DRAWS)
    return _Metric(pins, draws.points).fitted(known, pins, draws)


def fit_pinned(split: Split) -> list[Scored]:
    known, train = split.known, split.train
    if known is None or not (pins := _lost_pins(split)) or not (pins := _learned(pins, split)):
        return []
    how = "learned in a latent space" if pins.encoder else "found among curves and quadratics"
    refit = partial(_fit, known, pins)
    candidate = Tilted(
        name="pinned",
        description=f"the model's prior times a normal likelihood of the parameters and of "
        f"{len(pins)} function(s) that the draws pin, {how}",
        form=refit(train),
        envelope=BroadMixture.fit(train.even_points(MOST_DRAWS), ENVELOPE_PARTS),
        draws=train,
        refit=refit,
        terms=linalg.feature_count(train.dim) + pins.weights.numel(),
        misfit=0.0,
        margin=MARGIN,
        simplicity=1000,
    )
    return [split.score(candidate.normalised(split.held))]
