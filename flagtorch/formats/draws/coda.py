"""The CODA files of JAGS: an index, and a file for each chain."""

import re
from pathlib import Path

import numpy as np

from flagtorch.errors import FlagtorchError
from flagtorch.formats.draws import columns
from flagtorch.formats.draws.reader import FileReader, Imported, ReadOptions, beside, siblings
from flagtorch.formats.tables.table import Table, TableOptions, read_spaced


def _index_of(path: Path) -> Path | None:
    """The index file that belongs to a CODA file, if it is one."""
    name = re.sub(r"chain\d+(?=\.txt$)", "index", path.name, flags=re.I)
    if not name.lower().endswith("index.txt"):
        return None
    if (index := beside(path, name)) is None:
        raise FlagtorchError(f"{path} is a CODA chain, and needs {name} in the same folder.")
    return index


def _chain_files(path: Path) -> list[Path] | None:
    if path != _index_of(path):
        return None
    stem = re.escape(path.name[: -len("index.txt")])
    return siblings(path, rf"{stem}chain\d+\.txt")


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
    table = _table(path, _index_of(path) or path, options.table)
    return columns.from_table(table, options.only, weights=False)


FILE = FileReader(
    recognises=lambda file: _index_of(file.path) is not None,
    read=_read,
    suffixes=(".txt",),
    chain_files=_chain_files,
)
