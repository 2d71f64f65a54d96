"""ArviZ's NetCDF files and objects, and xarray's."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch

from flagtorch.errors import FlagtorchError
from flagtorch.formats.draws.reader import FileReader, Imported, ObjectReader, ReadOptions
from flagtorch.formats.text import fold
from flagtorch.runtime import require_memory


def _from_xarray(tree: Any, only: Collection[str] | None, source: object) -> Imported:
    """The posterior group of an InferenceData or a DataTree, or a Dataset itself."""
    group = getattr(tree, "posterior", tree)
    found = dict(getattr(group, "data_vars", {}))
    found = {str(name): a for name, a in found.items() if {"draw", "sample"} & set(a.dims)}
    if not found:
        raise FlagtorchError(f"{source} has no posterior group with a draw dimension.")
    kept = {n: a for n, a in found.items() if only is None or fold(n) in map(fold, only)} or found
    size = 24 * sum(array.size for array in kept.values())
    require_memory(size, torch.device("cpu"), "Select fewer variables, or thin the draws.")
    arrays = {}
    for name, array in kept.items():
        if "chain" not in array.dims:
            array = array.drop_vars("chain", errors="ignore").expand_dims("chain")
        arrays[name] = array.transpose(
            "chain", "draw" if "draw" in array.dims else "sample", ...
        ).values
    return Imported.by_chain(arrays)


def _from_netcdf(path: Path, options: ReadOptions) -> Imported:
    import xarray

    try:
        with xarray.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            return _from_xarray(tree, options.only, path)
    except FlagtorchError:
        raise
    except Exception as error:
        raise FlagtorchError(
            f"{path} is not an ArviZ NetCDF-4 file, or is cut short ({error}). Save it again with "
            "to_netcdf."
        ) from None


FILE = FileReader(
    recognises=lambda file: file.start.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")),
    read=_from_netcdf,
    suffixes=(".nc",),
)
OBJECT = ObjectReader(
    recognises=lambda source: hasattr(source, "data_vars") or hasattr(source, "groups"),
    read=lambda tree, options: _from_xarray(tree, options.only, "The object"),
)
