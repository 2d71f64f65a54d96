"""Bare arrays, in a mapping or an .npz file."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flagtorch.errors import FlagtorchError, notice
from flagtorch.formats.draws import columns
from flagtorch.formats.draws.reader import (
    File,
    FileReader,
    Imported,
    ObjectReader,
    ReadOptions,
    as_array,
)
from flagtorch.formats.tables.rows import require_small_archive

# A first axis this short, before a common one this long, counts chains.
MOST_CHAINS, LEAST_LENGTH = 16, 50


def _is_npz(file: File) -> bool:
    if not file.start.startswith(b"PK\x03\x04"):
        return False
    require_small_archive(file.path)
    with zipfile.ZipFile(file.path) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())


def _from_npz(path: Path, options: ReadOptions) -> Imported:
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
    except Exception as error:
        raise FlagtorchError(
            f"{path} must hold plain numeric arrays ({error}). Pickled objects are never opened."
        ) from None
    return _from_mapping(arrays, options.weights, path)


def _from_mapping(mapping: Mapping[str, Any], weights: str | bool, source: object) -> Imported:
    arrays = {name: as_array(values) for name, values in mapping.items() if not name.endswith("__")}
    leading = {array.shape[:2] for array in arrays.values()}
    shape = leading.pop() if len(leading) == 1 else ()
    found = Imported(arrays)
    if len(shape) == 2 and shape[0] <= MOST_CHAINS and shape[1] >= LEAST_LENGTH:
        notice(f"{source}: the arrays are taken as {shape[0]} chain(s) of {shape[1]:,} draws.")
        found = Imported.by_chain(arrays)
    for name in (".chain", "chain"):
        found.chains = found.variables.pop(name, found.chains)
    scalars = [name for name, array in found.variables.items() if array.ndim == 1]
    if weight := columns.choose_weight(scalars, weights, source):
        found.log_weights = columns.as_log_weights(weight, found.variables.pop(weight), source)
    return found


FILE = FileReader(recognises=_is_npz, read=_from_npz, suffixes=(".npz",))
OBJECT = ObjectReader(
    recognises=lambda source: isinstance(source, Mapping),
    read=lambda mapping, options: _from_mapping(mapping, options.weights, "The mapping"),
)
