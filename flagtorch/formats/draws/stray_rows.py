"""Find the rows of a table that are no draws: summaries, a marked warm-up, and unfilled room."""

import re
from collections.abc import Iterator

import numpy as np

from flagtorch.formats.draws.columns import LEAST_ROWS, Columns
from flagtorch.formats.text import fold

_SUMMARY = re.compile(
    r"mean|average|median|mode|map|sd|std|st\.?dev|var|se|min|max|count|ess|r_?hat|[\d.]+ ?%"
)
WARM_UP = ("warmup", "warm_up", "is_warmup", "tune", "burnin", "burn_in")
MOST_SUMMARIES = 12  # rows at the end
LEAST_CODE = 99  # as -999, which stands for a missing value
ROUNDING = 1e-3  # in standard deviations, for two columns; its square for one


def drop_stray_rows(columns: Columns) -> None:
    while len(columns.table) >= LEAST_ROWS:
        found = ((what, rows) for what, rows in _suspects(columns) if 0 < rows.sum() < len(rows))
        if (stray := next(found, None)) is None:
            return
        (what, rows), table = stray, columns.table
        columns.notes.append(
            f"Left out {rows.sum():,} row(s) from {table.unit} {table.lines[rows][0]} on, which "
            f"are no draws but {what}."
        )
        columns.keep_rows(~rows)


def _suspects(columns: Columns) -> Iterator[tuple[str, np.ndarray]]:
    table, numeric = columns.table, columns.numeric()
    place = np.arange(len(table))
    last = place >= len(table) - MOST_SUMMARIES
    if (column := columns.find(*WARM_UP)) in numeric and np.isin(numeric[column], (0, 1)).all():
        del columns.left[column]
        yield "warm-up", numeric.pop(column) == 1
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
        yield "a code for missing values", codes & (abs(points[:, 0]) >= LEAST_CODE)
    yield "summaries", place >= _row_of_means(points)


def _row_of_means(points: np.ndarray) -> int:
    """The first of the last rows that holds the means of all before it; or else the row count."""
    first = len(points) - MOST_SUMMARIES
    limit = ROUNDING ** (1 if points.shape[1] > 1 else 2)
    with np.errstate(all="ignore"):
        total, spread = points[:first].sum(0), points[:first].std(0)
        for row in range(first, len(points)) if (spread > 0).any() else ():
            if (abs(points[row] - total / row) <= limit * spread)[spread > 0].all():
                return row
            total = total + points[row]
    return len(points)
