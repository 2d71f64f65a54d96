"""Which row of a table is the header, and which rows are data."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from flagtorch.errors import FlagtorchError, notice
from flagtorch.formats.tables.rows import MISSING, SAMPLE_ROWS, Row, is_value
from flagtorch.formats.text import fold

_UNIT = re.compile(
    r"[(\[].*[)\]]|[^\w]+|.{1,8}[/°%$€£²³].{0,8}|[°%$€£].{0,4}"
    r"|[kmcdnµu]?[gmls]|[kmµu]?mol|mmhg|bpm|min|sec|h|hrs?|d|days?|weeks?|months?|y(ea)?rs?"
    r"|eur|usd|gbp|chf|units?|count|score|text|id"
)


def _trimmed(cells: list[Any]) -> list[Any]:
    last = max(i for i, cell in enumerate(cells) if str(cell).strip())
    return cells[: last + 1]


def _rejoin(cells: list[Any]) -> list[Any]:
    """Mend names such as b[1,2] and OMEGA(2,1) that were written without quotes."""
    names: list[Any] = []
    for cell in cells:
        if names and re.search(r"\[[\d, ]+$|[A-Z]\(\d+$", str(names[-1])):
            names[-1] += f",{cell}"
        else:
            names.append(cell)
    return names


def _is_marked(cells: list[Any]) -> bool:
    return str(cells[0]).startswith("#") and fold(cells[0]) != "#n/a"


def _has_data(cells: list[Any]) -> bool:
    return any(is_value(c) or fold(c) in ("true", "false", "na", "?") for c in cells)


def _is_units(cells: list[Any]) -> bool:
    filled = [fold(cell) for cell in cells if fold(cell)]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)


def _unmarked(cells: list[Any]) -> list[Any]:
    first = cells[0].lstrip("#").strip()
    return [first, *cells[1:]] if first else cells[1:]


def _sample(rows: Iterator[Row]) -> tuple[list[Row], list[Row]]:
    """The first rows without those that begin with #, and the same with them."""
    plain: list[Row] = []
    every: list[Row] = []
    while len(plain) < SAMPLE_ROWS and (row := next(rows, None)):
        every.append(row)
        plain += [] if _is_marked(row[1]) else [row]
    return plain, every


def find_header(
    rows: Iterator[Row], source: object, delimiter: str | None
) -> tuple[list[str], Iterator[Row]]:
    """The column names, past any title, and the rows below them.

    A line that begins with # is a comment. But it is the header if it names every column and no
    other line does, and it is data if it is a full row and the first column holds text.
    """
    sample, every = _sample(rows)
    cells = [_rejoin(_trimmed(row)) for _, row in sample]
    width = Counter(map(len, cells[len(cells) // 3 :])).most_common(1)[0][0] if cells else 0
    if cells and _has_data(cells[0]):
        above = [(line, _unmarked(row)) for line, row in every if line < sample[0][0]]
        full = [(n, row) for n, row in above if any(row) and len(_rejoin(_trimmed(row))) == width]
        if full and not _has_data(full[-1][1]):
            sample.insert(0, full[-1])
            cells.insert(0, _rejoin(_trimmed(full[-1][1])))
    if len(sample) < 2:
        raise FlagtorchError(f"{source} has no rows of data under a header. Check the file.")
    at, start = _header_place(cells, width)
    names = [str(cell) for cell in cells[at]]
    if all(is_value(name) or fold(name) in MISSING for name in names):
        raise FlagtorchError(
            f"{source} has no header: line {sample[at][0]} holds numbers. Columns are matched by "
            "name, so add a first row that names them."
        )
    if start > at + 1:
        notice(f"{source}: line {sample[at + 1][0]} is taken for the columns' units, and skipped.")
    below = cells[start:]
    # Headings that are there but empty belong to the last columns, not the first.
    names += [""] * min(len(_rejoin(sample[at][1])) - len(names), max(map(len, below), default=0))
    if _has_row_names(names, below, delimiter):
        names.insert(0, "")
    text_first = not any(is_value(row[0]) for row in below)
    body = itertools.chain((row for row in every if row[0] > sample[start - 1][0]), rows)
    return names, (
        (line, row)
        for line, row in body
        if not _is_marked(row) or _is_hashed_data(row, len(names), text_first, delimiter)
    )


def _is_hashed_data(cells: list[Any], width: int, text_first: bool, delimiter: str | None) -> bool:
    """A workbook has no comments, and a cell such as #7 or #DIV/0! is none either."""
    if delimiter is None or not re.match(r"#(\s|$)", cells[0]):
        return delimiter is None or len(cells) > 1
    return text_first and len(cells) == width > 1 and _has_data(cells[1:])


def _header_place(cells: list[list[Any]], width: int) -> tuple[int, int]:
    """The header's place among the rows, and that of the first row below it and its units."""
    first_data = next((i for i, row in enumerate(cells) if _has_data(row) and len(row) >= width), 0)
    # R leaves the row names without a heading, so a header may be one short.
    options = [i for i, row in enumerate(cells[:-1]) if len(row) >= max(width - 1, 1)]
    above = [i for i in options if i < first_data and not _has_data(cells[i])]
    above = [i for i in above if not all(fold(cell) in MISSING for cell in cells[i])]
    if not above:
        return (at := next(iter(options), 0)), at + 1
    units = first_data - 1
    if units - 1 in above and len(cells[units - 1]) >= width > 1 and _is_units(cells[units]):
        if len(set(map(fold, cells[units - 1]))) == len(cells[units - 1]):
            return units - 1, first_data
    at = max(above, key=lambda i: (sum(fold(cell) not in MISSING for cell in cells[i]), i))
    return at, at + 1


def _has_row_names(names: list[str], below: list[list[Any]], delimiter: str | None) -> bool:
    """Among commas, whole numbers must count the rows: a decimal comma may have split them off."""
    labels = [str(row[0]) for row in below]
    if any(len(row) != len(names) + 1 for row in below) or len(set(labels)) < len(labels):
        return False
    counted = labels in ([str(i + base) for i in range(len(labels))] for base in (0, 1))
    whole = delimiter != "," and all(label.isdecimal() for label in labels)
    return counted or whole or not any(map(is_value, labels))
