"""A table as people save it: named columns whose cells become numbers or a clear error."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flagtorch import files
from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.formats.tables import rows
from flagtorch.formats.text import fold, read_text, tidy

MOST_CELLS = 2 * 10**8  # 1.6 GB as numbers
MOST_COLUMNS = 200_000  # more point to a file whose lines were not found
CHUNK_CELLS = 500_000  # held as Python strings at one time

_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_FRACTION = {mark: re.compile(rf"[-+]?[\d.,]*\{mark}\d+(e[-+]?\d+)?") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(\D|$))")
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


@dataclass(frozen=True)
class TableOptions:
    """What a file cannot say for itself."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    may_be_cut: bool = False  # whether a sampler may have been stopped in the middle of a line

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise FlagtorchError(f"decimal must be '.' or ',', not {self.decimal!r}.")


@dataclass(kw_only=True)
class Table:
    """A column is an array of floats, or of objects where some cell was not a plain number."""

    source: object
    names: list[str]
    columns: list[np.ndarray]
    lines: np.ndarray
    decimal: str | None = "."
    unit: str = "line"
    # For a column of codes, the names that Stata or SPSS give them.
    value_labels: dict[int, np.ndarray] = field(default_factory=dict)
    matrix: np.ndarray | None = None  # whose views the columns are, if they are all numbers
    attributes: dict[Any, Any] = field(default_factory=dict)  # of a DataFrame

    @classmethod
    def of_matrix(
        cls, source: object, names: Sequence[str], matrix: np.ndarray, unit: str = "row"
    ) -> "Table":
        lines = np.arange(len(matrix)) + 1
        return cls(
            source=source,
            names=list(names),
            columns=list(matrix.T),
            lines=lines,
            unit=unit,
            matrix=matrix,
        )

    def rows(self, kept: slice | np.ndarray) -> "Table":
        return replace(
            self,
            columns=[cells[kept] for cells in self.columns],
            lines=self.lines[kept],
            matrix=None if self.matrix is None else self.matrix[kept],
        )

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: str) -> int | None:
        """A column by its exact name or, failing that, in any letter case."""
        for form in (tidy, fold):
            found = [i for i, own in enumerate(self.names) if form(own) == form(name)]
            if len(found) > 1:
                raise FlagtorchError(f"{self.source} has two columns named {name!r}. Rename one.")
            if found:
                return found[0]
        return None

    def require(self, name: str) -> int:
        if (index := self.find(name)) is None:
            raise FlagtorchError(
                f"{self.source} has no column {name!r}; its columns are {listing(self.names, 20)}."
            )
        return index

    def where(self, row: int, column: int) -> str:
        counted = f"{self.unit} {self.lines[row]} (data row {row + 1})"
        return f"{self.source}, {counted}, column {self.names[column]!r}"

    def is_text(self, column: int) -> bool:
        """Whether most of its distinct cells are words, and not all of them true or false."""
        if (cells := self.columns[column]).dtype != object:
            return False
        distinct = {fold(cell) for cell in set(cells)} - rows.MISSING
        words = {cell for cell in distinct if not rows.is_value(cell)}
        return 2 * len(words) > len(distinct) and not _are_truths(distinct)

    def numbers(self, column: int) -> np.ndarray:
        """Floats, with NaN for a missing cell."""
        cells = self.columns[column]
        if cells.dtype != object:
            return cells
        words = {fold(cell) for cell in set(cells) if isinstance(cell, str)} - rows.MISSING
        truth = rows.TRUTH if _are_truths(words) else {}
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = self._number(cell, truth) if isinstance(cell, str) else cell
            except ValueError as error:
                raise FlagtorchError(f"{self.where(row, column)}: {cell!r} {error}") from None
        return values

    def _number(self, cell: str, truth: dict[str, float]) -> float:
        text = _SPACED.sub("", fold(cell).replace("\u2212", "-"))
        if text in rows.MISSING or text in truth:
            return truth.get(text, math.nan)
        if self.decimal is None and any(mark in text for mark in ".,") and rows.is_value(text):
            raise ValueError(
                "is ambiguous: its mark may be a decimal or a thousands separator. Say which is "
                "the decimal with --decimal (decimal=)."
            )
        grouping = "." if self.decimal == "," else ","
        whole, mark, fraction = text.partition(self.decimal or ".")
        if _GROUPED[grouping].fullmatch(whole):
            whole = whole.replace(grouping, "")
        try:
            if grouping not in whole + fraction and "_" not in text:
                return float(whole + "." * len(mark) + fraction)
        except ValueError:
            pass
        raise ValueError(
            "is not a number. Correct the cell or, if the column is a category, list its levels "
            "with --categories (categories=). If it names groups, use --labels (labels=)."
        )


