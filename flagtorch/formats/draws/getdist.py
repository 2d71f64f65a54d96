"""GetDist's chains, with the .paramnames file that names their columns."""

import re
from pathlib import Path

from flagtorch.errors import FlagtorchError
from flagtorch.formats import compression
from flagtorch.formats.draws.columns import Columns
from flagtorch.formats.draws.reader import FileReader, Imported, ReadOptions, beside, siblings
from flagtorch.formats.draws.weights import as_log_weights
from flagtorch.formats.tables.table import TableOptions, read_spaced
from flagtorch.formats.text import read_text


def _names_of(path: Path) -> Path | None:
    """The .paramnames file of a GetDist chain, or of the chains' common root."""
    if path.exists() and compression.suffix_of(path) not in (".txt", ".paramnames"):
        return None
    stem = Path(compression.plain_name(path)).stem if path.exists() else path.name
    options = (beside(path, f"{s}.paramnames") for s in (stem, re.sub(r"[_.]\d+$", "", stem)))
    return next(filter(None, options), None)


def parameter_names(path: Path, options: TableOptions) -> list[str]:
    """A * marks a derived one."""
    lines = read_text(path, options.encoding).splitlines()
    names = [line.split()[0].rstrip("*") for line in lines if line.split()]
    if not names:
        raise FlagtorchError(f"{path} is empty. List the parameters in it, one on each line.")
    return names


def _chain_files(path: Path) -> list[Path] | None:
    if (names := _names_of(path)) is None or (path != names and path.exists()):
        return None
    root = Path(compression.plain_name(names)).stem
    return siblings(names, rf"{re.escape(root)}([_.]\d+)?\.txt")


def _read(path: Path, options: ReadOptions) -> Imported:
    """Rows are a weight, minus the log posterior, and the parameters."""
    names = parameter_names(_names_of(path) or path, options.table)
    columns = Columns(read_spaced(path, [".weight", ".minuslogpost", *names], options.table))
    log_weights = as_log_weights("weight", columns.numbers(0), path)
    log_density = -columns.table.numbers(1)
    del columns.left[0], columns.left[1]
    return columns.imported(options, log_weights=log_weights, log_density=log_density)


FILE = FileReader(
    recognises=lambda file: _names_of(file.path) is not None,
    read=_read,
    suffixes=(".txt",),
    chain_files=_chain_files,
)
