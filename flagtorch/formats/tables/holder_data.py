"""A holder's table or JSON file as a model's arguments."""

import fnmatch
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from flagtorch import files
from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.formats.compression import suffix_of
from flagtorch.formats.tables.json_data import as_index, read_json
from flagtorch.formats.tables.read import read_table
from flagtorch.formats.tables.rows import MISSING
from flagtorch.formats.tables.table import Table, TableOptions
from flagtorch.formats.text import fold, tidy
from flagtorch.variables.table_data import Levels, Origin, TableData, coded, natural_order

Columns = Mapping[str, str | Sequence[str]]
Categories = Mapping[str, Sequence[Any]]

MISSING_LABELS = MISSING - {"none"}  # which is a common name for a group


def read_data(
    path: files.PathLike,
    model: Callable[..., Any] | None = None,
    *,
    columns: Columns | None = None,
    categories: Categories | None = None,
    drop_missing: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    labels: Sequence[str] | str = (),
    text_as_labels: bool = False,
) -> TableData:
    """Read a model's data from a table or a JSON file.

    Each argument of the model takes the column of the same name, in any letter case. The manual's
    page "Files that are read" lists the formats.

    Args:
        path: The file to read.
        model: The model whose arguments are wanted. Without it, the result has the entries of
            `columns` or, if there are none, every column.
        columns: For an argument, the column that it comes from, or a list of columns to gather into
            a matrix, as in `{"X": ["age", "dose"]}`. A name may be a pattern such as `"x*"`.
        categories: For a categorical column, its levels in order. Alone the column becomes codes
            from 0. In a matrix it becomes one indicator for each level but the first.
        drop_missing: Whether to drop the rows with a missing cell in a column that is used.
            Otherwise such a cell is an error.
        encoding: The encoding of a text table. By default it follows a byte-order mark, or is
            UTF-8, or failing that Windows-1252.
        decimal: The decimal mark of a table, "." or ",". By default it is found from the cells.
        sheet: The sheet of an xlsx workbook, where several have data.
        labels: The columns that name groups, such as clinics. Each becomes codes from 0, and `fit`
            and `update` give its labels to the axis that those codes index.
        text_as_labels: Whether every column of text that is not in `categories` is treated as if it
            were in `labels`.

    Returns:
        A dict from argument names to values, to pass as `data`. Columns are NumPy arrays. The dict
            also remembers their labels, by which a stage matches groups.
    """
    columns = dict(columns or {})
    wanted = _arguments(model)
    if wanted is not None and (stray := [name for name in columns if name not in wanted]):
        raise FlagtorchError(f"columns names {listing(stray)}; the model takes {listing(wanted)}.")
    whole: dict[str, Any] = {}
    if suffix_of(path) in (".json", ".jsonl"):
        table, whole = read_json(path, encoding)
    else:
        table = read_table(path, TableOptions(encoding, decimal, sheet))
    available = [name for name in (*table.names, *whole) if name]
    data = {}
    for name in wanted if wanted is not None else ([] if columns else available):
        match = [key for key in whole if key == name] or [k for k in whole if fold(k) == fold(name)]
        if name in columns:
            continue
        if name not in table.names and len(match) == 1:
            data[name] = whole[match[0]]
        elif table.find(name) is not None:
            columns[name] = name
        elif wanted and wanted[name]:
            raise FlagtorchError(
                f"{path} has nothing named {name!r}, which the model takes; it has "
                f"{listing(available, 20)}. Gather columns with --columns {name}=a,b,c (columns=)."
            )
    named = {table.require(name) for name in ([labels] if isinstance(labels, str) else labels)}
    declared = {table.find(name): list(listed) for name, listed in (categories or {}).items()}
    alone = {n: table.find(spec) for n, spec in columns.items() if isinstance(spec, str)}
    groups = {
        column
        for column in alone.values()
        if column is not None and column not in declared
        if column in named or (text_as_labels and table.is_text(column))
    }
    return _gather(table, columns, declared, groups, drop_missing, data)


def _arguments(model: Any) -> dict[str, bool] | None:
    """The model's data arguments, each with whether it is required. None takes everything."""
    if model is None:
        return None
    from flagtorch.models.languages import language_of  # late, since it loads torch

    return language_of(model).arguments(model)


def _gather(
    table: Table,
    columns: Columns,
    declared: Mapping[int | None, list[Any]],
    groups: set[int],
    drop: bool,
    others: dict[str, Any],
) -> TableData:
    layout = {name: _expand(table, spec) for name, spec in columns.items()}
    gathered = {
        n for n, own in columns.items() if not isinstance(own, str) or table.find(own) is None
    }
    groups = groups - {index for name in gathered for index in layout[name]}

    def read(column: int) -> np.ndarray:
        if column in groups:  # only which rows are missing; the codes come after they are dropped
            return np.array([0.0 if label else np.nan for label in _labels(table, column)])
        return (
            _codes(table, column, declared[column]) if column in declared else table.numbers(column)
        )

    values = {i: read(i) for i in sorted({i for indices in layout.values() for i in indices})}
    keep = _complete_rows(table, values, drop)
    data = TableData({name: _kept(table, name, value, keep) for name, value in others.items()})
    for name, indices in layout.items():
        if name in gathered:
            data.put(name, *_matrix(table, name, indices, values, declared, keep))
        else:
            data.put(name, *_vector(table, indices[0], values, declared, groups, keep))
    return data


