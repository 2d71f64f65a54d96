"""Bare arrays: one alone, in a mapping, or in an .npy or .npz file."""

import math
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from flagtorch.errors import FlagtorchError, listing
from flagtorch.formats import compression
from flagtorch.formats.draws import weights
from flagtorch.formats.draws.reader import (
    UNNAMED,
    UNNAMED_NOTE,
    File,
    FileReader,
    Imported,
    ObjectReader,
    ReadOptions,
    as_array,
)

# A first axis this short, before a common one this long, can only count chains.
MOST_CHAINS, LEAST_LENGTH = 16, 50
ALIKE = 0.5  # the spread of the slices' means, in standard deviations within a slice
CHANCE = 3  # standard errors of a slice's mean
NORMAL_MEDIAN = 0.6745  # of a standard normal's absolute value
LEAST_WALKERS = 8  # and twice the parameters, as emcee demands
STICKY = 0.5  # a lag-one correlation that independent draws never show
DIVERGENT = "divergent__"
_LOG_DENSITIES = ("lp__", "log_prob", "lnprob", "logprob", "lnprobability", "log_density")


def _load(path: Path, options: ReadOptions) -> Any:
    try:
        loaded = np.load(path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        with loaded:
            return dict(loaded)
    except Exception as error:
        raise FlagtorchError(
            f"{path} must hold plain numeric arrays ({error}). Pickled objects are never opened."
        ) from None


def _is_numpys(file: File) -> bool:
    if not file.start.startswith(b"PK\x03\x04"):
        return file.start.startswith(b"\x93NUMPY")
    compression.require_small_archive(file.path)
    with zipfile.ZipFile(file.path) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())


def _may_be_chains(arrays: Sequence[np.ndarray]) -> bool:
    """Whether the second axis looks like one of chains, or of draws after many chains.

    Along such an axis all slices have one distribution. The elements of a parameter seldom do,
    unless all elements of all parameters are alike, as in draws from a prior.
    """
    steps, walkers = arrays[0].shape[:2]
    columns = [array.reshape(steps, walkers, -1)[..., :MOST_CHAINS] for array in arrays]
    values = np.concatenate(columns, 2, dtype=float)
    if walkers == 1 or not np.isfinite(values).all():
        return False
    means, spread = values.mean(0), values.std((0, 1))
    within = np.median(values.std(0), 0)
    if not within.all():
        return False
    centred = values - means
    memory = float(np.median((centred[1:] * centred[:-1]).sum((0, 1)) / (centred**2).sum((0, 1))))
    # A short, sticky chain's mean strays by chance. The median ignores a walker that is stuck.
    chance = CHANCE * math.sqrt((1 + memory) / (1 - memory) / steps)
    apart = np.median(abs(means - np.median(means, 0)), 0) / NORMAL_MEDIAN
    if (apart > max(ALIKE, chance) * within).any():
        return False
    differ = means.mean(0).std() > ALIKE * spread.min() or spread.min() < ALIKE * spread.max()
    sticky = memory > STICKY
    ensemble = walkers >= max(LEAST_WALKERS, 2 * values.shape[2]) and arrays[0].shape[2:] != ()
    return bool(differ or ensemble or walkers > steps or (sticky and walkers >= LEAST_WALKERS))


def _chain_axis(arrays: Mapping[str, np.ndarray], asked: int | bool | None) -> int | None:
    leading = {array.shape[:2] for array in arrays.values()}
    shape = leading.pop() if len(leading) == 1 else ()
    if asked is False or (asked is None and not shape[1:]):
        return None
    shapes = {name: array.shape for name, array in arrays.items()}
    if not shape[1:]:
        raise FlagtorchError(f"chain_axis needs two leading axes that all arrays have: {shapes}.")
    if asked is not None:
        return asked
    if shape[0] <= MOST_CHAINS and shape[1] >= LEAST_LENGTH:
        return 0
    numbers = all(array.dtype.kind in "fiu" for array in arrays.values())
    if numbers and shape[0] > MOST_CHAINS and _may_be_chains(list(arrays.values())):
        raise FlagtorchError(
            f"The arrays have the shapes {shapes}, and one of the first two axes may count chains. "
            "Pass --chain-axis (chain_axis=): 0 for chains first, 1 for emcee's steps by walkers, "
            "or none (False) if the first axis counts all the draws."
        )
    return None


def _read(source: Any, options: ReadOptions) -> Imported:
    named = source if isinstance(source, Mapping) else {UNNAMED: source}
    arrays = {name: as_array(values) for name, values in named.items()}
    asked = options.log_density
    names = (asked,) if isinstance(asked, str) else _LOG_DENSITIES if asked else ()
    key = next((name for name in names if name in arrays), None)
    if key is None and isinstance(asked, str):
        raise FlagtorchError(f"log_density names {asked!r}; the arrays are {listing(arrays)}.")
    arrays = {n: a for n, a in arrays.items() if n in (key, DIVERGENT) or not str(n).endswith("__")}
    axis = _chain_axis(arrays, options.chain_axis)
    found = Imported(arrays)
    if axis is not None:
        found = Imported.by_chain({name: a.swapaxes(0, axis) for name, a in arrays.items()})
        if options.chain_axis is None:
            chains, length = next(iter(arrays.values())).shape[:2]
            found.notes.append(f"The arrays are taken as {chains} chain(s) of {length:,} draws.")
    found.notes += [] if named is source else [UNNAMED_NOTE]
    variables, found.has_burn_in = found.variables, None
    if key is not None and variables[key].ndim == 1:
        found.log_density = variables.pop(key)
        found.notes += (
            [] if key in ("lp__", asked) else [f"{key!r} is taken as each draw's log density."]
        )
    if (flags := variables.pop(DIVERGENT, np.empty(()))).ndim == 1:
        found.divergent = flags
    for name in (".chain", "chain"):
        ids = variables.get(name, np.empty(()))
        if ids.ndim == 1 and (name == ".chain" or ids.dtype.kind != "f" or not (ids % 1).any()):
            found.chains = variables.pop(name)
    scalars = {n: a for n, a in variables.items() if a.ndim == 1 and a.dtype.kind in "biuf"}
    if chosen := weights.choose(scalars, options.weights, "The arrays"):
        del variables[chosen.name]
        found.log_weights = chosen.log_weights
        found.notes += [chosen.note] if chosen.note else []
    return found


FILE = FileReader(recognises=_is_numpys, read=_load, suffixes=(".npz",))
OBJECT = ObjectReader(
    recognises=lambda source: isinstance(source, Mapping | np.ndarray | torch.Tensor), read=_read
)
