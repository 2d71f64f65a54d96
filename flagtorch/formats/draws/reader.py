"""What a reader is given, and what it gives back."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from flagtorch.errors import FlagtorchError
from flagtorch.formats.tables.table import TableOptions
from flagtorch.reservoir import Reservoir


class File(NamedTuple):
    path: Path
    start: bytes  # its first few thousand


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    only: Sequence[str] | None  # a reader may skip the other variables
    weights: str | bool
    table: TableOptions


@dataclass
class Imported:
    """Draws first, before selection and checks."""

    variables: dict[str, np.ndarray]
    chains: np.ndarray | None = None
    log_weights: np.ndarray | None = None

    @classmethod
    def by_chain(cls, arrays: Mapping[str, np.ndarray]) -> "Imported":
        """From arrays of shape [chains, draws, ...]."""
        chains, length = next(iter(arrays.values())).shape[:2]
        merged = {name: a.reshape(chains * length, *a.shape[2:]) for name, a in arrays.items()}
        return cls(merged, np.repeat(np.arange(chains), length))


@dataclass(frozen=True, kw_only=True)
class ObjectReader:
    recognises: Callable[[Any], bool]  # it must import no optional library
    read: Callable[[Any, ReadOptions], Imported | Reservoir]


@dataclass(frozen=True, kw_only=True)
class FileReader:
    recognises: Callable[[File], bool]
    read: Callable[[Path, ReadOptions], Imported | Reservoir]
    suffixes: tuple[str, ...] = ()  # of the files to take from a folder
    # For a path that stands for a whole run, such as an index, the files of its chains.
    chain_files: Callable[[Path], list[Path] | None] = lambda path: None


def as_array(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


def beside(path: Path, name: str) -> Path | None:
    """A file of that name, in any letter case, in the same folder."""
    if path.name.lower() == name.lower():
        return path
    others = path.parent.iterdir() if path.parent.is_dir() else ()
    return next((other for other in others if other.name.lower() == name.lower()), None)


def siblings(path: Path, pattern: str) -> list[Path]:
    found = [other for other in path.parent.iterdir() if re.fullmatch(pattern, other.name, re.I)]
    if not found:
        raise FlagtorchError(f"{path} has no chain files beside it. Put them in the same folder.")
    return sorted(found, key=lambda other: (len(other.name), other.name))
