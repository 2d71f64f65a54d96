"""`read_draws`: a reservoir from another tool's files or objects."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.formats import compression
from flagtorch.formats.draws import (
    anesthetic,
    arrays,
    arviz,
    bilby,
    cmdstan,
    cobaya,
    coda,
    cosmosis,
    dynesty,
    emcee,
    getdist,
    mcmc,
    multinest,
    nonmem,
    phylogenetics,
    pickles,
    polychord,
    rds,
    stored,
    table,
    turing,
    ultranest,
)
from flagtorch.formats.draws.joining import joined
from flagtorch.formats.draws.reader import (
    File,
    FileReader,
    Imported,
    ObjectReader,
    Reader,
    ReadOptions,
    TableReader,
)
from flagtorch.formats.tables.table import Table, TableOptions
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims
from flagtorch.variables.rounded import notice_rounding
from flagtorch.verdict.imports import notice_import

R = TypeVar("R", bound=Reader)

# The first of its kind that recognises a source reads it, so the most general come last.
READERS: list[Reader] = [
    mcmc.OBJECT,
    emcee.OBJECT,
    anesthetic.OBJECT,
    table.OBJECT,
    bilby.OBJECT,
    arviz.OBJECT,
    dynesty.OBJECT,
    ultranest.OBJECT,
    arrays.OBJECT,
    stored.FILE,
    emcee.FILE,
    bilby.FILE,
    arviz.FILE,
    arrays.FILE,
    rds.FILE,
    pickles.FILE,
    cmdstan.FILE,
    nonmem.FILE,
    cosmosis.FILE,
    anesthetic.FILE,
    phylogenetics.FILE,
    coda.FILE,
    polychord.FILE,
    multinest.FILE,
    getdist.FILE,
    table.FILE,
    nonmem.TABLE,
    phylogenetics.TABLE,
    cobaya.TABLE,
    ultranest.TABLE,
    turing.TABLE,
    bilby.TABLE,
    table.TABLE,
]


def read_draws(
    *paths: Any,
    variables: Sequence[str] | str | None = None,
    rename: Mapping[str, str] | None = None,
    weights: str | bool = True,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    chain_axis: int | bool | None = None,
    burn_in: float = 0,
    log_density: str | bool = True,
    coords: Coords | None = None,
    dims: Dims | None = None,
) -> Reservoir:
    """Read another tool's posterior draws into a reservoir.

    The format is found from the content. Several sources are taken as the chains of one run. The
    manual's page "Files that are read" lists the tools and formats.

    Args:
        *paths: One or more files, one folder, or objects such as an ArviZ `InferenceData`, a
            `DataFrame` or a dict of arrays.
        variables: The variables to keep, by their names in the source. The default is all its
            parameters.
        rename: A dict from names in the source to new names.
        weights: In a table or among arrays, the name of the draws' weights. True looks for them
            under the usual names, and False says that there are none.
        encoding: The encoding of a text table. By default it follows a byte-order mark, or is
            UTF-8, or failing that Windows-1252.
        decimal: The decimal mark of a table, "." or ",". By default it is found from the cells.
        sheet: The sheet of an xlsx workbook, or the object in an R workspace, where several could
            be meant.
        chain_axis: Which axis of bare arrays counts the chains: 0 as in NumPyro, 1 as in emcee, or
            False for none. By default it is inferred from the shapes, and a doubtful case is an
            error.
        burn_in: How many draws to drop from the start of each chain or, below 1, what fraction.
        log_density: In a table or among arrays, the name of each draw's log posterior density. True
            looks for it under the usual names. False reads none, and a column that only looks like
            one is then a variable.
        coords: The labels along each named axis, for axes that the source only numbers. See
            `Reservoir.with_labels`.
        dims: For a variable, under its name after `rename`, the names of its axes. See
            `Reservoir.with_labels`.

    Returns:
        The draws, with the chains, weights, labels and log densities that the source has.
    """
    if chain_axis is True or chain_axis not in (None, 0, 1):
        raise FlagtorchError(f"chain_axis must be 0, 1 or False, not {chain_axis!r}.")
    if not isinstance(burn_in, int | float) or not (0 <= burn_in < 1 or burn_in % 1 == 0 < burn_in):
        raise FlagtorchError(f"burn_in must be a count, or a fraction below 1, not {burn_in!r}.")
    if not isinstance(log_density, str | bool):
        raise FlagtorchError(
            "log_density must be a column's name, True or False. Give the values themselves to "
            "Reservoir.from_draws."
        )
    only = [variables] if isinstance(variables, str) else variables
    options = ReadOptions(
        only=only,
        weights=weights,
        log_density=log_density,
        chain_axis=chain_axis,
        table=TableOptions(encoding, decimal, sheet, may_be_cut=True),
    )
    sources = _sources(paths)
    parts = [_read(source, options) for source in sources]
    if not any(isinstance(part, Reservoir) for part in parts):
        names = [s if isinstance(s, Path) else f"Source {n}" for n, s in enumerate(sources, 1)]
        parts = parts if log_density else [replace(part, log_density=None) for part in parts]
        result = joined(parts, names, only, burn_in)
    elif len(parts) > 1 or burn_in:
        raise FlagtorchError("Reservoirs cannot be joined or cut as chains are. Give one, whole.")
    else:
        result = parts[0].select(*only) if only else parts[0]
    result = (result.rename(rename) if rename else result).with_labels(coords, dims)
    notice_import(result)
    notice_rounding(result)
    return result


def _sources(given: Sequence[Any]) -> list[Any]:
    """Objects as they are, and paths with folders and index files turned into their chains."""
    items = [
        part for item in given for part in (item if isinstance(item, list | tuple) else [item])
    ]
    if not items:
        raise FlagtorchError("No draws were given. Pass at least one file or object.")
    paths = [Path(item) for item in items if isinstance(item, str | os.PathLike)]
    if len(paths) == 1 and paths[0].is_dir():
        paths = _chain_files(paths[0]) or _draws_in(paths[0])
    if len({path.resolve().with_name(compression.plain_name(path)) for path in paths}) < len(paths):
        raise FlagtorchError("A file is named twice, so its draws would count twice.")
    runs = {path: _chain_files(path) for path in paths}
    named = [path for path, chains in runs.items() if chains is None]
    found = [chain for chains in runs.values() for chain in chains or ()]
    return [item for item in items if not isinstance(item, str | os.PathLike)] + (named or found)


def _readers(kind: type[R]) -> list[R]:
    return [reader for reader in READERS if isinstance(reader, kind)]


def _file_reader(path: Path) -> FileReader:
    file = File(path, compression.read_start(path))
    return next(reader for reader in _readers(FileReader) if reader.recognises(file))


def _chain_files(path: Path) -> list[Path] | None:
    return next(filter(None, (reader.chain_files(path) for reader in READERS)), None)


def _draws_in(folder: Path) -> list[Path]:
    """Where a tool's own files are there, plain tables beside them are logs or data."""
    suffixes = {suffix for reader in READERS for suffix in reader.suffixes}
    paths = [p for p in folder.iterdir() if p.is_file() and not p.name.startswith(".")]
    paths = sorted(path for path in paths if compression.suffix_of(path) in suffixes)
    # R's workspaces hold data as often as draws, so they come last.
    workspaces = [path for path in paths if compression.suffix_of(path) in rds.WORKSPACES]
    known = [p for p in paths if _file_reader(p) is not table.FILE and p not in workspaces]
    known = known or [path for path in paths if compression.suffix_of(path) in table.FILE.suffixes]
    known = known or workspaces
    if not known:
        raise FlagtorchError(f"{folder} holds no file of draws. Name the files.")
    if others := [path.name for path in paths if path not in known]:
        notice(f"Left out {listing(others)} in {folder}, which the sampler's draws are not in.")
    return known


def _read(source: Any, options: ReadOptions) -> Any:
    """An `Imported` or a `Reservoir`. A reader may hand on a table or an object to the others."""
    while not isinstance(source, Imported | Reservoir):
        if isinstance(source, Path):
            source = _file_reader(source).read(source, options)
            continue
        kind: Any = TableReader if isinstance(source, Table) else ObjectReader
        reader = next((reader for reader in _readers(kind) if reader.recognises(source)), None)
        if reader is None:
            raise FlagtorchError(
                f"Cannot read draws from a {type(source).__name__}. Pass a dict of arrays."
            )
        source = reader.read(source, options)
    return source
