"""`read_draws`: a reservoir from another tool's files or objects."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from flagtorch.errors import FlagtorchError, listing
from flagtorch.io import arrays, container, files, labels, samplers, store
from flagtorch.io.labels import Imported
from flagtorch.io.tables import Table, TableOptions, read_table
from flagtorch.io.text import fold
from flagtorch.reservoir import Reservoir

DRAW_SUFFIXES = {".csv", ".tsv", ".txt", ".nc", ".npz", ".xlsx", ".safetensors"}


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
    reader = _Reader(only, weights, TableOptions(encoding, decimal, sheet))
    sources = _sources(paths)
    parts = [reader.read(source) for source in sources]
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
        paths = sorted(p for p in folder.iterdir() if p.suffix.lower() in DRAW_SUFFIXES)
        if not paths:
            raise FlagtorchError(f"{folder} holds no file of draws. Name the files.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise FlagtorchError("A file is named twice, so its draws would count twice.")
    chains, families = [], []
    for path in paths:
        if path == samplers.coda_index(path):
            families += samplers.coda_chains(path)
        elif (names := samplers.getdist_names(path)) and (path == names or not path.exists()):
            families += samplers.getdist_chains(names)
        else:
            chains.append(path)
    return [item for item in items if not isinstance(item, str | os.PathLike)] + (
        chains or families
    )


@dataclass(frozen=True)
class _Reader:
    only: Sequence[str] | None
    weights: str | bool
    options: TableOptions

    def read(self, source: Any) -> Imported | Reservoir:
        if isinstance(source, Reservoir):
            return source
        if isinstance(source, Path):
            return self._file(source)
        if hasattr(source, "get_samples"):
            return arrays.from_mcmc(source)
        if hasattr(source, "iloc"):
            return labels.from_table(_frame_table(source), self.only, self.weights)
        if hasattr(source, "data_vars") or hasattr(source, "groups"):
            return arrays.from_xarray(source, self.only, "The object")
        if isinstance(source, Mapping):
            return arrays.from_mapping(source, self.weights, "The mapping")
        raise FlagtorchError(
            f"Cannot read draws from a {type(source).__name__}. Pass a dict of arrays."
        )

    def _file(self, path: Path) -> Imported | Reservoir:
        start = files.read_start(path)
        if container.looks_like_container(start) or path.suffix == ".safetensors":
            return store.load(path)
        if start.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
            return arrays.from_netcdf(path, self.only)
        if start.startswith(b"PK\x03\x04") and arrays.is_npz(path):
            return arrays.from_npz(path, self.weights)
        if start.startswith(b"\x80") or path.suffix in (".pkl", ".pickle", ".pt", ".pth"):
            raise FlagtorchError(
                f"{path} is a pickle, which can run code and is never opened. Ask for NetCDF, CSV "
                "or .npz."
            )
        if samplers.is_cmdstan(path, start):
            return labels.from_table(samplers.cmdstan_table(path, self.options), self.only, False)
        if index := samplers.coda_index(path):
            return labels.from_table(
                samplers.coda_table(path, index, self.options), self.only, False
            )
        if names := samplers.getdist_names(path):
            table = samplers.getdist_table(path, names, self.options)
            return labels.from_table(table, self.only, ".weight")
        return labels.from_table(read_table(path, self.options), self.only, self.weights)


def _frame_table(frame: Any) -> Table:
    frame = frame.reset_index() if any(frame.index.names) else frame
    columns = [
        cells.to_numpy(float, na_value=np.nan)
        if cells.dtype.kind in "biuf"
        else cells.map(str).to_numpy(object)
        for _, cells in frame.items()
    ]
    names = [str(name) for name in frame.columns]
    return Table("The DataFrame", names, columns, np.arange(len(frame)), unit="position")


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
