"""Count the draws that support a posterior, in the directions in which it has moved.

A posterior is a product of fitted factors and perhaps a likelihood. An update has one factor, and
a combination several. Each is looked at along its thinnest columns, the direction of the shift, the
one most narrowed, the model's predictions, the derived quantities, its density and the likelihood.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.numerics.sample import Sample
from flagtorch.numerics.weights import Weights
from flagtorch.priors.interface import Candidate, Prior
from flagtorch.priors.synthetic import Synthetic
from flagtorch.priors.walls import Walls
from flagtorch.variables.draws import Draws
from flagtorch.verdict import checks
from flagtorch.verdict.fidelity import Fidelity
from flagtorch.verdict.profiles import Profiles
from flagtorch.verdict.shifts import (
    MOST_SHIFT,
    OF_PARAMETER,
    OF_QUANTITY,
    normal_scores,
    standardised,
    two_valued,
)

Function = Callable[[Tensor], Tensor]

REAL_DRAWS, FITTED_DRAWS, FITTED_ELEMENTS = 50_000, 16_384, 2**21
MODEL_DRAWS = 4096  # real or fitted, at which the model is run
FIRST_DRAWS = 256  # at which the likelihood is evaluated, unless none of them is near
COLUMNS, PREDICTIONS = 12, 4  # the thinnest are profiled
MOST_COLUMNS, DRAWS_A_COLUMN = 300, 5  # for the covariances that give the most narrowed direction
WELL_BEYOND = 2.0  # in log density, below the least at any of a factor's own draws
TAIL_DRAWS = 10  # so many give a tail's probability to within a third
FEW_DIRECTIONS = 4  # in more, no draw is near even an ordinary posterior
NEIGHBOURS, CHANCE = 20, 1e-4  # of the test whether draws surround a narrow likelihood

SHIFT, NARROWED = "along the direction in which it moved", "along the direction most narrowed"
PREDICTION, QUANTITY = "in the model's predictions", "in a derived quantity"
LIKELIHOOD, DENSITY = "along the new likelihood", ""


@dataclass(frozen=True, kw_only=True)
class Factor:
    """A density that was fitted to draws, and how it enters the posterior."""

    name: str = "the reservoir"
    prior: Prior
    columns: Tensor | slice  # the posterior's columns that it covers
    labels: Sequence[str]  # the variable of each of those columns
    rivals: Sequence[Candidate]  # other densities that its draws support
    fidelity: Fidelity | None = None  # its two-sample test, if it had one
    tested: Tensor | None = None  # its own draws in that test
    walls: Walls | None = None  # at which it is cut
    power: float = 1.0  # to which it is raised
    times: int = 1  # how often a difference from a rival enters
    misfit: float = 0.0  # a known error of its slope, in the draws' deviations
    # Whether its tails count for more than a prior's, as when it is divided by another density.
    exposed_tails: bool = False
    enough: checks.Check = checks.DRAWS_BEYOND  # of its draws beyond the posterior's median


@dataclass(frozen=True, kw_only=True)
class Lens:
    """What the model shows of a posterior's draws, as far as it can."""

    quantities: Function | None = None  # [draws, elements]
    slopes: Tensor | None = None  # of some predictions at the old draws' mean, [columns, rows]
    log_likelihood: Function | None = None


class Witnesses(NamedTuple):
    values: Tensor  # at the posterior's draws
    profiles: Profiles
    places: list[str]
    weights: list[float]  # what an error in each counts for


