"""Find the rows of a table that are no draws: summaries, a marked warm-up, and unfilled room."""

import re
from collections.abc import Collection, Iterator

import numpy as np

from flagtorch.errors import FlagtorchError
from flagtorch.formats.draws.columns import LEAST_ROWS, Columns, is_wanted
from flagtorch.formats.draws.counters import CHAIN_NAMES, DRAW_NAMES
from flagtorch.formats.draws.long import VALUE_COLUMNS
from flagtorch.formats.text import fold

_SUMMARY = re.compile(
    r"mean|average|median|mode|map|sd|std|st\.?dev|var|se|min|max|count|ess|r_?hat|[\d.]+ ?%"
)
WARM_UP = ("warmup", "warm_up", "is_warmup", "tune", "burnin", "burn_in")
MOST_SUMMARIES = 12  # rows at the end
LEAST_CODE = 99  # as -999, which stands for a missing value
ROUNDING = 1e-3  # in standard deviations, for two free columns; its square for one
RANK_ROWS = 200


def drop_stray_rows(columns: Columns, only: Collection[str] | None) -> None:
    """A long table is left alone, since its rows are single values."""
    _drop_warm_up(columns, only)
    while len(columns.table) >= LEAST_ROWS and not _is_long(columns):
        found = ((what, rows) for what, rows in _suspects(columns) if 0 < rows.sum() < len(rows))
        if (stray := next(found, None)) is None:
            return
        (what, rows), table = stray, columns.table
        columns.notes.append(
            f"Left out {rows.sum():,} row(s) from {table.unit} {table.lines[rows][0]} on, which "
            f"are no draws but {what}."
        )
        columns.keep_rows(~rows)


def _is_long(columns: Columns) -> bool:
    numeric, places = columns.numeric(), (columns.find(*DRAW_NAMES), columns.find(*CHAIN_NAMES))
    if places[0] not in numeric:
        return False
    counters = np.stack([numeric[place] for place in places if place in numeric], 1)
    named = columns.find(*VALUE_COLUMNS) is not None or places[1] is not None
    return named and 2 * len(np.unique(counters, axis=0)) <= len(counters)


def _drop_warm_up(columns: Columns, only: Collection[str] | None) -> None:
    """By a column of flags, which change far less often than a binary parameter does."""
    column, numeric = columns.find(*WARM_UP), columns.numeric()
    if column not in numeric or not np.isin(flags := numeric[column], (0, 1)).all():
        return
    name = columns.table.names[column]
    if is_wanted(name, only or ()) or np.count_nonzero(np.diff(flags)) > len(flags) / LEAST_ROWS:
        return
    if flags.all():
        raise FlagtorchError(
            f"{columns.table.source}: {name!r} marks every row as warm-up. Give the draws that "
            "follow it or, if that is a variable, name it with the others in --select (variables=)."
        )
    del columns.left[column]
    columns.notes.append(
        f"Left out {name!r}, and the {flags.sum():,.0f} row(s) it marks as warm-up."
    )
    columns.keep_rows(flags == 0)


def _suspects(columns: Columns) -> Iterator[tuple[str, np.ndarray]]:
    table, numeric = columns.table, columns.numeric()
    place = np.arange(len(table))
    last = place >= len(table) - MOST_SUMMARIES
    for cells in (table.columns[c] for c in columns.left if c not in numeric):
        if cells.dtype == object:
            words = [cell for cell in set(cells[last]) if _SUMMARY.fullmatch(fold(cell))]
            rows = np.isin(cells, words)
            if rows.sum() == len(words):
                yield "summaries", rows
    for values in numeric.values():
        steps = np.diff(values[~last])
        if steps[0] > 0 and (steps == steps[0]).all():  # a counter
            yield "summaries, by their numbers", last & ~(values >= values[0])
    smooth = [values for values in numeric.values() if (values[:LEAST_ROWS] % 1 > 0).any()]
    if not smooth:
        return
    points = np.stack(smooth, 1)
    # Zeros among the draws may be draws, as under a spike and slab.
    zeros = abs(points).sum(1) == 0
    if zeros[-2:].all() and zeros[zeros.argmax() :].all():
        yield "zeros that were never filled in", zeros
    if len(smooth) > 1:
        codes = (points == points[:, :1]).all(1) & (points[:, 0] % 1 == 0)
        codes &= abs(points[:, 0]) >= LEAST_CODE
        if not codes.all():
            low, high = points[~codes].min(0), points[~codes].max(0)
            far = abs(points - (low + high) / 2) > high - low
            yield "a code for missing values", codes & far.any(1)
    yield "summaries", place >= _row_of_means(points)


def _row_of_means(points: np.ndarray) -> int:
    """The first of the last rows that holds the means of all before it; or else the row count."""
    first = len(points) - MOST_SUMMARIES
    with np.errstate(all="ignore"):
        total, spread = points[:first].sum(0), points[:first].std(0)
        white = np.nan_to_num((points[:first] - total / first) / spread)[:RANK_ROWS]
        several = np.linalg.matrix_rank(white, 0.1 * len(white) ** 0.5) > 1
        limit = ROUNDING if several else ROUNDING**2
        for row in range(first, len(points)) if (spread > 0).any() else ():
            if (abs(points[row] - total / row) <= limit * spread)[spread > 0].all():
                return row
            total = total + points[row]
    return len(points)
