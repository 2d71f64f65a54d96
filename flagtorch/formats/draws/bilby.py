"""bilby's results: JSON, HDF5, the table of posterior samples, or the object."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from flagtorch.errors import FlagtorchError
from flagtorch.formats.draws.columns import Columns
from flagtorch.formats.draws.counters import CHAIN_NAMES, take_counters
from flagtorch.formats.draws.reader import (
    File,
    FileReader,
    Imported,
    ObjectReader,
    ReadOptions,
    TableReader,
    hdf5_has,
    matching,
    only_run,
)
from flagtorch.formats.draws.weights import may_be_weights
from flagtorch.formats.tables.table import Table
from flagtorch.formats.text import fold, read_text
from flagtorch.runtime import require_memory


def _table(content: Mapping[str, Any], source: object) -> Table:
    """Columns that are not real numbers, such as complex signal-to-noise ratios, are left out."""
    arrays = {name: np.asarray(values) for name, values in content.items()}
    real = {n: a.astype(float) for n, a in arrays.items() if a.dtype.kind in "biuf" and a.ndim == 1}
    if len(set(map(len, real.values()))) != 1:
        raise FlagtorchError(f"{source} holds no posterior. Let the run finish, and save it again.")
    rows = np.arange(len(next(iter(real.values())))) + 1
    return Table(
        source=source, names=list(real), columns=list(real.values()), lines=rows, unit="row"
    )


def _is_hdf5(file: File) -> bool:
    return hdf5_has(file, lambda root: "posterior" in root and "search_parameter_keys" in root)


def _is_json(file: File) -> bool:
    return bool(re.match(rb'\s*{\s*"label"\s*:.*"(outdir|sampler)"', file.start, re.S))


def _from_file(path: Path, options: ReadOptions) -> Table:
    import h5py

    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as root:
                stored = {n: v for n, v in root["posterior"].items() if isinstance(v, h5py.Dataset)}
                size = sum(values.nbytes for values in stored.values())
                require_memory(3 * size, torch.device("cpu"), "Thin the draws.")
                return _table({name: values[()] for name, values in stored.items()}, path)
        return _table(json.loads(read_text(path))["posterior"]["content"], path)
    except FlagtorchError:
        raise
    except (OSError, KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise FlagtorchError(
            f"{path} is not a whole bilby result ({error!r}). Save it again."
        ) from None


def _is_bilbys(names: set[str]) -> bool:
    """bilby's draws have no weights and no chains, so a table with either is another tool's."""
    others = any(name in CHAIN_NAMES or may_be_weights(name, True) for name in names)
    return {"log_likelihood", "log_prior"} <= names and not others


def _from_table(table: Table, options: ReadOptions) -> Imported:
    columns = Columns(table)
    take_counters(columns)
    parts = [columns.take(name) for name in ("log_likelihood", "log_prior")]
    return replace(
        columns.imported(options, log_density=np.sum([p for p in parts if p is not None], 0)),
        has_constants=True,
    )


def _chain_files(path: Path) -> list[Path] | None:
    """A folder may hold one result in several formats."""
    found = matching(path, r".*_result\.(json|hdf5|h5)")
    only_run(path, {file.name.rpartition("_result.")[0] for file in found})
    return found[:1]


FILE = FileReader(
    recognises=lambda file: _is_json(file) or _is_hdf5(file),
    read=_from_file,
    chain_files=_chain_files,
)
OBJECT = ObjectReader(
    recognises=lambda source: hasattr(source, "search_parameter_keys"),
    read=lambda result, options: _table(dict(result.posterior.items()), "The bilby result"),
)
TABLE = TableReader(
    recognises=lambda table: _is_bilbys(set(map(fold, table.names))),
    read=_from_table,
)
