"""A reservoir for other tools: a table, CSV, ArviZ and NetCDF."""

from pathlib import Path
from typing import Any

import pandas as pd
import torch

from flagtorch import __version__
from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.io import files
from flagtorch.numerics.random import Random
from flagtorch.reservoir import Reservoir


def to_dataframe(reservoir: Reservoir) -> pd.DataFrame:
    frame = pd.DataFrame(reservoir.matrix().cpu().numpy(), columns=reservoir.labels)
    for name, values in ((".chain", reservoir.chains), (".weight", reservoir.weights)):
        if values is not None:
            frame[name] = values.cpu().numpy()
    return frame


def spreadsheet_text(name: str) -> str:
    """A name that a spreadsheet shows and does not run.

    >>> spreadsheet_text("=1+1")
    "'=1+1"
    """
    return f"'{name}" if name.lstrip()[:1] in "=+-@" or name[:1] in "\t\r\n" else name


def to_datatree(reservoir: Reservoir) -> Any:
    """ArviZ has no weights, so weighted draws are resampled; ragged chains become one."""
    import xarray

    reservoir = reservoir.to("cpu")
    if clash := [name for name in reservoir if name in ("chain", "draw") or "/" in name]:
        raise FlagtorchError(f"ArviZ and NetCDF cannot hold the name {listing(clash)}. Rename it.")
    index, chains = torch.arange(len(reservoir)), 1
    if reservoir.weights is not None:
        notice("ArviZ has no weights, so the draws were resampled in proportion to theirs.")
        index = Random(0).resample(reservoir.weights, len(reservoir))
    elif reservoir.chains is not None:
        counts = reservoir.chains.bincount()
        index = reservoir.chains.argsort(stable=True)
        chains = len(counts) if (counts == counts[0]).all() else 1
    variables = {
        name: (
            ["chain", "draw", *(f"{name}_dim_{axis}" for axis in range(len(shape)))],
            reservoir[name][index].reshape(chains, -1, *shape).numpy(),
        )
        for name, shape in reservoir.shapes.items()
    }
    attrs = {"inference_library": "flagtorch", "inference_library_version": __version__}
    if reservoir.report:
        attrs["verdict"] = reservoir.report.verdict
    posterior = xarray.Dataset(variables, attrs=attrs)
    posterior = posterior.assign_coords({dim: range(size) for dim, size in posterior.sizes.items()})
    return xarray.DataTree.from_dict({"posterior": posterior})


def to_arviz(reservoir: Reservoir) -> Any:
    tree = to_datatree(reservoir)
    try:
        import arviz
    except ImportError:
        return tree
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=tree["posterior"].to_dataset())
    return tree


def export(reservoir: Reservoir, path: files.PathLike) -> None:
    """The format follows the ending: .csv, .nc or .safetensors."""
    suffix = Path(path).suffix.lower()
    if suffix == ".safetensors":
        return reservoir.save(path)
    if suffix not in (".csv", ".nc"):
        raise FlagtorchError(
            f"Cannot tell the format of {path}. End it in .csv, .nc or .safetensors."
        )
    with files.atomic(path) as scratch:
        if suffix == ".nc":
            to_datatree(reservoir).to_netcdf(scratch, engine="h5netcdf")
            return None
        frame = to_dataframe(reservoir)
        # Every name is quoted, so that no other delimiter can split a formula off it.
        names = (spreadsheet_text(name).replace('"', '""') for name in frame.columns)
        with open(scratch, "w", encoding="utf-8", newline="") as handle:
            handle.write(",".join(f'"{name}"' for name in names) + "\n")
            frame.to_csv(handle, index=False, header=False, lineterminator="\n")
    return None
