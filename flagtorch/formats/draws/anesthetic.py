"""anesthetic's samples, and the CSV that it writes. Their weights are a level of the index."""

import itertools
from pathlib import Path
from typing import Any

from flagtorch.errors import FlagtorchError
from flagtorch.formats.draws import grids
from flagtorch.formats.draws.columns import Columns
from flagtorch.formats.draws.reader import UNNAMED, FileReader, Imported, ObjectReader, ReadOptions
from flagtorch.formats.draws.weights import as_log_weights
from flagtorch.formats.tables import rows
from flagtorch.formats.tables.read import from_frame
from flagtorch.formats.tables.table import Table, build_table, table_text
from flagtorch.formats.text import fold

OWN = ("", "logl", "logp", "logl_birth", "nlive", "insertion", "logprior", "chi2")
_BETWEEN = r'[\s"]*[,;|\t][\s"]*'


def _table(path: Path, options: ReadOptions) -> Table:
    """The header may have three rows: the names, their TeX labels, and the index's names."""
    numbered, delimiter = rows.delimited_rows(table_text(path, options.table), path)
    first = list(itertools.islice(numbered, rows.SAMPLE_ROWS))
    heads = [[fold(cell) for cell in cells[:2]] for _, cells in first]
    marked = [i for i, head in enumerate(heads) if head[0] == "labels" or head == ["", "weights"]]
    if not marked:
        raise FlagtorchError(f"{path} lacks anesthetic's header. Write it again with to_csv.")
    names = list(first[max(marked[0] - (heads[marked[0]][0] == "labels"), 0)][1])
    if heads[marked[-1]] == ["", "weights"]:
        names[1] = "weights"
    body = itertools.chain(first[marked[-1] + 1 :], numbered)
    return build_table(path, names, body, delimiter, options.table.decimal)


def _read(table: Table, options: ReadOptions) -> Imported:
    columns = Columns(table)
    weights, chains = columns.take("weights"), columns.take("chain")
    log_density = columns.take("logp", "logl")
    columns.drop(OWN.__contains__)
    columns.rename(lambda name: f"{UNNAMED}[{name}]" if name.isdecimal() else name)
    log_weights = None if weights is None else as_log_weights("weights", weights, table.source)
    found = grids.with_weight(columns, log_weights, log_density, options)
    if chains is not None:
        found.chains = chains if found.log_weights is None else chains[weights != 0]
    return found


def _from_samples(samples: Any, options: ReadOptions) -> Imported:
    import pandas as pd

    names = samples.columns.get_level_values(0)
    frame = pd.DataFrame(samples.to_numpy(), columns=names).assign(weights=samples.get_weights())
    return _read(from_frame(frame, "The samples"), options)


FILE = FileReader(
    recognises=lambda file: (
        file.has_line(rf"labels{_BETWEEN}({_BETWEEN})?\$")
        or file.has_line(
            rf"{_BETWEEN}weights({_BETWEEN}{_BETWEEN}|{_BETWEEN}.*\b(nlive|logL_birth)\b)"
        )
    ),
    read=lambda path, options: _read(_table(path, options), options),
    suffixes=(".csv",),
)
OBJECT = ObjectReader(
    recognises=lambda source: hasattr(type(source), "get_weights") and hasattr(source, "columns"),
    read=_from_samples,
)
