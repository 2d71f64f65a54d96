"""The columns of a table that count chains, draws and rows."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from flagtorch.errors import listing
from flagtorch.formats.draws.columns import LEAST_ROWS, Columns, is_wanted
from flagtorch.formats.text import fold

# A name with a dot or with two underscores is reserved. The others may be parameters.
CHAIN_NAMES = (".chain", "chain__", "chain", "chain_id")
DRAW_NAMES = (".draw", ".iteration", "draw", "iteration", "iter", "sample")
ROW_NAMES = ("index", "...1", "unnamed: 0")
LEAST_COUNTED = 4  # rows; fewer may rise by one each by chance
ROUNDING = 1e-3  # of a step
IN_ORDER = 0.9  # of the steps from row to row; a counter falls only where a chain begins


class Counters(NamedTuple):
    chains: np.ndarray | None  # from 0
    draws: np.ndarray | None  # as the table counts them, within a chain or over all


def _whole(columns: Columns, column: int) -> np.ndarray | None:
    cells = columns.table.columns[column]
    return cells if cells.dtype != object and (cells % 1 == 0).all() else None


def take_counters(columns: Columns) -> Counters:
    """A column with a counter's name is one only if it holds whole numbers, or names chains."""
    chains = draws = None
    cells: np.ndarray | None
    for name in CHAIN_NAMES:
        if (column := columns.find(name)) is not None and chains is None:
            if columns.is_words(column) or name in CHAIN_NAMES[:2]:
                cells = columns.table.columns[column]
                chains = np.array([fold(c) for c in cells]) if cells.dtype == object else cells
            else:
                chains = _whole(columns, column)
            if chains is not None:
                del columns.left[column]
    for name in (*DRAW_NAMES, *ROW_NAMES):
        if (column := columns.find(name)) is not None:
            cells = _whole(columns, column)
            if name.startswith(".") or (cells is not None and _counts(cells)):
                del columns.left[column]
                draws = cells if draws is None and name in DRAW_NAMES else draws
    if 0 in columns.left and (cells := _whole(columns, 0)) is not None:
        if len(cells) >= LEAST_COUNTED and (np.diff(cells) == 1).all():
            del columns.left[0]  # row numbers under any heading
    columns.drop(lambda name: not name)
    return Counters(None if chains is None else np.unique(chains, return_inverse=True)[1], draws)


def _counts(cells: np.ndarray) -> bool:
    """A counter takes each value about equally often, which a discrete parameter seldom does."""
    times = np.unique(cells, return_counts=True)[1]
    rises = np.diff(cells) >= 0
    return bool(times.min() == times.max() or rises.mean() > IN_ORDER)


def take_unnamed_counters(
    columns: Columns, named: Counters, only: Collection[str] | None
) -> np.ndarray | None:
    """Take the columns that count under any other name. Returns each row's chain, if that shows."""
    names, numeric = columns.table.names, columns.numeric()
    found = {c: v for c, v in numeric.items() if not (only and is_wanted(names[c], only))}
    found = {column: values for column, values in found.items() if _is_regular(values)}
    if len(found) == len(columns.left):
        found = {}
    for column in found:
        del columns.left[column]
    if found:
        columns.notes.append(
            f"Left out {listing(names[column] for column in found)}, which only counts the rows or "
            "the chains. To keep it, name it with the others in --select (variables=)."
        )
    counts = [*found.values(), *([] if named.draws is None else [named.draws])]
    if named.draws is not None and (early := int((named.draws < 0).argmin())):
        columns.notes.append(
            f"The first {early:,} draws have negative numbers, as a warm-up has. Drop them with "
            f"--burn-in {early} (burn_in={early})."
        )
    return _chains_of(counts) if named.chains is None else named.chains


def _is_regular(values: np.ndarray) -> bool:
    """Whether it rises by one step at even intervals, and falls only back to its start."""
    if len(values) < LEAST_ROWS or not np.isfinite(values).all():
        return False
    changes = np.flatnonzero(np.diff(values)) + 1
    steps, runs = np.diff(values)[changes - 1], np.diff(changes, prepend=0)
    rises, restarts = steps[steps > 0], changes[steps < 0]
    if not len(rises) or np.ptp(runs):
        return False
    last = len(values) - changes[-1]  # may be cut short, if other runs show the interval
    if last > runs[0] or (last < runs[0] and len(runs) < LEAST_COUNTED):
        return False
    if (values % 1).any() and (len(restarts) or runs[0] > 1):
        return False  # such as the axis of a grid
    cycles = np.diff(restarts, prepend=0)
    return bool(
        np.ptp(rises) <= ROUNDING * rises[0]
        and (values[restarts] == values[0]).all()
        and (not len(cycles) or not np.ptp(cycles) or cycles.min() >= LEAST_ROWS)
    )


def _chains_of(counts: list[np.ndarray]) -> np.ndarray | None:
    """Chains may lie one under another, or take turns. They are fewer than their draws."""
    options = []
    for values in filter(_is_regular, counts):
        falls, place = np.diff(values) < 0, np.arange(len(values))
        run = int(np.flatnonzero(np.diff(values))[0]) + 1
        options += [
            np.unique(values, return_inverse=True)[1],
            np.r_[0, falls.cumsum()],
            place % run,
        ]
    options = [ids for ids in options if 1 < ids.max() + 1 <= len(ids) ** 0.5]
    return options[0] if options else None
