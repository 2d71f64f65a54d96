"""Find out by trial which of a model's arrays run along its rows, and what part each plays."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum

import torch
from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.synthetic.likelihood import Bounds, OpenLikelihood, Template, row_counts

NUDGE = 0.37  # of a standard deviation: a change that no symmetry of the data undoes
UNCHANGED = 1e-9  # relative; pages of one batch may round differently
# Of the typical deviation in its array. A column that is constant here may have varied elsewhere.
LEAST_SCALE = 0.3
EDGE = 1e-4  # by which a value is moved off its bound, in units of the values' mean distance to it


class Role(Enum):
    INPUT = "a continuous input"
    INDEX = "an index"
    OUTCOME = "an outcome"


@dataclass(frozen=True, kw_only=True, eq=False)
class Column:
    """One of the model's arrays that synthetic rows have values of their own for."""

    place: int  # in `OpenLikelihood.arrays`
    role: Role
    values: Tensor  # the holder's own
    axis: int | None  # along which the rows run; None for a single observation
    bounds: Bounds
    learned: Tensor | None = None  # a mask of the elements that the likelihood has a slope in

    def free(self, values: Tensor) -> Tensor:
        """Map values within the bounds to the real line."""
        low, high, _ = self.bounds
        if low == -math.inf:
            return values
        if high < math.inf:
            return ((values - low) / (high - low)).logit(EDGE)
        return (values - low).clamp(min=EDGE * float((values - low).mean())).log()

    def bounded(self, free: Tensor) -> Tensor:
        low, high, _ = self.bounds
        if low == -math.inf:
            return free
        return low + (free.exp() if high == math.inf else (high - low) * free.sigmoid())

    def moments(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the deviation over the pages and rows of [pages, ...] values."""
        axes = (0,) if self.axis is None else (0, self.axis + 1)
        mean, deviation = free.mean(axes, True), free.std(axes, correction=0, keepdim=True)
        varies = deviation > UNCHANGED * mean.abs()
        if not varies.any():
            return mean, mean.abs().where(mean != 0, 1.0)
        least = LEAST_SCALE * deviation[varies].median()
        return mean, deviation.where(varies, least)


def find_columns(template: Template, theta: Tensor) -> list[Column]:
    """Return the outcomes, the indices and the inputs. `theta` is one plausible draw.

    An array runs along the rows if a change in its last slice changes the last row alone.
    """
    position = template.positions(theta[None], template.fillers[None], len(template.places))[:, :1]
    likelihood, position = template.likelihood.given_locals(position, Random(0, theta.device))
    trials = list(_candidates(likelihood))
    changes = [change for column in trials for change in _changes(column)]
    pages = {
        place: torch.stack([own, *(new if p == place else own for p, new in changes)])[None]
        for place, own in {column.place: column.values for column in trials}.items()
    }
    with torch.enable_grad():
        floats = {p: page.requires_grad_() for p, page in pages.items() if page.is_floating_point()}
        terms = likelihood.terms(position, pages)[0]
        slopes = dict.fromkeys(floats)
        if terms.requires_grad:
            found = torch.autograd.grad(terms[0].sum(), [*floats.values()], allow_unused=True)
            slopes = dict(zip(floats, found, strict=True))
    own, others, columns = terms[0].detach(), terms[1:].detach(), dict[int, Column]()
    for column, (last, whole, negated, raised) in zip(trials, others.split(4), strict=True):
        changed, outcome = ~last.isclose(own, UNCHANGED, 0), column.role is Role.OUTCOME
        matters = _in_one_row(changed, column, likelihood) and not whole.allclose(own, UNCHANGED, 0)
        if column.place in columns or not (outcome or matters):
            continue
        if not column.bounds.discrete:
            column = _continuous(column, slopes.get(column.place), negated, raised)
        if column.role is not Role.INPUT or column.learned is not None:
            columns[column.place] = column
    return list(columns.values())


def _outcomes(likelihood: OpenLikelihood) -> Iterator[Column]:
    for place, (values, bounds) in enumerate(
        zip(likelihood.arrays, likelihood.outcomes, strict=False)
    ):
        if values.numel() and values.isfinite().all():
            axis = 0 if values.ndim else None
            yield Column(place=place, role=Role.OUTCOME, values=values, axis=axis, bounds=bounds)


def outcome_columns(likelihood: OpenLikelihood) -> list[Column]:
    """Return the outcomes that have a term for each element, and so can be simulated one by one."""
    return [c for c in _outcomes(likelihood) if c.values.shape == likelihood.shapes[c.place]]


def _candidates(likelihood: OpenLikelihood) -> Iterator[Column]:
    """Yield each array that might be replaced, once for each axis that might be that of rows."""
    sites = len(likelihood.outcomes)
    counts = row_counts(likelihood.shapes, likelihood.arrays[:sites])
    yield from _outcomes(likelihood)
    for place, values in enumerate(likelihood.arrays[sites:], sites):
        if place in likelihood.frozen:
            continue
        if indices := _index_range(values, likelihood):
            role, bounds = Role.INDEX, indices
        elif values.is_floating_point() and values.isfinite().all():
            role, bounds = Role.INPUT, Bounds()
        else:
            continue
        for axis in (axis for axis, length in enumerate(values.shape) if length in counts):
            yield Column(place=place, role=role, values=values, axis=axis, bounds=bounds)


def _index_range(values: Tensor, likelihood: OpenLikelihood) -> Bounds | None:
    """Return the values that an index may take, or None if the model picks nothing by it."""
    low, high = -math.inf, math.inf
    for index, length in likelihood.lookups if values.dtype != torch.bool else ():
        if index.numel() == values.numel():
            offsets = (values.flatten() - index.flatten()).unique()
            if len(offsets) == 1 and (first := float(offsets)).is_integer():
                low, high = max(low, first), min(high, first + length - 1)
    return Bounds(low, high, True) if low <= high < math.inf else None


def _changes(column: Column) -> list[tuple[int, Tensor]]:
    """Return the array with its last row changed, with all changed, negated, and raised by 1."""
    values, (low, high, _) = column.values, column.bounds
    if column.role is Role.INDEX:
        whole = (values - int(low) + 1) % int(high - low + 1) + int(low)
    elif column.bounds.discrete:
        whole = values
    else:
        whole = values + NUDGE * column.moments(values[None])[1][0]
    last = values.clone()
    if column.axis is not None:
        last.select(column.axis, -1).copy_(whole.select(column.axis, -1))
    outside = (values, values) if column.bounds.discrete else (-values, values + 1)
    return [(column.place, each) for each in (last, whole, *outside)]


def _in_one_row(changed: Tensor, column: Column, likelihood: OpenLikelihood) -> bool:
    rows = 1 if column.axis is None else column.values.shape[column.axis]
    sites = changed.split([math.prod(shape) for shape in likelihood.shapes])
    return all(site.sum() <= math.ceil(len(site) / rows) for site in sites)


def _continuous(column: Column, slope: Tensor | None, negated: Tensor, raised: Tensor) -> Column:
    """Bound the column where the likelihood fails outside, and mark what has a slope."""
    values, bounds = column.values, column.bounds
    if bounds.low == -math.inf and values.min() >= 0 and not negated.isfinite().all():
        bounds = Bounds(0.0, 1.0 if values.max() <= 1 and not raised.isfinite().all() else math.inf)
    learned = None if slope is None else slope[0, 0] != 0
    if learned is not None and column.axis is not None:
        learned = learned.any(column.axis, keepdim=True).expand_as(values)
    return replace(
        column, bounds=bounds, learned=learned if learned is not None and learned.any() else None
    )
