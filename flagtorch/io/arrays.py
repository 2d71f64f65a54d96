"""Draws that are arrays already: ArviZ and xarray, Pyro's MCMC, .npz, and mappings."""

import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from flagtorch.errors import FlagtorchError, notice
from flagtorch.io import labels
from flagtorch.io.labels import Imported
from flagtorch.io.rows import require_small_archive
from flagtorch.io.text import fold
from flagtorch.runtime import require_memory

MOST_CHAINS = 16  # a first axis this short, before a common long one, counts chains


def _by_chain(arrays: Mapping[str, np.ndarray]) -> Imported:
    chains, length = next(iter(arrays.values())).shape[:2]
    merged = {name: a.reshape(chains * length, *a.shape[2:]) for name, a in arrays.items()}
    return Imported(merged, np.repeat(np.arange(chains), length))


def _array(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


def from_mcmc(mcmc: Any) -> Imported:
    try:
        samples = mcmc.get_samples(group_by_chain=True)
    except (AttributeError, TypeError, AssertionError):
        samples = None
    if not samples:
        raise FlagtorchError("This MCMC has no draws. Call its run method first.")
    return _by_chain({name: _array(values) for name, values in samples.items()})


def from_xarray(tree: Any, only: Collection[str] | None, source: object) -> Imported:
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
    return _by_chain(arrays)


def from_netcdf(path: Path, only: Collection[str] | None) -> Imported:
    import xarray

    try:
        with xarray.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            return from_xarray(tree, only, path)
    except FlagtorchError:
        raise
    except Exception as error:
        raise FlagtorchError(
            f"{path} is not an ArviZ NetCDF-4 file, or is cut short ({error}). Save it again with "
            "to_netcdf."
        ) from None


def is_npz(path: Path) -> bool:
    require_small_archive(path)
    with zipfile.ZipFile(path) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())


def from_npz(path: Path, weights: str | bool) -> Imported:
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
    except Exception as error:
        raise FlagtorchError(
            f"{path} must hold plain numeric arrays ({error}). Pickled objects are never opened."
        ) from None
    return from_mapping(arrays, weights, path)


def from_mapping(mapping: Mapping[str, Any], weights: str | bool, source: object) -> Imported:
    arrays = {name: _array(values) for name, values in mapping.items() if not name.endswith("__")}
    leading = {array.shape[:2] for array in arrays.values()}
    shape = leading.pop() if len(leading) == 1 else ()
    found = Imported(arrays)
    if len(shape) == 2 and shape[0] <= MOST_CHAINS and shape[1] >= 50:
        notice(f"{source}: the arrays are taken as {shape[0]} chain(s) of {shape[1]:,} draws.")
        found = _by_chain(arrays)
    for name in (".chain", "chain"):
        found.chains = found.variables.pop(name, found.chains)
    scalars = [name for name, array in found.variables.items() if array.ndim == 1]
    if weight := labels.choose_weight(scalars, weights, source):
        found.log_weights = labels.as_log_weights(weight, found.variables.pop(weight), source)
    return found
