"""NONMEM's raw output, the .ext file, which has a table for each estimation step."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from flagtorch.errors import FlagtorchError
from flagtorch.formats.draws.columns import Columns
from flagtorch.formats.draws.reader import File, FileReader, Imported, ReadOptions, TableReader
from flagtorch.formats.tables.read import from_text
from flagtorch.formats.tables.table import Table, table_text
from flagtorch.formats.text import fold

_TITLE = re.compile(r'^[ \t"]*TABLE[\s,;"|]+NO\.[\s,;"|]*(\d*).*$', re.I | re.M)
_NO_DRAWS = "Give the .ext file of a step with METHOD=BAYES or METHOD=NUTS."


def _read_file(path: Path, options: ReadOptions) -> Imported:
    text = table_text(path, options.table)
    titles = list(_TITLE.finditer(text))
    found = []
    for title, end in zip(titles, [*(t.start() for t in titles[1:]), len(text)], strict=True):
        if re.search("MCMCOBJ", own := text[title.end() : end], re.I):
            blank = "\n" * text.count("\n", 0, title.end())  # so that messages give the true line
            found.append((title[1], from_text(blank + own, path, options.table)))
    if not found:
        raise FlagtorchError(f"{path} is NONMEM's, and has no table of draws. {_NO_DRAWS}")
    sampled = [each for each in found if (_iterations(each[1]) > 0).any()]
    number, table = (sampled or found)[-1]
    result = _read_table(table, options)
    note = f"Of NONMEM's {len(titles)} tables, the last one with draws is read: number {number}."
    return replace(result, notes=[note] * (len(titles) > 1) + result.notes)


def _iterations(table: Table) -> np.ndarray:
    return table.numbers(table.require("ITERATION"))


def _recognises(table: Table) -> bool:
    names = list(map(fold, table.names))
    if not {"iteration", "theta1"} <= {*names}:
        return False
    # An optimiser's OBJ is known only in NONMEM's own capitals.
    return bool({"mcmcobj", "saemobj"} & {*names}) or {"THETA1", "OBJ"} <= {*table.names}


def _has_title(file: File) -> bool:
    """A title of another table may begin "Table No." too, but then not in capitals."""
    sure = b"TABLE" in file.start or file.has_line("ITERATION.*THETA1.*(MCMC|SAEM)OBJ")
    return sure and file.has_line(r'TABLE[\s,;"|]+NO\.')


def _read_table(table: Table, options: ReadOptions) -> Imported:
    """Negative iterations are the warm-up and, from -1,000,000,000 down, summaries.

    The objective depends on each subject's effects too, so it is no density of these columns.
    """
    columns, drawn = Columns(table), _iterations(table) >= 0
    if columns.find("mcmcobj") is None:
        raise FlagtorchError(f"{table.source} holds an optimiser's steps, not draws. {_NO_DRAWS}")
    if not drawn.any():
        raise FlagtorchError(
            f"{table.source} ends during warm-up, so it has no draws. Run it again."
        )
    if not drawn.all():
        columns.notes.append(
            "Dropped NONMEM's warm-up and summaries, the rows of negative ITERATION."
        )
    columns.keep_rows(drawn)
    columns.drop(lambda name: name in ("iteration", "mcmcobj", ""))
    found = columns.imported(options, chains=np.zeros(len(columns.table), int))
    return replace(found, has_constants=True)


FILE = FileReader(
    recognises=_has_title,
    read=_read_file,
    suffixes=(".ext",),
)
TABLE = TableReader(recognises=_recognises, read=_read_table)
