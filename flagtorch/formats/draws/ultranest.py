"""UltraNest's output folder, its weighted_post.txt, or the dict that a run returns."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flagtorch.errors import FlagtorchError
from flagtorch.formats.draws import nested
from flagtorch.formats.draws.columns import Columns
from flagtorch.formats.draws.reader import (
    Imported,
    ObjectReader,
    ReadOptions,
    TableReader,
    only_run,
)
from flagtorch.formats.draws.weights import as_log_weights
from flagtorch.formats.tables.table import Table
from flagtorch.formats.text import fold


def _from_table(table: Table, options: ReadOptions) -> Imported:
    if "untransformed" in Path(str(table.source)).name:
        raise FlagtorchError(f"{table.source} lies in the unit cube. Give weighted_post.txt.")
    columns = Columns(table)
    log_weights = as_log_weights("weight", columns.numbers(0), table.source)
    del columns.left[0]
    return columns.imported(options, log_weights=log_weights, log_density=columns.take("logl"))


def _from_result(result: Mapping[str, Any], options: ReadOptions) -> Imported:
    drawn, source = result["weighted_samples"], "The UltraNest result"
    points, weights, log_likelihood = (np.asarray(drawn[k]) for k in ("points", "weights", "logl"))
    log_weights = as_log_weights("weights", weights, source)
    names = result.get("paramnames")
    return nested.imported(points, names, log_weights, log_likelihood, source, options)


def _chain_files(path: Path) -> list[Path] | None:
    places = ("", "chains/", "run*/chains/") if path.is_dir() else ()
    found = [file for place in places for file in path.glob(f"{place}weighted_post.txt*")]
    only_run(path, [str(file.relative_to(path)) for file in found])
    return found


TABLE = TableReader(
    recognises=lambda table: list(map(fold, table.names[:2])) == ["weight", "logl"],
    read=_from_table,
    chain_files=_chain_files,
)
OBJECT = ObjectReader(
    recognises=lambda source: isinstance(source, Mapping) and "weighted_samples" in source,
    read=_from_result,
)
