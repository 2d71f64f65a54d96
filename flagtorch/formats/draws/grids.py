"""A table whose rows are the points of a grid. Its density gives them their weights."""

import math
from collections.abc import Iterable

import numpy as np

from flagtorch.errors import listing
from flagtorch.formats.draws import densities, weights
from flagtorch.formats.draws.columns import LEAST_ROWS, Columns
from flagtorch.formats.draws.counters import CHAIN_NAMES, DRAW_NAMES, ROW_NAMES
from flagtorch.formats.draws.reader import Imported, ReadOptions
from flagtorch.formats.text import fold

MOST_COLUMNS = 40
UNEVEN = 0.05  # of a step, which rounding may leave
# The median second difference over the first. It is near 1.7 for draws, and near 0 for a curve.
SMOOTH = 0.5


def find(columns: Columns, options: ReadOptions) -> list[int] | None:
    """The columns that span a grid, if the others are functions of them."""
    count, counters = len(columns.table), (*CHAIN_NAMES, *DRAW_NAMES)
    if (
        count < LEAST_ROWS
        or len(columns.left) > MOST_COLUMNS
        or columns.find(*counters) is not None
    ):
        return None
    numeric = {
        column: values
        for column, values in columns.numeric().items()
        if (name := columns.left[column]) not in ("", *ROW_NAMES, fold(options.log_density))
        and not (densities.role_of(name) or weights.may_be_weights(name, options.weights))
        and np.isfinite(values).all()
    }
    levels = {column: np.unique(values) for column, values in numeric.items()}
    axes = [column for column, own in levels.items() if 1 < len(own) <= count / 2]
    if not axes or math.prod(len(levels[column]) for column in axes) != count:
        axes = [c for c, own in levels.items() if len(own) == count and _is_even(own)][-1:]
    if not axes or len(np.unique(np.stack([numeric[c] for c in axes], 1), axis=0)) < count:
        return None
    order = np.lexsort([numeric[column] for column in axes])
    others = [v[order] for c, v in numeric.items() if c not in axes and len(levels[c]) > 1]
    counts = len(axes) == 1 or not any((levels[column] % 1).any() for column in axes)
    return axes if not counts or all(map(_is_smooth, others)) else None


def _is_even(levels: np.ndarray) -> bool:
    scales = [levels, np.log(levels)] if levels[0] > 0 else [levels]
    return any(np.ptp(np.diff(own)) < UNEVEN * np.diff(own).mean() for own in scales)


def _is_smooth(values: np.ndarray) -> bool:
    return bool(np.median(abs(np.diff(values, 2))) < SMOOTH * np.median(abs(np.diff(values))))


def log_volumes(axes: Iterable[np.ndarray]) -> np.ndarray | float:
    """Of each row's cell. The steps of a grid need not be even."""
    total: np.ndarray | float = 0.0
    for values in axes:
        levels, place = np.unique(values, return_inverse=True)
        total = total + (np.log(np.gradient(levels))[place] if len(levels) > 1 else 0.0)
    return total


def imported(
    columns: Columns, axes: list[int], log_weights: np.ndarray | None, options: ReadOptions
) -> Imported:
    table, asked, log_density = columns.table, options.log_density, None
    columns.drop(lambda name: name in ("", *ROW_NAMES))
    roles = densities.named(columns, options.only) if asked is True else {}
    plain = [c for c, role in roles.items() if role.factor > 0 and not role.is_log]
    if isinstance(asked, str):
        log_density = columns.take(table.names[table.require(asked)])
    elif any(table.numbers(column).min() < 0 for column in plain) or not plain:
        log_density = densities.combined(columns, roles) if roles else None
    if log_weights is None and options.weights:
        text = f"The rows are a regular grid over {listing(table.names[c] for c in axes)}"
        if log_density is None:
            columns.notes.append(
                f"{text}, and not draws, yet they get equal weights. Name the posterior's column "
                "with --weights (weights=), or its logarithm's with --log-density (log_density=)."
            )
        else:
            columns.notes.append(
                f"{text}, so each is weighted by its density. For equal weights, pass --weights "
                "none (weights=False)."
            )
            log_weights = log_density + log_volumes(table.numbers(column) for column in axes)
    return with_weight(columns, log_weights, log_density, options)


def with_weight(
    columns: Columns,
    log_weights: np.ndarray | None,
    log_density: np.ndarray | None,
    options: ReadOptions,
) -> Imported:
    """Without the rows of no weight, whose other cells may be missing."""
    if log_weights is not None and (kept := log_weights != -np.inf).any():
        columns.keep_rows(kept)
        log_weights, log_density = (
            log_weights[kept],
            None if log_density is None else log_density[kept],
        )
    return columns.imported(options, log_weights=log_weights, log_density=log_density)
