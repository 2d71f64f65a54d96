"""`read_draws`: a reservoir from another tool's files or objects."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flagtorch import files
from flagtorch.errors import FlagtorchError, listing
from flagtorch.formats.draws import (
    arrays,
    arviz,
    cmdstan,
    coda,
    getdist,
    mcmc,
    pickles,
    stored,
    table,
)
from flagtorch.formats.draws.reader import File, FileReader, Imported, ObjectReader, ReadOptions
from flagtorch.formats.tables.table import TableOptions
from flagtorch.formats.text import fold
from flagtorch.reservoir import Reservoir

# The first that recognises a source reads it. Any file passes for a table, so that comes last.
READERS: list[FileReader | ObjectReader] = [
    stored.OBJECT,
    mcmc.OBJECT,
    table.OBJECT,
    arviz.OBJECT,
    arrays.OBJECT,
    stored.FILE,
    arviz.FILE,
    arrays.FILE,
    pickles.FILE,
    cmdstan.FILE,
    coda.FILE,
    getdist.FILE,
    table.FILE,
]


def read_draws(
    *paths: Any,
    variables: Sequence[str] | str | None = None,
    rename: Mapping[str, str] | None = None,
    weights: str | bool = True,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Reservoir:
    """Read the chains of one posterior. The format is found from the content.

    Args:
        paths: Files or a folder (CmdStan CSV, ArviZ NetCDF, CODA, GetDist, .npz, a table, or a
            reservoir); or an InferenceData, a DataTree, a Pyro MCMC, a DataFrame or a dict.
        variables: The variables to keep, by their names in the source.
        rename: New names for old.
        weights: The column of weights; by default one with a usual name. False for none.
    """
    only = [variables] if isinstance(variables, str) else variables
    options = ReadOptions(only=only, weights=weights, table=TableOptions(encoding, decimal, sheet))
    sources = _sources(paths)
    parts = [_read(source, options) for source in sources]
    if len(parts) == 1 and isinstance(parts[0], Reservoir):
        result = parts[0].select(*only) if only else parts[0]
    elif any(isinstance(part, Reservoir) for part in parts):
        raise FlagtorchError("Reservoirs cannot be joined as chains are. Give one of them.")
    else:
        result = _join([p for p in parts if isinstance(p, Imported)], sources, only)
    return result.rename(rename) if rename else result


def _sources(given: Sequence[Any]) -> list[Any]:
    """Objects as they are, and paths with folders and index files turned into their chains."""
    items = [
        part for item in given for part in (item if isinstance(item, list | tuple) else [item])
    ]
    if not items:
        raise FlagtorchError("No draws were given. Pass at least one file or object.")
    paths = [Path(item) for item in items if isinstance(item, str | os.PathLike)]
    if len(paths) == 1 and paths[0].is_dir():
        folder = paths[0]
        suffixes = {suffix for reader in _file_readers() for suffix in reader.suffixes}
        paths = sorted(p for p in folder.iterdir() if p.suffix.lower() in suffixes)
        if not paths:
            raise FlagtorchError(f"{folder} holds no file of draws. Name the files.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise FlagtorchError("A file is named twice, so its draws would count twice.")
    runs = {path: _chain_files(path) for path in paths}
    named = [path for path, chains in runs.items() if chains is None]
    found = [chain for chains in runs.values() for chain in chains or ()]
    return [item for item in items if not isinstance(item, str | os.PathLike)] + (named or found)


def _file_readers() -> list[FileReader]:
    return [reader for reader in READERS if isinstance(reader, FileReader)]


def _chain_files(path: Path) -> list[Path] | None:
    return next(filter(None, (reader.chain_files(path) for reader in _file_readers())), None)


def _read(source: Any, options: ReadOptions) -> Imported | Reservoir:
    if isinstance(source, Path):
        file = File(source, files.read_start(source))
        return next(r for r in _file_readers() if r.recognises(file)).read(source, options)
    for reader in READERS:
        if isinstance(reader, ObjectReader) and reader.recognises(source):
            return reader.read(source, options)
    raise FlagtorchError(
        f"Cannot read draws from a {type(source).__name__}. Pass a dict of arrays."
    )


def _selected(part: Imported, only: Sequence[str] | None) -> dict[str, np.ndarray]:
    if only is None:
        return part.variables
    folded = {fold(name): values for name, values in part.variables.items()}
    if missing := [name for name in only if fold(name) not in folded]:
        raise FlagtorchError(
            f"The draws have no {listing(missing)}; they hold {listing(part.variables, 20)}."
        )
    return {name: part.variables.get(name, folded[fold(name)]) for name in only}


def _join(parts: list[Imported], sources: list[Any], only: Sequence[str] | None) -> Reservoir:
    """Each source adds its own chains."""
    chosen = [_selected(part, only) for part in parts]
    if not chosen[0]:
        raise FlagtorchError(f"{sources[0]} holds sampler columns only, and no variable.")
    checked = [Reservoir.from_draws(variables) for variables in chosen]
    chains, offset = [], 0
    for source, part, own in zip(sources, parts, checked, strict=True):
        if own.shapes != checked[0].shapes or (part.log_weights is None) != (
            parts[0].log_weights is None
        ):
            raise FlagtorchError(
                f"{source} has other variables, shapes or weights than {sources[0]}: "
                f"{own.shapes} against {checked[0].shapes}. Give the chains of one run."
            )
        ids = np.zeros(len(own), int) if part.chains is None else part.chains
        chains.append(np.unique(ids, return_inverse=True)[1] + offset)
        offset = chains[-1].max() + 1
    weights = None
    if logs := [part.log_weights for part in parts if part.log_weights is not None]:
        joined = np.concatenate(logs)
        weights = np.exp(joined - joined.max())
    draws = {name: np.concatenate([own[name].numpy() for own in checked]) for name in checked[0]}
    known = len(parts) > 1 or parts[0].chains is not None
    result = Reservoir.from_draws(draws, weights, np.concatenate(chains) if known else None)
    return replace(result, imported=True)
