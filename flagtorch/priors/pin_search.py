"""Detect soft constraints (pins) that the fitted mixtures miss, and learn them."""

import importlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.priors.interface import NonMixture, Scored, Split
from flagtorch.priors.pins import Pins, bulk_covariance, least_varying_quadratic, rough_pins
from flagtorch.priors.regions import DRAWS_A_DIMENSION, FEW_DIMENSIONS, Regions
from flagtorch.variables.draws import Draws

MOST_FEATURES = 1400  # quadratic ones, which allows 50 dimensions
DRAWS_A_FEATURE = (2, 16)  # effective ones: the fewest allowed, and enough for a first check
FIRST_LOOK, MOST_DRAWS = 2000, 30_000
MOST_PINS = 6
LOST = 0.4  # a mixture misses a function whose variance at the draws is under this share of its own
DOUBLING_GAIN = 0.05  # in mean log density; a doubling of the regions that gains more still pays
MANY_REGIONS = 8  # fewer regions that suffice are taken to be separate modes
FLAT = 0.1  # a region is flat if its least eigenvalue is under this share of its median one
# The ratios of `Pins.tightness` under which a pin is worth learning, and worth keeping. Mixtures
# can follow a thicker shape.
PROMISING, THIN = 0.7, 0.25
TIGHTER = 0.95  # more features are kept only if they reduce that ratio by this factor
# A pin is redundant if the median squared sine between its gradient and the others' is under this.
REPEATS = 0.3


def _still_gaining(best: Regions, mixtures: list[Scored]) -> bool:
    """Whether the last doublings of the regions still improved the fit, as on a curved manifold."""
    means = [entry.mean for entry in mixtures if entry.candidate.warp is best.warp]
    gains = [after - before > DOUBLING_GAIN for before, after in pairwise(means)]
    # The last doubling may fail for want of draws.
    return len(gains) > 1 and (gains[-1] or (gains[-2] and len(best.regions) >= MANY_REGIONS))


def _loses_a_quadratic(best: Regions, split: Split) -> bool:
    """Whether some quadratic varies far less over held-out draws than under the mixture."""
    count = max(FIRST_LOOK, DRAWS_A_FEATURE[1] * linalg.feature_count(split.train.dim))
    pin, held = (
        least_varying_quadratic(split.train.thinned(count)),
        split.held.even_points(FIRST_LOOK),
    )
    fitted = best.sample(FIRST_LOOK, Random(0, held.device))
    real, lost = (float(bulk_covariance(pin(p), p.new_ones(len(p)))) for p in (held, fitted))
    return real < LOST * lost


def _across_regions(best: Regions, draws: Draws) -> Pins | None:
    """Return the linear function normal to the regions if most are flat, and otherwise None."""
    mean, covariance = linalg.moments(points := draws.even_points(MOST_DRAWS))
    factor, rng = linalg.cholesky(covariance), Random(0, points.device)
    white = linalg.whiten(points, mean, factor)
    region = best.regions.assign(best.warp(points), rng)
    kept = (sizes := torch.bincount(region)) > DRAWS_A_DIMENSION * draws.dim
    if not kept.any():
        return None
    parts = torch.stack([white[region == index].T.cov() for index in kept.nonzero()[:, 0]])
    values, vectors = torch.linalg.eigh(parts)
    flat = sizes[kept] * (values[:, 0] < FLAT * median(values, 1))
    if 2 * flat.sum() < sizes[kept].sum():
        return None
    normal = torch.linalg.eigh((vectors[:, :, 0].T * flat) @ vectors[:, :, 0])[1][:, -1:]
    padding = (0, 0, 1, linalg.feature_count(draws.dim) - draws.dim - 1)
    return Pins(mean=mean, factor=factor, weights=torch.nn.functional.pad(normal, padding))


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
    """Keep the pins that are tight on held-out draws, except any that repeats tighter ones."""
    ratios, rough = rough.tightness(held)
    slopes = torch.nn.functional.normalize(rough.jacobian(held.thinned(FIRST_LOOK).points), dim=2)
    cosines, chosen = slopes @ slopes.mT, list[int]()
    for pin in (ratios < PROMISING).nonzero()[:, 0].tolist():
        before, after = (cosines[:, rows][:, :, rows].det() for rows in (chosen, [*chosen, pin]))
        chosen += [pin] * bool((after / before).nanmedian() > REPEATS)
    return replace(rough, weights=rough.weights[:, chosen])


def _tightest(held: Draws, *trials: Pins) -> Pins:
    """Return the pins that are tightest on held-out draws, preferring the earlier trials."""
    scores = [
        float((pins.tightness(held)[0] / PROMISING).prod()) / TIGHTER**place if pins else 1.0
        for place, pins in enumerate(trials)
    ]
    return trials[scores.index(min(scores))]


def _starts(split: Split) -> Iterator[Pins]:
    """Yield rough pins to start from.

    Every update calls this, so it yields nothing unless a cheap check shows a thin shape.
    """
    mixtures = [entry for entry in split.earlier if isinstance(entry.candidate, Regions)]
    train, dim = split.train, split.train.dim
    affordable = min(MOST_FEATURES, train.effective / DRAWS_A_FEATURE[0])
    if not mixtures or dim < 2 or linalg.feature_count(dim) > affordable:
        return
    leader, best = (max(some, key=lambda s: s.mean).candidate for some in (split.earlier, mixtures))
    if isinstance(leader, NonMixture) and (leader.exact or split.base):
        return
    assert isinstance(best, Regions)
    gaining = dim > FEW_DIMENSIONS and _still_gaining(best, mixtures)
    across = _across_regions(best, train) if gaining else None
    if not (across or _loses_a_quadratic(best, split)):
        return
    train, held, found = train.thinned(MOST_DRAWS), split.held.thinned(MOST_DRAWS), []
    for curves in (False, True):
        pins = _promising(rough_pins(train, curves, min(MOST_PINS, dim - 1)), held)
        found.append(_promising(pins.refitted(train), held) if pins else pins)
    yield from filter(None, (_tightest(held, *found), across))


def thin_pins(split: Split) -> Iterator[Pins]:
    """Yield each start's thin pins, which may be none. A latent layer is added if it helps."""
    for pins in _starts(split):
        train, held = split.train.thinned(MOST_DRAWS), split.held.thinned(MOST_DRAWS)
        pins = _tightest(held, pins, _with_encoder(pins, train, held).refitted(train))
        ratios, pins = pins.tightness(held)
        yield replace(pins, weights=pins.weights[:, ratios < THIN])
