"""PolyChord's files: the weighted or the equally weighted posterior, or the dead points."""

from pathlib import Path

import numpy as np

from flagtorch.formats import compression
from flagtorch.formats.draws import nested
from flagtorch.formats.draws.reader import Imported, ReadOptions, beside


def _read(path: Path, root: str, options: ReadOptions) -> Imported:
    names = nested.names_beside(path, root, options)
    if not compression.plain_name(path).endswith("_dead-birth.txt"):
        return nested.from_weighted(path, names, options)
    live = beside(path, f"{root}_phys_live-birth.txt")
    parts = [path, live] if live and live.stat().st_size else [path]
    rows = np.concatenate([nested.matrix(part, options) for part in parts])
    return nested.from_contours(rows, names, path, options)


FILE = nested.file_reader([".txt", "_equal_weights.txt", "_dead-birth.txt"], [".stats"], _read)
