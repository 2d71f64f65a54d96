"""Learn synthetic rows from the draws as a recipient could, who knows only what rows look like."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.models.template import MODEL_ERRORS
from flagtorch.numerics.random import Random
from flagtorch.priors.synthetic import fit_synthetic
from flagtorch.synthetic.columns import Column, Role
from flagtorch.synthetic.pair import Task

ROWS_A_ROW = 1.5  # learned ones in each fit, for each real one


class Search(NamedTuple):
    real: Tensor  # [rows, features]
    learned: Tensor
    gap: float  # of the learned rows' draws from the real ones


def row_count(columns: Sequence[Column]) -> int:
    """Count the rows of the longest outcome or, if there is none, of the longest other array."""
    outcomes = [column for column in columns if column.role is Role.OUTCOME]
    return max(map(_length, outcomes or columns))


def _length(column: Column) -> int:
    return 1 if column.axis is None else column.values.shape[column.axis]


def searched_columns(task: Task) -> list[Column]:
    """Return the arrays that have continuous values in each row."""
    count = row_count(task.columns)
    return [c for c in task.columns if c.learned is not None and _length(c) == count > 1]


def search(task: Task, compared: Sequence[Column], rng: Random) -> Search | None:
    """Return the real and the learned rows of `compared`, or None if the model fails on others."""
    count, settings = row_count(task.columns), task.settings
    rows = max(
        settings.row_count(task.draws.dim), min(round(ROWS_A_ROW * count), settings.most_rows)
    )
    blind = replace(
        task,
        columns=[_decoy(column, rng) for column in task.columns],
        settings=replace(settings, least_rows=rows, first_rows=rows),
    )
    fit = None
    with suppress(*MODEL_ERRORS):
        fit = fit_synthetic(blind, rng)
    if fit is None:
        return None
    arrays = fit.density.rows.arrays(fit.density.numbers[None])
    real = _features(compared, {column.place: column.values[None] for column in compared})
    learned = _features(compared, {place: values[0] for place, values in arrays.items()})
    return Search(real, learned[learned.isfinite().all(1)], fit.gap)


def _decoy(column: Column, rng: Random) -> Column:
    """Make up values with the column's means and deviations. Discrete outcomes are shuffled."""
    values = column.values
    if column.learned is not None:
        mean, deviation = column.moments(column.free(values[None]))
        drawn = column.bounded(mean + deviation * rng.normal(*values.shape))[0]
        values = drawn.to(values).where(column.learned, values)
    elif column.axis is not None and column.role is Role.OUTCOME:
        values = values.index_select(column.axis, rng.permutation(_length(column)))
    return replace(column, values=values)


def _features(columns: Sequence[Column], pages: Mapping[int, Tensor]) -> Tensor:
    """Lay the learned elements of [pages, ...] arrays side by side, as [all rows, features]."""
    parts = []
    for column in columns:
        assert column.axis is not None and column.learned is not None
        values = pages[column.place].double().movedim(column.axis + 1, 1).flatten(0, 1)
        parts.append(values[:, column.learned.select(column.axis, 0)].reshape(len(values), -1))
    return torch.cat(parts, 1)