@dataclass(frozen=True, kw_only=True)
class Support:
    """How well one factor's draws cover the posterior."""

    name: str
    count: int
    effective: float
    dim: int
    narrowing: float  # the posterior's standard deviation over the draws', in a typical column
    beyond: float  # how many of its draws lie further out than the posterior's median does
    where: str  # that is least, as a phrase
    stray: float  # the share of the posterior that lies well beyond all of its draws
    guessed: bool  # whether the posterior lies where the fit is a guess
    tail: float  # the most of a column's posterior that lies beyond the last `TAIL_DRAWS` draws
    direction: Tensor  # the posterior's draws along the direction of the shift, [draws, 1]
    witnesses: Witnesses
    errors: Tensor  # along each witness, in posterior standard deviations
    fidelity: Fidelity | None
    rows_gap: float = 0.0  # if it is synthetic rows: the worst shift of their draws from the real

    @cached_property
    def _counted(self) -> list[float]:
        pairs = zip(self.errors.tolist(), self.witnesses.weights, strict=True)
        return [min(error * weight, MOST_SHIFT) for error, weight in pairs]

    @property
    def worst(self) -> float:
        """Return what the worst error along a witness counts for."""
        return max(self._counted)

    @property
    def worst_place(self) -> str:
        return self.witnesses.places[self._counted.index(self.worst)]


def support(factor: Factor, points: Tensor, log_prob: Tensor, lens: Lens, seen: Tensor) -> Support:
    """Look at a factor from the posterior's `points`, where the quantities are `seen`."""
    prior, own = factor.prior, points[:, factor.columns]
    real = prior.draws.thinned(REAL_DRAWS)
    real = real.moved(prior.warp.inv(real.points))
    mean = real.weights @ real.points
    variance = real.weights @ (real.points - mean).square_()
    fitted, (shift, narrowed) = _fitted(factor), _shift(prior, own, (mean - own) / variance)
    some = _thinnest(real.points, real.weights, own, COLUMNS)
    found = [_along_directions(factor, real, fitted, own, some, shift, narrowed, lens.slopes)]
    if lens.quantities and not (events := two_valued(seen)).all():
        found += [_along_quantities(factor, real, fitted, points, lens.quantities, seen, ~events)]
    witnesses = Witnesses(
        torch.cat([each.values for each in found], 1),
        Profiles.joined([each.profiles for each in found]),
        [place for each in found for place in each.places],
        [weight for each in found for weight in each.weights],
    )
    profiles, heights = witnesses.profiles, prior.smooth.log_prob(real.points)
    # Quantities are not counted. Nor are directions under synthetic rows, which reach far.
    learned = prior.smooth if isinstance(prior.smooth, Synthetic) else None
    counted = len(some) if learned else len(found[0].places)
    counts = list(zip(profiles.beyond.tolist(), witnesses.places, strict=True))[:counted]
    thinner = real.weights @ (heights < log_prob.median()).double()
    counts.append((float(thinner) * prior.draws.effective, DENSITY))
    if lens.log_likelihood and narrowed < FEW_DIRECTIONS and not learned:
        counts.append((_likelier(lens.log_likelihood, real, own, narrowed), LIKELIHOOD))
    beyond, where = min(counts, key=lambda count: count[0])
    stray = float((log_prob < heights.min() - WELL_BEYOND).double().mean())
    # The model's own form, or the draws' log densities, give the slope without any draws there.
    formed = bool(learned or (prior.non_mixture and prior.non_mixture.exact))
    guessed = factor.enough.level(beyond) > 0
    return Support(
        name=factor.name,
        count=len(prior.draws),
        effective=prior.draws.effective,
        dim=prior.free_dim,
        narrowing=float((own.var(0) / variance).mean().sqrt()),
        beyond=beyond,
        where=where,
        stray=stray,
        guessed=guessed or (factor.exposed_tails and checks.STRAY.level(stray) > 0),
        tail=_tail(real, own, some),
        direction=own @ shift,
        witnesses=witnesses,
        errors=torch.hypot(profiles.miss, profiles.guess * (not formed)),
        fidelity=factor.fidelity,
        rows_gap=learned.gap if learned else 0.0,
    )


