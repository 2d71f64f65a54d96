"""A reservoir as a file for other tools: CSV or NetCDF."""

import io
from pathlib import Path
from typing import Any

from flagtorch import files
from flagtorch.errors import FlagtorchError
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import element_names
from flagtorch.reservoir.conversions import to_datatree
from flagtorch.reservoir.provenance import as_heading
from flagtorch.reservoir.report import VERDICTS


def spreadsheet_text(name: str) -> str:
    """A name that a spreadsheet shows and does not run.

    >>> spreadsheet_text("=1+1")
    "'=1+1"
    """
    return f"'{name}" if name.lstrip()[:1] in "=+-@" or name[:1] in "\t\r\n" else name


def netcdf(tree: Any) -> memoryview:
    """Build the file in memory, since HDF5 crashes the process if a write to disk fails."""
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    with h5netcdf.File(content := io.BytesIO(), "w") as root:
        for node in tree.subtree:
            group = root if node.is_root else root.create_group(node.path)
            node.to_dataset().dump_to_store(H5NetCDFStore(group))
    return content.getbuffer()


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
            scratch.write_bytes(netcdf(to_datatree(reservoir)))
            return None
        frame = reservoir.to_dataframe()
        headings = [
            heading
            for name, shape in reservoir.shapes.items()
            for heading in element_names(name, shape, reservoir.axes(name), unmistakable=True)
        ]
        if reservoir.history or reservoir.divergences:
            level = VERDICTS.index(reservoir.report.verdict) if reservoir.report else 0
            frame.insert(frame.shape[1], as_heading(reservoir), level, allow_duplicates=True)
        headings += list(frame.columns[len(headings) :])
        # Every name is quoted, so that no other delimiter can split a formula off it.
        names = (spreadsheet_text(name).replace('"', '""') for name in headings)
        with open(scratch, "w", encoding="utf-8", newline="") as handle:
            handle.write(",".join(f'"{name}"' for name in names) + "\n")
            frame.to_csv(handle, index=False, header=False, lineterminator="\n")
    return None
