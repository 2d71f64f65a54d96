"""The columns of a table that count chains, draws and rows."""

from typing import NamedTuple

import numpy as np

from flagtorch.formats.draws.columns import Columns
from flagtorch.formats.text import fold

# A name with a dot or with two underscores is reserved. The others may be parameters.
CHAIN_NAMES = (".chain", "chain__", "chain", "chain_id")
DRAW_NAMES = (".draw", ".iteration", "draw", "iteration", "iter", "sample")
ROW_NAMES = ("index", "...1", "unnamed: 0")
LEAST_COUNTED = 4  # rows; fewer may rise by one each by chance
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