def _are_truths(words: set[str]) -> bool:
    """F is false only in a column of truth values, and not beside M."""
    return words <= rows.TRUTH.keys() | {"0", "1"} and words != {"f"}


def table_text(path: files.PathLike, options: TableOptions) -> str:
    text = read_text(path, options.encoding)
    if options.may_be_cut and (start := rows.start_of_cut_line(text)) is not None:
        notice(f"The last line of {path} is cut short, and is left out.")
        return text[:start]
    return text


def read_spaced(path: files.PathLike, names: list[str] | None, options: TableOptions) -> Table:
    """Cells parted by white space, under `names` that the file does not hold, or numbered."""
    lines = enumerate(rows.lines_of(table_text(path, options)), 1)
    body = ((n, line.split()) for n, line in lines if line.strip() and not line.startswith("#"))
    first = list(itertools.islice(body, 1))
    names = names or [str(number) for number in range(1, len(first[0][1]) + 1 if first else 2)]
    return build_table(path, names, itertools.chain(first, body), " ", options.decimal or ".")


def build_table(
    source: object,
    names: list[str],
    body: Iterator[rows.Row],
    delimiter: str | None,
    decimal: str | None,
) -> Table:
    """`delimiter` is None where rows may stop at their last filled cell, as a workbook's do."""
    if len(names) > MOST_COLUMNS:
        raise FlagtorchError(f"{source} has over {MOST_COLUMNS:,} columns. Save fewer variables.")
    parts: list[list[np.ndarray]] = [[] for _ in names]
    lines: list[int] = []
    marks: set[str] = set()
    last: list[Any] = []
    while chunk := list(itertools.islice(body, max(1, CHUNK_CELLS // len(names)))):
        lines += [line for line, _ in chunk]
        if len(lines) * len(names) > MOST_CELLS:
            raise FlagtorchError(f"{source} has over {MOST_CELLS:,} cells. Thin or split it.")
        even = [_even(source, line, cells, len(names), delimiter) for line, cells in chunk]
        for part, cells in zip(parts, zip(*even, strict=True), strict=True):
            part.append(_column(cells, marks, decimal))
        last = even[-1]
    if not lines:
        raise FlagtorchError(f"{source} has no rows of data. Check the file.")
    columns = [np.concatenate(part) for part in parts]
    if delimiter == "," and decimal is None and "," not in marks:
        # With commas between the cells and no decimal comma in any, 1.250 has a decimal point.
        columns = [_column(c, set(), ".") if c.dtype == object else c for c in columns]
    for cell, column in zip(last, columns, strict=True):
        if fold(cell).rstrip(":") in _TOTALS and (column.astype(object) == cell).sum() == 1:
            raise FlagtorchError(
                f"{source}, line {lines[-1]}: {cell!r} is a summary row. Delete it."
            )
    if decimal is None and len(marks) == 1:
        decimal = marks.pop()
    elif decimal is None and marks:
        decimal = "."  # the cells with decimal commas are then reported as not numbers
    unit = "row" if delimiter is None else "line"
    return Table(
        source=source,
        names=[tidy(name) for name in names],
        columns=columns,
        lines=np.array(lines),
        decimal=decimal,
        unit=unit,
    )


def _even(
    source: object, line: int, cells: list[Any], width: int, delimiter: str | None
) -> list[Any]:
    if len(cells) == width:
        return cells
    if len(cells) < width and delimiter is None:
        return cells + [""] * (width - len(cells))
    if len(cells) > width and not any(str(cell).strip() for cell in cells[width:]):
        return cells[:width]
    raise FlagtorchError(
        f"{source}, line {line}: {len(cells)} cell(s) under a header of {width}. The file may be "
        "cut short, or have a note or an unquoted delimiter there. Mend or delete the line."
    )


def _column(cells: Sequence[Any] | np.ndarray, marks: set[str], decimal: str | None) -> np.ndarray:
    """Floats where no cell is in doubt. Adds the decimal marks that the cells prove to `marks`."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    joined = "".join(texts)
    proven = {mark for mark in ".," if mark in joined and any(_proves(t, mark) for t in texts)}
    marks |= proven
    plain = "." not in joined or (decimal != "," and (decimal or "." in proven))
    if plain and "_" not in joined:
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass
    return np.array(cells, dtype=object)


def _proves(text: str, mark: str) -> bool:
    """Whether `mark` can only be a decimal mark here."""
    text = text.strip().lower().replace("\u2212", "-")
    once = text.count(mark) == 1
    return once and bool(_FRACTION[mark].fullmatch(text)) and not _GROUPED[mark].fullmatch(text)
