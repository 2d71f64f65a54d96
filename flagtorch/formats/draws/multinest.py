"""MultiNest's files: the weighted or the equally weighted posterior, or the dead points."""

import json
from pathlib import Path

import numpy as np

from flagtorch.errors import FlagtorchError
from flagtorch.formats import compression
from flagtorch.formats.draws import nested
from flagtorch.formats.draws.reader import Imported, ReadOptions, beside
from flagtorch.formats.text import read_text


def _names(path: Path, root: str, options: ReadOptions) -> list[str] | None:
    """PyMultiNest's users list them in params.json."""
    if (listed := beside(path, f"{root}params.json")) is None:
        return nested.names_beside(path, root, options)
    try:
        return [str(name) for name in json.loads(read_text(listed, options.table.encoding))]
    except (ValueError, TypeError):
        raise FlagtorchError(f"{listed} must hold a JSON list of names. Mend it.") from None


def _read(path: Path, root: str, options: ReadOptions) -> Imported:
    names, ending = _names(path, root, options), compression.plain_name(path)[len(root) :]
    if ending == ".txt":
        return nested.from_weighted(path, names, options)
    rows = nested.matrix(path, options)
    if ending == "post_equal_weights.dat":
        return nested.imported(rows[:, :-1], names, None, rows[:, -1], path, options)
    if (live := beside(path, f"{root}phys_live-birth.txt")) is None:
        raise FlagtorchError(f"{path} needs {root}phys_live-birth.txt in the same folder.")
    # The dead points end with their prior mass and their mode, and the live ones with their mode.
    rows = np.concatenate([rows[:, :-2], nested.matrix(live, options)[:, :-1]])
    return nested.from_contours(rows, names, path, options)


FILE = nested.file_reader(
    [".txt", "post_equal_weights.dat", "dead-birth.txt"], ["stats.dat", "ev.dat"], _read
)
