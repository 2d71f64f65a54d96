"""ArviZ's NetCDF files and objects, of 0.x and 1.x, and xarray's."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch

from flagtorch.errors import FlagtorchError
from flagtorch.formats.draws.columns import is_wanted
from flagtorch.formats.draws.reader import (
    UNNAMED,
    FileReader,
    Imported,
    ObjectReader,
    ReadOptions,
)
from flagtorch.reservoir.axes import Axis, label_text
from flagtorch.reservoir.provenance import from_attributes
from flagtorch.runtime import require_memory


def _is_array(source: Any) -> bool:
    return hasattr(type(source), "to_dataset") and hasattr(type(source), "dtype")


def _sample_dims(array: Any) -> list[str]:
    """The dimensions that count draws: chain and draw, or one that they were stacked into."""
    if "draw" in array.dims:
        return [dim for dim in ("chain", "draw") if dim in array.dims]
    stacked = array.coords["draw"].dims if "draw" in array.coords else ("sample",)
    return [dim for dim in ("chain", *stacked) if dim in array.dims]


def _flat(array: Any) -> np.ndarray:
    dims = _sample_dims(array)
    values = array.transpose(*dims, ...).values
    return values.reshape(-1, *values.shape[len(dims) :])


def _counter(array: Any, name: str) -> np.ndarray | None:
    """Each draw's chain or its number within that, from 0."""
    if name not in array.coords and name not in array.dims:
        return None
    others = {dim: 0 for dim in array.dims if dim not in _sample_dims(array)}
    values = _flat(array[name].broadcast_like(array.isel(others, drop=True)))
    return np.unique(values, return_inverse=True)[1]


def _axis(array: Any, dim: str) -> Axis | None:
    """The whole numbers from 0 are what ArviZ puts where there are no labels."""
    values = array[dim].values
    if values.dtype.kind in "iu" and np.array_equal(values, np.arange(len(values))):
        return None
    labels = tuple(map(label_text, values))
    return Axis(str(dim), labels) if len(set(labels)) == len(labels) else None


def _from_xarray(tree: Any, only: Collection[str] | None, source: object) -> Imported:
    """The posterior group of an InferenceData or a DataTree, or a Dataset or DataArray itself."""
    group = getattr(tree, "posterior", tree)
    found = {group.name or UNNAMED: group} if _is_array(group) else getattr(group, "data_vars", {})
    found = {str(name): a for name, a in found.items() if set(_sample_dims(a)) - {"chain"}}
    if not found:
        raise FlagtorchError(f"{source} has no posterior group with a draw dimension.")
    kept = {name: array for name, array in found.items() if is_wanted(name, only)} or found
    size = 24 * sum(array.size for array in kept.values())
    require_memory(size, torch.device("cpu"), "Select fewer variables, or thin the draws.")
    first = next(iter(kept.values()))
    count = math.prod(first.sizes[dim] for dim in _sample_dims(first))
    chains, draws = _counter(first, "chain"), _counter(first, "draw")
    chains = np.zeros(count, int) if chains is None else chains
    order: Any = slice(None)
    if "draw" not in first.dims and draws is not None:  # a stack may have been shuffled
        order = np.lexsort((draws, chains))
    statistics = getattr(getattr(tree, "sample_stats", None), "data_vars", {})

    def statistic(name: str) -> np.ndarray | None:
        values = _flat(statistics[name]) if name in statistics else None
        return None if values is None or values.shape != (count,) else values[order]

    return Imported(
        {name: _flat(array)[order] for name, array in kept.items()},
        chains=chains[order],
        log_density=statistic("lp" if "lp" in statistics else "logp"),  # the second is nutpie's
        divergent=statistic("diverging"),
        provenance=from_attributes(group.attrs, source),
        axes={
            name: tuple(_axis(array, dim) for dim in array.dims if dim not in _sample_dims(array))
            for name, array in kept.items()
        },
    )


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
    recognises=lambda source: (
        hasattr(source, "data_vars") or hasattr(source, "groups") or _is_array(source)
    ),
    read=lambda tree, options: _from_xarray(tree, options.only, "The object"),
)
