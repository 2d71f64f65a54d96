"""Long tables, with several rows a draw: from tidybayes, ggmcmc or xarray's `to_dataframe`."""

from dataclasses import dataclass

import numpy as np

from flagtorch.errors import FlagtorchError
from flagtorch.formats.draws.columns import Columns
from flagtorch.formats.draws.counters import Counters
from flagtorch.formats.tables.table import Table
from flagtorch.formats.text import fold
from flagtorch.reservoir.axes import Axes, are_positions, label_text, quoted

NAME_COLUMNS = (".variable", "variable", "parameter")
VALUE_COLUMNS = (".value", "value")


@dataclass(frozen=True)
class Wide:
    table: Table
    dims: dict[str, list[str]]  # for a variable, the columns that index it

    def named(self, axes: dict[str, Axes]) -> dict[str, Axes]:
        """The axes under the names of their columns."""
        return axes | {
            name: tuple(a and a._replace(name=dim) for a, dim in zip(axes[name], own, strict=True))
            for name, own in self.dims.items()
            if name in axes and len(axes[name]) == len(own)
        }


def _cells(columns: Columns, column: int) -> np.ndarray:
    """Numbers, unless it is text."""
    try:
        return columns.table.numbers(column)
    except FlagtorchError:
        return columns.table.columns[column]


def _coded(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each row's code, and the labels in the order they appear. A missing cell has no label."""
    import pandas as pd

    codes, levels = pd.factorize(cells, use_na_sentinel=False)
    return codes, ["" if fold(v) in ("", "na", "nan") else label_text(v) for v in levels]


def _joint(*codes: np.ndarray) -> np.ndarray:
    """One code from 0 for each combination, in their order."""
    joint = np.zeros(len(codes[0]), np.int64)
    for own in codes:
        levels, inner = np.unique(own, return_inverse=True)
        joint = np.unique(joint * len(levels) + inner, return_inverse=True)[1]
    return joint


def _is_index(cells: np.ndarray, draw: np.ndarray) -> bool:
    """Whether it is text or whole, varies within a draw, and has the same values in every draw."""
    if cells.dtype != object and (np.nan_to_num(cells) % 1 != 0).any():
        return False
    codes, labels = _coded(cells)
    count = draw.max() + 1
    if not 1 < len(labels) <= len(cells) // count:
        return False
    times = np.bincount(draw * len(labels) + codes, minlength=count * len(labels))
    return bool((times.reshape(count, -1) == times[: len(labels)]).all())


def as_wide(columns: Columns, counters: Counters) -> Wide | None:
    """The table with one row a draw, or None if it has that already."""
    table = columns.table
    if counters.draws is None:
        return None
    chains = np.zeros(len(table), int) if counters.chains is None else counters.chains
    draw = _joint(chains, counters.draws)
    if draw.max() + 1 == len(table):
        return None
    indices = [column for column in columns.left if _is_index(_cells(columns, column), draw)]
    names, values = columns.find(*NAME_COLUMNS), columns.find(*VALUE_COLUMNS)
    names = names if names is not None and values is not None and columns.is_words(names) else None
    if names is None and not indices and counters.chains is None and _restarts(counters.draws):
        return None  # chains, one under the other
    keys = {
        c: _coded(_cells(columns, c)) for c in dict.fromkeys([*indices, names]) if c is not None
    }
    element = _joint(np.zeros(len(table), int), *(codes for codes, _ in keys.values()))
    rows = np.full((draw.max() + 1, element.max() + 1), -1)
    rows[draw, element] = np.arange(len(table))
    if rows.size != len(table) or (rows < 0).any():
        raise FlagtorchError(
            f"{table.source} has several rows for a draw, and no columns that place each of them "
            "in an array. Give every draw the same rows, or one row with a column for each element."
        )
    rows = rows[:, rows[0].argsort()]
    labels = {c: np.array(own, object)[codes[rows[0]]] for c, (codes, own) in keys.items()}
    cells: dict[str, np.ndarray] = {} if counters.chains is None else {".chain": chains[rows[:, 0]]}
    dims = {}
    for column in (c for c in columns.left if c not in keys and not columns.is_words(c)):
        grid = table.numbers(column)[rows]
        owners = labels[names] if names is not None and column == values else None
        for name in [table.names[column]] if owners is None else dict.fromkeys(owners):
            own = np.ones(grid.shape[1], bool) if owners is None else owners == name
            index = {
                table.names[c]: v[own] for c, v in labels.items() if c != names and v[own].any()
            }
            dims[name], found = _elements(name, grid[:, own], index)
            cells |= found
    wide = Table(
        source=table.source,
        names=list(cells),
        columns=[own.astype(float) for own in cells.values()],
        lines=table.lines[rows[:, 0]],
        unit=table.unit,
    )
    return Wide(wide, dims)


def _restarts(draws: np.ndarray) -> bool:
    return bool((np.diff(draws) != 0).all())


def _elements(
    name: str, grid: np.ndarray, index: dict[str, np.ndarray]
) -> tuple[list[str], dict[str, np.ndarray]]:
    """The indices along which a variable varies, and its columns under headings that show them."""
    for dim in list(index):
        others = _joint(np.zeros(grid.shape[1], int), *(v for d, v in index.items() if d != dim))
        first = np.unique(others, return_index=True)[1]
        if np.array_equal(grid, grid[:, first[others]], equal_nan=True):
            first.sort()
            grid, index = grid[:, first], {d: v[first] for d, v in index.items() if d != dim}
    # Numbers from 0 are positions, and so are those from 1 under a name such as i.
    counted = [are_positions(list(set(v))) and ("0" in v or len(d) == 1) for d, v in index.items()]
    headings = [name] * grid.shape[1]
    if index:
        written = [
            own if plain else [quoted(label) for label in own]
            for own, plain in zip(index.values(), counted, strict=True)
        ]
        headings = [f"{name}[{','.join(parts)}]" for parts in zip(*written, strict=True)]
    return list(index), dict(zip(headings, grid.T, strict=True))
