"""GetDist's chains, with the .paramnames file that names their columns."""

import re
from pathlib import Path

from flagtorch.formats.draws import columns
from flagtorch.formats.draws.reader import FileReader, Imported, ReadOptions, beside, siblings
from flagtorch.formats.tables.table import read_spaced
from flagtorch.formats.text import read_text


def _names_of(path: Path) -> Path | None:
    """The .paramnames file of a GetDist chain, or of the chains' common root."""
    if path.suffix.lower() not in (".txt", ".paramnames") and path.exists():
        return None
    stem = path.stem if path.exists() else path.name
    options = (beside(path, f"{s}.paramnames") for s in (stem, re.sub(r"[_.]\d+$", "", stem)))
    return next(filter(None, options), None)


def _chain_files(path: Path) -> list[Path] | None:
    if (names := _names_of(path)) is None or (path != names and path.exists()):
        return None
    return siblings(names, rf"{re.escape(names.stem)}([_.]\d+)?\.txt")


def _read(path: Path, options: ReadOptions) -> Imported:
    """Rows are a weight, minus the log posterior, and the parameters; * marks a derived one."""
    text = read_text(_names_of(path) or path, options.table.encoding)
    labels = [line.split()[0].rstrip("*") for line in text.splitlines() if line.split()]
    table = read_spaced(path, [".weight", "lp__", *labels], options.table)
    return columns.from_table(table, options.only, weights=".weight")


FILE = FileReader(
    recognises=lambda file: _names_of(file.path) is not None,
    read=_read,
    suffixes=(".txt",),
    chain_files=_chain_files,
)
