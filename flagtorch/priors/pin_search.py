"""Notice a thin shape that the mixtures lose, and learn the functions that it pins."""

import importlib
import importlib.util
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.priors.interface import Scored, Split, Standalone
from flagtorch.priors.pins import Pins, bulk_covariance, rough_pins, steadiest_quadratic
from flagtorch.priors.regions import FEW_DIMENSIONS, Regions
from flagtorch.variables.draws import Draws

MOST_FEATURES = 1400  # quadratic ones, which allows 50 dimensions
DRAWS_A_FEATURE = (2, 16)  # effective ones: at least, and enough for a first look
FIRST_LOOK, MOST_DRAWS = 2000, 30_000
MOST_PINS = 6
LOST = 0.4  # a function with less of its variance under the best mixture is lost by it
CHASING = (0.05, 3)  # a doubling of the regions that gains so much; and so many of them
# Of `Pins.tightness`: worth learning, and worth keeping. Mixtures can follow a thicker shape.
PROMISING, THIN = 0.7, 0.25
TIGHTER = 0.95  # the part of it that more features may leave, and still be kept
REPEATS = 0.3  # the squared sine at which a pin's gradient is the others', at a typical draw


def _chased(mixtures: list[Scored]) -> bool:
    """Whether the regions kept gaining as they doubled, as they do along a curved sheet."""
    for warp in {id(entry.candidate.warp) for entry in mixtures}:
        means = [entry.mean for entry in mixtures if id(entry.candidate.warp) == warp]
        gains = [after - before > CHASING[0] for before, after in pairwise(means)]
        if any(gains[-1:]) or sum(gains) >= CHASING[1]:
            return True
    return False


def _loses_a_quadratic(best: Scored, split: Split) -> bool:
    """Whether held-out draws keep one far steadier than the candidate does."""
    count = max(FIRST_LOOK, DRAWS_A_FEATURE[1] * linalg.feature_count(split.train.dim))
    pin, held = steadiest_quadratic(split.train.thinned(count)), split.held.even_points(FIRST_LOOK)
    fitted = best.candidate.sample(FIRST_LOOK, Random(0, held.device))
    real, lost = (float(bulk_covariance(pin(p), p.new_ones(len(p)))) for p in (held, fitted))
    return real < LOST * lost


def _looks_thin(split: Split) -> bool:
    """Quick, since every update asks."""
    train, mixtures = split.train, [s for s in split.found if isinstance(s.candidate, Regions)]
    affordable = min(MOST_FEATURES, train.effective / DRAWS_A_FEATURE[0])
    if not mixtures or train.dim < 2 or linalg.feature_count(train.dim) > affordable:
        return False
    best = max(split.found, key=lambda entry: entry.mean).candidate
    if isinstance(best, Standalone) and best.exact:
        return False
    if train.dim > FEW_DIMENSIONS and _chased(mixtures):
        return True
    return _loses_a_quadratic(max(mixtures, key=lambda entry: entry.mean), split)


def _with_encoder(pins: Pins, train: Draws, held: Draws) -> Pins:
    unwhitener = linalg.invert_lower(pins.factor) * pins.deviation

    def rough(draws: Draws) -> tuple[Tensor, Tensor]:
        points = draws.even_points(MOST_DRAWS)
        slopes = pins.jacobian(points) @ unwhitener
        return pins.standard(points), torch.cat([pins(points)[:, :, None], slopes], 2)

    learn = importlib.import_module("flagtorch.embeddings.pins").learn_encoder
    encoder, head = learn(rough(train), rough(held), pins.factor / pins.deviation[:, None])
    return replace(pins, encoder=encoder, weights=torch.cat([pins.weights, head]))


def _promising(rough: Pins, held: Draws) -> Pins:
    """Those that are tight on held-out draws, without any that only repeats the tighter ones."""
    ratios, rough = rough.tightness(held)
    slopes = torch.nn.functional.normalize(rough.jacobian(held.thinned(FIRST_LOOK).points), dim=2)
    cosines, chosen = slopes @ slopes.mT, list[int]()
    for pin in (ratios < PROMISING).nonzero()[:, 0].tolist():
        before, after = (cosines[:, rows][:, :, rows].det() for rows in (chosen, [*chosen, pin]))
        chosen += [pin] * bool((after / before).nanmedian() > REPEATS)
    return replace(rough, weights=rough.weights[:, chosen])


def find_pins(split: Split) -> Pins | None:
    """More features for as long as they make held-out draws tighter; then only the thin pins."""
    if not _looks_thin(split):
        return None
    train, held = split.train.thinned(MOST_DRAWS), split.held.thinned(MOST_DRAWS)

    def tightest(*trials: Pins) -> Pins:
        """Of equals, the first."""
        scores = [
            float((pins.tightness(held)[0] / PROMISING).prod()) / TIGHTER**place if pins else 1.0
            for place, pins in enumerate(trials)
        ]
        return trials[scores.index(min(scores))]

    def start(curves: bool) -> Pins:
        pins = _promising(rough_pins(train, curves, min(MOST_PINS, train.dim - 1)), held)
        return _promising(pins.refitted(train), held) if pins else pins

    if not (pins := tightest(start(curves=False), start(curves=True))):
        return None
    if importlib.util.find_spec("lightning"):
        pins = tightest(pins, _with_encoder(pins, train, held).refitted(train))
    else:
        split.remarks["thin_shape"] = "only partly learned, without the embeddings extra"
    ratios, pins = pins.tightness(held)
    thin = ratios < THIN
    return replace(pins, weights=pins.weights[:, thin]) if thin.any() else None
