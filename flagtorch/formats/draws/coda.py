"""The CODA files of JAGS, OpenBUGS and R2WinBUGS: an index, and a file for each chain."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from flagtorch.errors import FlagtorchError
from flagtorch.formats import compression
from flagtorch.formats.draws.columns import Columns
from flagtorch.formats.draws.reader import FileReader, Imported, ReadOptions, beside, siblings
from flagtorch.formats.tables.table import Table, TableOptions, read_spaced


def _index_of(path: Path) -> Path | None:
    """The index file that belongs to a CODA file, if it is one."""
    name = compression.plain_name(path)
    if name.lower().endswith("index.txt"):
        return path
    if not (found := re.fullmatch(r"(.*?)(chain)?\d+\.txt", name, re.I)):
        return None
    if (index := beside(path, f"{found[1]}index.txt")) is None and found[2]:
        raise FlagtorchError(
            f"{path} is a CODA chain, and needs {found[1]}index.txt in the same folder."
        )
    return index


def _chain_files(path: Path) -> list[Path] | None:
    if not (name := compression.plain_name(path)).lower().endswith("index.txt"):
        return None
    return siblings(path, rf"{re.escape(name[: -len('index.txt')])}(chain)?\d+\.txt")


def _table(path: Path, index: Path, options: TableOptions) -> Table:
    entries = read_spaced(index, ["name", "first", "last"], options)
    chain = read_spaced(path, ["iteration", "value"], options)
    first, last, values = entries.numbers(1), entries.numbers(2), chain.numbers(1)
    if not (first.min() >= 1 and (last >= first).all() and last.max() == len(values)):
        raise FlagtorchError(
            f"{index} describes {last.max():,.0f} lines, and {path} has {len(values):,}. They "
            "come from different runs, or one is cut short."
        )
    spans = [slice(int(a) - 1, int(b)) for a, b in zip(first, last, strict=True)]
    iterations = chain.numbers(0)
    if any(not np.array_equal(iterations[span], iterations[spans[0]]) for span in spans):
        raise FlagtorchError(
            f"{path} holds its variables at different iterations, so they are not joint draws. "
            "Monitor all over the same iterations."
        )
    names = [str(name) for name in entries.columns[0]]
    draws = np.arange(len(values[spans[0]])) + 1
    cells = [values[span] for span in spans]
    return Table(source=path, names=names, columns=cells, lines=draws, unit="draw")


def _read(path: Path, options: ReadOptions) -> Imported:
    columns = Columns(_table(path, _index_of(path) or path, options.table))
    columns.drop(lambda name: name == "deviance", "the deviance that BUGS and JAGS add")
    return replace(columns.imported(options), has_burn_in=None)


FILE = FileReader(
    recognises=lambda file: _index_of(file.path) is not None,
    read=_read,
    suffixes=(".txt",),
    chain_files=_chain_files,
)
