"""What a reader is given, and what it gives back."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from flagtorch.errors import FlagtorchError, listing
from flagtorch.formats.compression import plain_name
from flagtorch.formats.tables.table import Table, TableOptions
from flagtorch.reservoir.axes import Axes
from flagtorch.reservoir.provenance import Provenance

UNNAMED = "theta"  # the vector of parameters, where a tool gives them no names
UNNAMED_NOTE = f"The parameters have no names, so they are the variable {UNNAMED!r}."


class File(NamedTuple):
    path: Path
    start: bytes  # its first few thousand, unpacked

    def has_line(self, pattern: str) -> bool:
        """Whether one of its first lines begins so, in any encoding and letter case."""
        text = self.start.replace(b"\0", b"").decode("ascii", "ignore")
        return bool(re.search(rf'(?:^|[\r\n])[ \t"]*(?:{pattern})', text, re.I))


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    only: Sequence[str] | None  # a reader may skip the other variables
    weights: str | bool
    log_density: str | bool
    chain_axis: int | bool | None
    table: TableOptions


class Approximation(NamedTuple):
    name: str
    fault: str = ""  # why it cannot be corrected
    pareto_k: float = 0.0
    log_density: np.ndarray | None = None  # of the posterior
    log_weights: np.ndarray | None = None


@dataclass
class Imported:
    """Draws first, before selection and checks."""

    variables: dict[str, np.ndarray]
    chains: np.ndarray | None = None
    log_weights: np.ndarray | None = None
    log_density: np.ndarray | None = None
    divergent: np.ndarray | None = None  # whether each draw followed a divergence
    provenance: Provenance | None = None  # if flagtorch exported them
    approximation: Approximation | None = None  # if they are not from the posterior itself
    axes: dict[str, Axes] = field(default_factory=dict)
    # Whether the tool leaves its warm-up in, unmarked. None where the tool is unknown.
    has_burn_in: bool | None = False
    has_constants: bool = False  # whether the tool writes its fixed parameters too
    # What was dropped or assumed. A note names no file, so that it is stated once for all.
    notes: list[str] = field(default_factory=list)

    @classmethod
    def by_chain(
        cls, arrays: Mapping[str, np.ndarray], log_density: np.ndarray | None = None
    ) -> "Imported":
        """From arrays of shape [chains, draws, ...]."""
        chains, length = next(iter(arrays.values())).shape[:2]
        return cls(
            {name: a.reshape(chains * length, *a.shape[2:]) for name, a in arrays.items()},
            chains=np.repeat(np.arange(chains), length),
            log_density=None if log_density is None else log_density.reshape(-1),
        )


@dataclass(frozen=True, kw_only=True)
class Reader:
    """`read` gives an `Imported` or a `Reservoir`; or a table or object for the other readers."""

    suffixes: tuple[str, ...] = ()  # of the files to take from a folder
    # For a path that stands for a whole run (an index, a root or a folder), its chains' files.
    chain_files: Callable[[Path], list[Path] | None] = lambda path: None


@dataclass(frozen=True, kw_only=True)
class ObjectReader(Reader):
    recognises: Callable[[Any], bool]  # it must import no optional library
    read: Callable[[Any, ReadOptions], Any]


@dataclass(frozen=True, kw_only=True)
class FileReader(Reader):
    recognises: Callable[[File], bool]
    read: Callable[[Path, ReadOptions], Any]


@dataclass(frozen=True, kw_only=True)
class TableReader(Reader):
    """For a tool that is known by its columns, in whichever kind of file they come."""

    recognises: Callable[[Table], bool]
    read: Callable[[Table, ReadOptions], Imported]


def as_array(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


def hdf5_has(file: File, wanted: Callable[[Any], Any]) -> bool:
    import h5py

    if not file.start.startswith(b"\x89HDF"):
        return False
    try:
        with h5py.File(file.path, "r") as root:
            return bool(wanted(root))
    except (OSError, KeyError, RuntimeError):
        return False


def matching(folder: Path, pattern: str) -> list[Path]:
    """The files whose names match, in any letter case and compressed or not, in natural order."""
    paths = folder.iterdir() if folder.is_dir() else ()
    found = [path for path in paths if re.fullmatch(pattern, plain_name(path), re.I)]
    return sorted(found, key=lambda path: (len(path.name), path.name))


def beside(path: Path, name: str) -> Path | None:
    return next(iter(matching(path.parent, re.escape(name))), None)


def siblings(path: Path, pattern: str) -> list[Path]:
    if not (found := matching(path.parent, pattern)):
        raise FlagtorchError(f"{path} has no chain files beside it. Put them in the same folder.")
    return found


def only_run(folder: Path, runs: Collection[str]) -> str | None:
    if len(runs) > 1:
        raise FlagtorchError(f"{folder} holds the runs {listing(sorted(runs))}. Name one's file.")
    return next(iter(runs), None)
