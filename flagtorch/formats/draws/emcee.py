"""emcee's HDF5 backend, or its sampler. Each walker is a chain."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from flagtorch.errors import FlagtorchError
from flagtorch.formats.draws.reader import (
    UNNAMED,
    UNNAMED_NOTE,
    FileReader,
    Imported,
    ObjectReader,
    ReadOptions,
    hdf5_has,
    only_run,
)
from flagtorch.runtime import require_memory


def _imported(chain: np.ndarray, log_prob: np.ndarray) -> Imported:
    """Both are [steps, walkers, ...]."""
    found = Imported.by_chain({UNNAMED: chain.swapaxes(0, 1)}, log_prob.T)
    return replace(found, notes=[UNNAMED_NOTE], has_burn_in=True)


def _runs(root: Any) -> list[str]:
    return [name for name, group in root.items() if {"nwalkers", "iteration"} <= set(group.attrs)]


def _from_file(path: Path, options: ReadOptions) -> Imported:
    import h5py

    try:
        with h5py.File(path, "r") as root:
            run = root[only_run(path, _runs(root))]
            steps = int(run.attrs["iteration"])  # the rest of the room was never filled
            if not steps:
                raise FlagtorchError(f"{path} has no steps. Run the sampler first.")
            size = 3 * run["chain"].nbytes * steps // len(run["chain"])
            require_memory(size, torch.device("cpu"), "Thin the chain.")
            return _imported(run["chain"][:steps], run["log_prob"][:steps])
    except (OSError, KeyError, ZeroDivisionError) as error:
        raise FlagtorchError(f"{path} is cut short or damaged ({error}). Save it again.") from None


def _from_sampler(sampler: Any, options: ReadOptions) -> Imported:
    try:
        return _imported(sampler.get_chain(), sampler.get_log_prob())
    except AttributeError:
        raise FlagtorchError("This sampler has no steps. Call its run_mcmc first.") from None


FILE = FileReader(
    recognises=lambda file: hdf5_has(file, _runs), read=_from_file, suffixes=(".h5", ".hdf5")
)
OBJECT = ObjectReader(
    recognises=lambda source: hasattr(source, "get_chain") and hasattr(source, "get_log_prob"),
    read=_from_sampler,
)
