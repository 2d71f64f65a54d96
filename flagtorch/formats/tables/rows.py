"""The numbered rows of a delimited file or a workbook."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

from flagtorch.errors import FlagtorchError, listing
from flagtorch.files import PathLike
from flagtorch.formats.compression import require_small_archive
from flagtorch.formats.text import fold

Row = tuple[int, list[Any]]

SAMPLE_ROWS = 60  # enough to get past any title
MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", ".", "-"}
TRUTH = {"true": 1.0, "false": 0.0, "t": 1.0, "f": 0.0, "yes": 1.0, "no": 0.0}
_NUMERIC = re.compile(r"[-+\u2212]?[\d.,' ]*\d[\d.,]*(e[-+]?\d+)?|[-+]?inf(inity)?")
_NO_COMMA = re.compile(r"[;|\s]+")
_DELIMITERS = re.compile(r" *[,;|\t] *| +")
COMPARED_LINES = (20, 200)  # with the last one: at least, and at most
_LINE = re.compile(r"[^\n]*\n|[^\n]+")


def lines_of(text: str) -> Iterator[str]:
    return (match.group() for match in _LINE.finditer(text))


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        first = cells[0].rstrip() if cells else ""
        if first or "".join(cells).strip():
            yield reader.line_num, cells


def _harmless(line: str) -> str:
    """A quote that a comment leaves open must not swallow the lines below."""
    return line.replace('"', "") if line.startswith("#") and line.count('"') % 2 else line


def delimited_rows(text: str, source: object) -> tuple[Iterator[Row], str]:
    """Rows that are not empty, comments included, and the delimiter."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    delimiter = declared.group(1) if declared else _find_delimiter(text)

    def rows() -> Iterator[Row]:
        lines = (_harmless(line) for line in lines_of(text))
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


def start_of_cut_line(text: str) -> int | None:
    """Find where the last line begins, if it has no line end and is short.

    It is short if it has fewer cells, or a shorter last number, than any of the lines before it.
    """
    if not text[text.rfind("\n") + 1 :].strip():
        return None
    end, lines, texts = len(text), list[tuple[int, list[str]]](), list[str]()
    while end > 0 and len(lines) <= COMPARED_LINES[1]:
        start = text.rfind("\n", 0, end) + 1
        if line := text[start:end].strip():
            cells = _DELIMITERS.split(line)
            if not line.startswith("#") and any(map(is_value, cells)):
                lines.append((start, cells))
                texts.append(line)
            elif not lines:
                return None
        end = start - 1
    if len(lines) <= COMPARED_LINES[0]:
        return None
    (start, last), *others = lines
    others = others[:-1]  # which may be the header
    if len(last) < min(len(cells) for _, cells in others):
        # Where other marks separate the cells, a comma may be a decimal one.
        own, *above = (len(_NO_COMMA.split(line)) for line in texts[:-1])
        return start if own < min(above) or min(above) == 1 else None
    shorter = len(last[-1]) < min(len(cells[-1]) for _, cells in others)
    torn = bool(re.fullmatch(r"[-+]|.*\de[-+]?\d?", last[-1], re.I))
    is_number = torn or not last[-1] or is_value(last[-1])
    return start if is_number and (shorter or torn) else None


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


def is_value(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(_NUMERIC.fullmatch(fold(cell)))