def _kept(table: Table, name: str, value: Any, keep: np.ndarray) -> Any:
    """A JSON value that is no column, for the rows that are kept."""
    if isinstance(value, np.ndarray | list) and len(value) == len(table):
        return value[keep] if isinstance(value, np.ndarray) else list(compress(value, keep))
    if type(value) is int and value == len(table) > keep.sum():
        raise FlagtorchError(
            f"{table.source} has {name!r} = {value}, which counts its rows, and {keep.sum():,} are "
            f"left once those with missing values are dropped. Delete those rows and correct "
            f"{name!r}, or let the model take the count from a column's length."
        )
    return value


def _vector(
    table: Table,
    column: int,
    values: Mapping[int, np.ndarray],
    declared: Mapping[int | None, list[Any]],
    groups: set[int],
    keep: np.ndarray,
) -> tuple[np.ndarray, Levels | None]:
    name, numbers = table.names[column], values[column][keep]
    if column in declared:
        labels = [_label(level) for level in declared[column]]
        return as_index(numbers), Levels(column=name, labels=labels, origin=Origin.DECLARED)
    if column in groups or column in table.value_labels:
        labels, codes = coded(compress(_labels(table, column), keep))
    elif ((numbers >= 0) & (numbers % 1 == 0)).all():
        distinct, codes = np.unique(numbers, return_inverse=True)
        labels = [_label(number) for number in distinct]
    else:
        return numbers, None
    if column in groups:
        return codes, Levels(column=name, labels=labels, origin=Origin.FOUND)
    return as_index(numbers), Levels(
        column=name, labels=labels, origin=Origin.POSSIBLE, codes=codes
    )


def _matrix(
    table: Table,
    name: str,
    indices: list[int],
    values: Mapping[int, np.ndarray],
    declared: Mapping[int | None, list[Any]],
    keep: np.ndarray,
) -> tuple[np.ndarray, Levels]:
    """An indicator is labelled as R does, by its column's name and its level run together."""
    parts, labels = [], []
    for column in indices:
        cells, heading = values[column][:, None], table.names[column]
        if column in declared:
            parts.append(cells == np.arange(1, len(declared[column])))
            labels += [heading + _label(level) for level in declared[column][1:]]
        else:
            parts.append(cells)
            labels.append(heading)
    levels = Levels(column=name, labels=labels, origin=Origin.MATRIX)
    return np.concatenate(parts, 1, dtype=float)[keep], levels


def _label(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return f"{cell:.0f}"
    return re.sub(r"^(\d+)\.0+$", r"\1", tidy(cell))


def _cells(table: Table, column: int) -> np.ndarray:
    return table.value_labels.get(column, table.columns[column])


def _labels(table: Table, column: int) -> list[str]:
    """Each row's label, which is empty where the cell is missing."""
    cells = _cells(table, column)
    known = {cell: "" if fold(cell) in MISSING_LABELS else _label(cell) for cell in set(cells)}
    return [known.get(cell, "") for cell in cells]


def _expand(table: Table, spec: str | Sequence[str]) -> list[int]:
    """A pattern's matches come in the order of their names, never of their places."""
    indices = []
    for name in [spec] if isinstance(spec, str) else spec:
        matches = [own for own in table.names if fnmatch.fnmatchcase(fold(own), fold(name))]
        if table.find(name) is not None or not matches:
            matches = [name]
        matches.sort(key=lambda own: natural_order(fold(own)))
        indices += [table.require(own) for own in matches]
    return indices


def _level_key(cell: Any) -> Any:
    try:
        return float(cell)
    except ValueError:
        return fold(cell)


def _codes(table: Table, column: int, levels: list[Any]) -> np.ndarray:
    known = {_level_key(str(level)): code for code, level in enumerate(levels)}
    if len(known) < len(levels):
        raise FlagtorchError(f"The levels of {table.names[column]!r} repeat. List each once.")
    codes = np.empty(len(table))
    named = any(isinstance(key, str) for key in known)
    for row, cell in enumerate(_cells(table, column) if named else table.columns[column]):
        key = _level_key(cell)
        if key not in known and fold(cell) not in MISSING:
            raise FlagtorchError(
                f"{table.where(row, column)}: {str(cell)!r} is not one of the levels "
                f"{listing(levels)}. Correct it, check the encoding, or add the level at every "
                "holder."
            )
        codes[row] = known.get(key, np.nan)
    return codes


def _complete_rows(table: Table, values: dict[int, np.ndarray], drop: bool) -> np.ndarray:
    keep = np.ones(len(table), bool)
    for column, cells in values.items():
        if np.isinf(cells).any():
            where = table.where(int(np.isinf(cells).argmax()), column)
            raise FlagtorchError(f"{where}: the value is infinite. Correct it or delete the row.")
        keep &= ~np.isnan(cells)
    if keep.all():
        return keep
    row, count = int(keep.argmin()), int((~keep).sum())
    if not drop or not keep.any():
        column = next(column for column, cells in values.items() if np.isnan(cells[row]))
        remedy = "Fill them in" + (
            "." if drop else ", or drop them with --drop-missing (drop_missing=True)."
        )
        raise FlagtorchError(
            f"{table.where(row, column)}: the value is missing (NA or NaN). {count:,} of "
            f"{len(table):,} rows have missing values. {remedy}"
        )
    notice(f"Dropped {count:,} of {len(table):,} rows of {table.source} for missing values.")
    return keep
