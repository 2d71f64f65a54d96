"""A table whose rows are the points of a grid. Its density gives them their weights."""

import math
from collections.abc import Iterable
from itertools import combinations

import numpy as np

from flagtorch.errors import listing
from flagtorch.formats.draws import densities
from flagtorch.formats.draws.columns import LEAST_ROWS, Columns
from flagtorch.formats.draws.counters import CHAIN_NAMES, DRAW_NAMES, ROW_NAMES
from flagtorch.formats.draws.reader import Imported, ReadOptions

MOST_COLUMNS, MOST_AXES = 40, 8
LEAST_FILLED = 0.4  # of the cells, where a grid is cut to a region
UNEVEN = 0.05  # of a step, which rounding may leave
# The median second difference over the first. It is near 1.7 for draws, and near 0 for a curve.
SMOOTH = 0.5


def find(columns: Columns) -> list[int] | None:
    """Find the columns that span a grid, or most of one, if the others are functions of them."""
    count = len(columns.table)
    if count < LEAST_ROWS or len(columns.left) > MOST_COLUMNS:
        return None
    numeric = {
        column: values
        for column, values in columns.numeric().items()
        if columns.left[column] not in ("", *ROW_NAMES, *CHAIN_NAMES, *DRAW_NAMES)
    }
    levels = {c: np.unique(values) for c, values in numeric.items() if np.isfinite(values).all()}
    few = sorted(
        (c for c in levels if 1 < len(levels[c]) <= count / 2), key=lambda c: len(levels[c])
    )
    lines = [[c] for c, own in levels.items() if len(own) == count and _is_even(own)]
    sizes = range(2, MOST_AXES + 1)
    lattices = (sorted(own) for size in sizes for own in combinations(few[:MOST_AXES], size))
    for axes in (*lattices, *lines[::-1]):
        filled = count / math.prod(len(levels[column]) for column in axes)
        if filled != 1 and not (
            LEAST_FILLED < filled < 1 and all(_is_even(levels[c]) for c in axes)
        ):
            continue
        if len(np.unique(np.stack([numeric[c] for c in axes], 1), axis=0)) < count:
            continue
        if len(axes) > 1 and all((levels[column] % 1).any() for column in axes):
            return axes
        # These may be counters, beside draws.
        order = np.lexsort([numeric[column] for column in axes])
        others = [v[order] for c, v in numeric.items() if c not in axes and (v != v[0]).any()]
        if others and all(map(_is_smooth, others)):
            return axes
    return None


def _is_even(levels: np.ndarray) -> bool:
    scales = [levels, np.log(levels)] if levels[0] > 0 else [levels]
    return any(np.ptp(np.diff(own)) < UNEVEN * np.diff(own).mean() for own in scales)


def _is_smooth(values: np.ndarray) -> bool:
    """Weights that span many orders of magnitude are smooth in their logarithms."""
    with np.errstate(all="ignore"):
        scales = [own[np.isfinite(own)] for own in (values, np.log(values))]
    return any(
        np.median(abs(np.diff(own, 2))) < SMOOTH * np.median(abs(np.diff(own)))
        for own in scales
        if len(own) >= LEAST_ROWS
    )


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
    roles = densities.named(columns, options.only) if asked is True else {}
    roles = {column: role for column, role in roles.items() if column not in axes}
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
    log_weights = None if options.weights is False else log_weights
    if log_weights is not None and (kept := log_weights != -np.inf).any():
        columns.keep_rows(kept)
        log_weights, log_density = (
            log_weights[kept],
            None if log_density is None else log_density[kept],
        )
    return columns.imported(options, log_weights=log_weights, log_density=log_density)