def _fitted(factor: Factor) -> Sample:
    """Return draws of the fit. Where only chains can make those, the test's own have to do."""
    prior, rng = factor.prior, Random(0, factor.prior.draws.points.device)
    count = max(min(FITTED_DRAWS, FITTED_ELEMENTS // prior.draws.dim), MODEL_DRAWS)
    tested = prior.draws.points[:0] if factor.tested is None else factor.tested
    if not prior.non_mixture:
        points = prior.sample(count, rng)
        logs = points.new_zeros(count)
    else:
        drawn = prior.non_mixture.weighted_sample(count, rng)
        better = drawn and Weights(drawn[1]).effective_size > len(tested)
        points, logs = drawn if drawn and better else (tested, tested.new_zeros(len(tested)))
    inside = points.isfinite().all(1) & (factor.walls.allow(points) if factor.walls else True)
    weights = Weights(logs[inside])
    size = weights.effective_size if len(weights) else 0.0
    return Sample(points[inside], weights.normalised, size)


def _shift(prior: Prior, points: Tensor, rough: Tensor) -> tuple[Tensor, float]:
    """Return the direction in which the posterior has moved, and in how many it has narrowed.

    The first is the prior's mean slope over the posterior. By Stein's identity, the covariance of
    that slope with the draws is -1 in each direction that the data leave alone. The `rough` slopes
    stand in where a capped fit has no gradient.
    """
    slopes = linalg.gradient_of(prior.smooth.log_prob, points).nan_to_num(0.0, 0.0, 0.0)
    slopes = slopes.where(slopes.any(1, keepdim=True), rough)
    narrowed = points.shape[1] + ((points - points.mean(0)) * slopes).sum(1).mean()
    return -slopes.mean(0)[:, None], min(max(float(narrowed), 1.0), points.shape[1])


def _thinnest(values: Tensor, weights: Tensor, posterior: Tensor, most: int) -> Tensor:
    """Return the columns with the least weight beyond the posterior's median."""
    if values.shape[1] <= most:
        return torch.arange(values.shape[1], device=values.device)
    above = weights @ (values > median(posterior)).double()
    return torch.minimum(above, 1 - above).argsort(stable=True)[:most]


def _along_directions(
    factor: Factor,
    real: Draws,
    fitted: Sample,
    points: Tensor,
    columns: Tensor,
    shift: Tensor,
    count: float,
    slopes: Tensor | None,
) -> Witnesses:
    """Look along some `columns`, and across them all. The data have narrowed `count` directions."""
    natural = math.sqrt(count) - 1
    kinds = [(shift, SHIFT, OF_QUANTITY, natural)]
    if 1 < real.dim <= min(MOST_COLUMNS, min(real.effective, len(points)) / DRAWS_A_COLUMN):
        narrowed, share = _most_narrowed(real, points, shift)
        kinds.append((narrowed, NARROWED, OF_QUANTITY, share * natural))
    if slopes is not None and slopes.shape[1] and real.dim > 1:
        few = real.thinned(MODEL_DRAWS)
        some = slopes[:, _thinnest(few.points @ slopes, few.weights, points @ slopes, PREDICTIONS)]
        kinds.append((some, PREDICTION, OF_PARAMETER, min(natural, math.log(slopes.shape[1]) / 4)))
    matrix = torch.cat([kind[0] for kind in kinds], 1)
    each = [(f"in {factor.labels[column]!r}", OF_PARAMETER, 0.0) for column in columns.tolist()]
    each += [kind[1:] for kind in kinds for _ in range(kind[0].shape[1])]
    places, weights, allowances = zip(*each, strict=True)
    old, made, values = (
        torch.cat([rows[:, columns], rows @ matrix], 1)
        for rows in (real.points, fitted.points, points)
    )
    among, allowance = factor.prior.draws.effective, points.new_tensor(allowances)
    profiles = Profiles.of(real.moved(old), among, fitted.moved(made), values, allowance)
    return Witnesses(values, profiles, list(places), list(weights))


def _most_narrowed(real: Draws, points: Tensor, shift: Tensor) -> tuple[Tensor, float]:
    """Return that direction, and its absolute correlation with the shift's over the draws."""
    few = real.thinned(FITTED_DRAWS)
    factor = linalg.cholesky(linalg.moments(few.points, few.weights)[1])
    white = linalg.invert_lower(factor)
    axis = torch.linalg.eigh(white @ linalg.moments(points)[1] @ white.T)[1][:, :1]
    return white.T @ axis, float(torch.cosine_similarity(axis, factor.T @ shift, 0).abs())


def _along_quantities(
    factor: Factor,
    real: Draws,
    fitted: Sample,
    points: Tensor,
    quantities: Function,
    seen: Tensor,
    wanted: Tensor,
) -> Witnesses:
    """The columns that the factor lacks keep the posterior's values."""
    few, seen = real.thinned(MODEL_DRAWS), seen[:, wanted]
    step = max(1, len(fitted) // MODEL_DRAWS)
    weights = fitted.weights[::step]
    own = torch.cat([few.points, fitted.points[::step]])
    rows = points[torch.arange(len(own), device=own.device) % len(points)]
    rows[:, factor.columns] = own
    values = quantities(rows)[:, wanted]
    some = _thinnest(values[: len(few)], few.weights, seen, COLUMNS)
    values = torch.cat([values[:, some], seen[:, some]])
    values = values.log().where((values > 0).all(0), values)  # as a positive parameter is taken
    old, made, seen = values.tensor_split([len(few), len(own)])
    fitted = Sample(made, weights / weights.sum(), fitted.effective / step)
    profiles = Profiles.of(few.moved(old), factor.prior.draws.effective, fitted, seen)
    profiles = replace(profiles, guess=profiles.guess * _is_directed(seen, points))
    return Witnesses(seen, profiles, [QUANTITY] * len(some), [OF_QUANTITY] * len(some))


def _is_directed(values: Tensor, points: Tensor) -> Tensor:
    """Say which quantities mostly rise along one direction, as a contrast or a ratio does.

    Others, such as a sum of squares, lie beyond all the draws wherever the new data are precise.
    """
    if points.shape[1] > min(MOST_COLUMNS, len(points) / DRAWS_A_COLUMN):
        return torch.zeros_like(values[0], dtype=torch.bool)
    mean, covariance = linalg.moments(points)
    white = linalg.whiten(points, mean, linalg.cholesky(covariance))
    return (white.T @ standardised(normal_scores(values)) / len(points)).square().sum(0) > 0.5


def _likelier(log_likelihood: Function, real: Draws, points: Tensor, narrowed: float) -> float:
    """Count the draws that fit the new data better than the posterior's median draw does.

    A narrow likelihood leaves none although they lie all around it. The nearest is then much nearer
    than the twentieth, and the count is infinite.
    """
    heights = log_likelihood(points[:: max(1, len(points) // FIRST_DRAWS)])
    for count in (FIRST_DRAWS, MODEL_DRAWS):
        values = log_likelihood(real.even_points(count))
        if share := float((values >= heights.median()).double().mean()):
            return max(share * real.effective, 1.0)
    gaps = heights.max() - values.unique().flip(0)[:NEIGHBOURS]
    chance = (1 - (gaps[0] / gaps[-1]) ** (narrowed / 2)) ** (len(gaps) - 1)
    return 0.0 if chance < CHANCE else math.inf


def _tail(real: Sample, points: Tensor, columns: Tensor) -> float:
    share = min(TAIL_DRAWS / real.effective, 0.5)
    values = torch.cat([real.points[:, columns], -real.points[:, columns]], 1)
    top, order = values.topk(min(len(real), math.ceil(4 * share * len(real))), 0)
    last = (real.weights[order].cumsum(0) < share).sum(0, keepdim=True).clamp(max=len(top) - 1)
    outer = torch.cat([points[:, columns], -points[:, columns]], 1) > top.gather(0, last)
    return float(outer.double().mean(0).max())
