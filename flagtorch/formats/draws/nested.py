"""What the nested samplers have in common. Their log density is the likelihood alone."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flagtorch.errors import FlagtorchError
from flagtorch.formats import compression
from flagtorch.formats.draws.columns import Columns
from flagtorch.formats.draws.getdist import parameter_names
from flagtorch.formats.draws.reader import (
    UNNAMED,
    UNNAMED_NOTE,
    FileReader,
    Imported,
    ReadOptions,
    beside,
    matching,
    only_run,
)
from flagtorch.formats.tables.table import Table, read_spaced


def imported(
    points: np.ndarray,
    names: Sequence[str] | None,
    log_weights: np.ndarray | None,
    log_likelihood: np.ndarray | None,
    source: object,
    options: ReadOptions,
) -> Imported:
    if names is None:
        return Imported(
            {UNNAMED: points},
            log_weights=log_weights,
            log_density=log_likelihood,
            notes=[UNNAMED_NOTE],
        )
    if len(names) != points.shape[1]:
        raise FlagtorchError(
            f"{source} has {points.shape[1]} parameters, and {len(names)} names for them. They "
            "come from different runs."
        )
    table = Table.of_matrix(source, names, points)
    return Columns(table).imported(options, log_weights=log_weights, log_density=log_likelihood)


def matrix(path: Path, options: ReadOptions) -> np.ndarray:
    columns = Columns(read_spaced(path, None, options.table))
    return np.stack([columns.numbers(column) for column in columns.left], 1)


def names_beside(path: Path, root: str, options: ReadOptions) -> list[str] | None:
    found = beside(path, f"{root}.paramnames")
    return parameter_names(found, options.table) if found else None


def from_weighted(path: Path, names: Sequence[str] | None, options: ReadOptions) -> Imported:
    """Rows are a weight, -2 times the log likelihood, and the parameters."""
    rows = matrix(path, options)
    with np.errstate(divide="ignore", invalid="ignore"):
        return imported(rows[:, 2:], names, np.log(rows[:, 0]), -rows[:, 1] / 2, path, options)


def from_contours(
    rows: np.ndarray, names: Sequence[str] | None, path: Path, options: ReadOptions
) -> Imported:
    """Rows are the parameters, the log likelihood, and the contour inside which it was born.

    With n points alive at a death, the prior volume shrinks by n / (n + 1) on average. A point's
    weight is its likelihood times the volume that went with it.
    """
    rows = np.unique(rows[rows[:, -2] > rows[:, -1]], axis=0)
    rows = rows[rows[:, -2].argsort(kind="stable")]
    deaths = rows[:, -2]
    alive = np.searchsorted(np.sort(rows[:, -1]), deaths) - np.arange(len(rows))
    alive = alive.clip(min=1)
    log_weights = deaths + np.log(alive / (alive + 1)).cumsum() - np.log(alive)
    return imported(rows[:, :-2], names, log_weights, deaths, path, options)


def file_reader(endings: Sequence[str], marks: Sequence[str], read: Any) -> FileReader:
    """For a tool whose files are a root with an ending. `read` gets a path, its root and options.

    `endings` are those of the files of draws, best first. The first is too plain to go by, and
    needs a file with one of the other `endings`, or of the `marks`, beside it.
    """
    telling = "|".join(map(re.escape, [*endings[1:], *marks]))

    def roots(folder: Path) -> set[str]:
        names = map(compression.plain_name, matching(folder, f".*({telling})"))
        return {re.sub(f"({telling})$", "", name, flags=re.I) for name in names}

    def root_of(path: Path) -> str | None:
        name = compression.plain_name(path)
        stems = (name.removesuffix(end) for end in endings if name.endswith(end))
        return next((stem for stem in stems if stem in roots(path.parent)), None)

    def chain_files(path: Path) -> list[Path] | None:
        if path.is_dir():
            folder, root = path, only_run(path, roots(path))
        else:
            folder, root = path.parent, path.name.removesuffix(".paramnames")
        if root is None or root not in roots(folder):
            return None
        found = [file for end in endings for file in matching(folder, re.escape(root + end))]
        return found[:1]

    return FileReader(
        recognises=lambda file: root_of(file.path) is not None,
        read=lambda path, options: read(path, root_of(path), options),
        chain_files=chain_files,
    )
