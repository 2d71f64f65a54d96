"""The numbered rows of a delimited file or a workbook, and which of them is the header."""

import csv
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from flagtorch.errors import FlagtorchError, listing
from flagtorch.files import PathLike
from flagtorch.formats.text import MOST_TEXT_BYTES, fold

Row = tuple[int, list[Any]]

SAMPLE_ROWS = 60  # enough to get past any title
MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", ".", "-"}
TRUTH = {"true": 1.0, "false": 0.0, "t": 1.0, "f": 0.0, "yes": 1.0, "no": 0.0}
_NUMERIC = re.compile(r"[-+\u2212]?[\d.,' ]*\d[\d.,]*(e[-+]?\d+)?")
_LINE = re.compile(r"[^\n]*\n|[^\n]+")


def lines_of(text: str) -> Iterator[str]:
    return (match.group() for match in _LINE.finditer(text))


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        first = cells[0].rstrip() if cells else ""
        comment = first[:1] == "#" and len(cells) == 1 and fold(first) != "#n/a"
        if (first or "".join(cells).strip()) and not comment:
            yield reader.line_num, cells


def delimited_rows(text: str, source: object) -> tuple[Iterator[Row], str]:
    """Rows that are not empty, and the delimiter."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    delimiter = declared.group(1) if declared else _find_delimiter(text)

    def rows() -> Iterator[Row]:
        lines = ("\n" if line.startswith("# ") else line for line in lines_of(text))
        try:
            yield from itertools.islice(_split(lines, delimiter), bool(declared), None)
        except csv.Error as error:
            raise FlagtorchError(f"{source} is not a table ({error}). Close its quotes.") from None

    return rows(), delimiter


def _find_delimiter(text: str) -> str:
    """The first that splits nearly all rows alike. Commas come late: they may be decimal."""
    lines = (line for line in lines_of(text) if line.strip() and not line.startswith("#"))
    sample = list(itertools.islice(lines, SAMPLE_ROWS))
    for delimiter in "\t;|, ":
        try:
            rows = [cells for _, cells in _split(sample, delimiter)]
        except csv.Error:
            continue
        wide = [cells for cells in rows if len(cells) > 1]
        if len(wide) < max(0.5 * len(rows), 1):
            continue
        # One column of decimal commas has no header of two names.
        if delimiter not in ", " or not all(any(map(is_value, cells)) for cells in wide):
            return delimiter
        if len(wide) == len(rows):
            return delimiter
    return ";" if any("," in line for line in sample[1:]) else ","


def workbook_rows(path: PathLike, sheet: str | None) -> Iterator[Row]:
    import openpyxl

    require_small_archive(path)
    with open(path, "rb") as handle:
        try:
            book = openpyxl.load_workbook(handle, read_only=True, data_only=True)
            filled = {}
            for page in book.worksheets:
                page.reset_dimensions()
                every = (cell for row in page.iter_rows(values_only=True) for cell in row)
                if any(cell is not None and is_value(cell) for cell in every):  # not just notes
                    filled[page.title] = page
        except Exception as error:
            raise FlagtorchError(
                f"{path} is not an xlsx workbook ({error}). Save it again."
            ) from None
        chosen = [name for name in filled if sheet is None or fold(name) == fold(sheet)]
        if not filled:
            return
        if len(chosen) != 1:
            raise FlagtorchError(
                f"{path} has data on the sheets {listing(filled)}. Pick with --sheet (sheet=)."
            )
        for number, row in enumerate(filled[chosen[0]].iter_rows(values_only=True), 1):
            cells = [c if type(c) in (int, float) else "" if c is None else str(c) for c in row]
            if any(str(cell).strip() for cell in cells):
                yield number, cells


def require_small_archive(path: PathLike) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile:
        raise FlagtorchError(f"{path} is cut short or damaged. Save it again.") from None
    if size > 2 * MOST_TEXT_BYTES:
        raise FlagtorchError(
            f"{path} unpacks to {size / 1e9:.1f} GB, over the limit of "
            f"{2 * MOST_TEXT_BYTES / 1e9:.0f} GB. Thin or split it."
        )


def is_value(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(_NUMERIC.fullmatch(fold(cell)))


def _trimmed(cells: list[Any]) -> list[Any]:
    last = max(i for i, cell in enumerate(cells) if str(cell).strip())
    return cells[: last + 1]


def _rejoin(cells: list[Any]) -> list[Any]:
    """Mend names such as b[1,2] that were written without quotes."""
    names: list[Any] = []
    for cell in cells:
        if names and re.search(r"\[[\d, ]+$", str(names[-1])):
            names[-1] += f",{cell}"
        else:
            names.append(cell)
    return names


def find_header(rows: Iterator[Row], source: object) -> tuple[list[str], Iterator[Row]]:
    """The column names, past any title, and the rows below them."""
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    if len(sample) < 2:
        raise FlagtorchError(f"{source} has no rows of data under a header. Check the file.")
    cells = [_rejoin(_trimmed(row)) for _, row in sample]
    width = Counter(map(len, cells[len(cells) // 3 :])).most_common(1)[0][0]

    def has_data(row: list[Any]) -> bool:
        return any(is_value(c) or fold(c) in ("true", "false", "na", "?") for c in row)

    first_data = next((i for i, row in enumerate(cells) if has_data(row) and len(row) >= width), 0)
    # R leaves the row names without a heading, so a header may be one short.
    options = [i for i, row in enumerate(cells[:-1]) if len(row) >= max(width - 1, 1)]
    above = [i for i in options if i < first_data and not has_data(cells[i])]
    above = [i for i in above if not all(fold(cell) in MISSING for cell in cells[i])]
    at = max(above, key=lambda i: (len(cells[i]), i)) if above else next(iter(options), 0)
    names = [str(cell) for cell in cells[at]]
    if all(is_value(name) or fold(name) in MISSING for name in names):
        raise FlagtorchError(
            f"{source} has no header: line {sample[at][0]} holds numbers. Columns are matched by "
            "name, so add a first row that names them."
        )
    below = cells[at + 1 :]
    # Headings that are there but empty belong to the last columns, not the first.
    names += [""] * min(len(_rejoin(sample[at][1])) - len(names), max(map(len, below), default=0))
    labels = [str(row[0]) for row in below]
    if all(len(row) == len(names) + 1 for row in below) and len(set(labels)) == len(labels):
        counted = labels in ([str(i + base) for i in range(len(labels))] for base in (0, 1))
        if counted or not any(map(is_value, labels)):
            names.insert(0, "")
    return names, itertools.chain(sample[at + 1 :], rows)
