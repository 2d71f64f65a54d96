"""A holder's CSV, xlsx or JSON file as a model's arguments."""

import fnmatch
import json
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flagtorch import files
from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.formats.tables.rows import MISSING
from flagtorch.formats.tables.table import Table, TableOptions, build_table, read_table
from flagtorch.formats.text import fold, read_text

Columns = Mapping[str, str | Sequence[str]]
Categories = Mapping[str, Sequence[Any]]

LARGEST_INDEX = 1000  # or the number of rows; larger whole numbers are amounts, not groups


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
) -> dict[str, Any]:
    """Read the arguments of `model` (or every column) from a file, matching by name.

    Args:
        columns: For an argument, the column that it comes from, or a list of columns to gather
            into a matrix. A name may be a pattern such as "x*".
        categories: For a column, its levels in order. Alone it becomes codes from 0; in a matrix,
            one indicator for each level but the first.
        drop_missing: Drop rows with a missing cell in a column that is used.
    """
    columns = dict(columns or {})
    wanted = _arguments(model)
    if wanted is not None and (stray := [name for name in columns if name not in wanted]):
        raise FlagtorchError(f"columns names {listing(stray)}; the model takes {listing(wanted)}.")
    whole: dict[str, Any] = {}
    if Path(path).suffix.lower() in (".json", ".jsonl"):
        table, whole = _read_json(path, encoding)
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
    return data | _gather(table, columns, categories or {}, drop_missing, data)


def _arguments(model: Any) -> dict[str, bool] | None:
    """The model's data arguments, each with whether it is required. None takes everything."""
    if model is None:
        return None
    from flagtorch.models.languages import language_of  # late, since it loads torch

    return language_of(model).arguments(model)


def _gather(
    table: Table, columns: Columns, categories: Categories, drop: bool, others: dict[str, Any]
) -> dict[str, np.ndarray]:
    levels = {table.find(name): list(listed) for name, listed in categories.items()}
    layout = {name: _expand(table, spec) for name, spec in columns.items()}
    used = sorted({index for indices in layout.values() for index in indices})
    values = {i: _codes(table, i, levels[i]) if i in levels else table.numbers(i) for i in used}
    keep = _complete_rows(table, values, drop)
    for name, value in others.items():
        if np.ndim(value) and len(value) == len(table):
            others[name] = value[keep]
    data = dict(others)
    for name, indices in layout.items():
        spec = columns[name]
        if isinstance(spec, str) and table.find(spec) is not None:
            data[name] = _as_index(values[indices[0]][keep])
            continue
        parts = [
            values[i][:, None] == np.arange(1, len(levels[i]))
            if i in levels
            else values[i][:, None]
            for i in indices
        ]
        data[name] = np.concatenate(parts, 1, dtype=float)[keep]
    return data


def _as_index(values: np.ndarray) -> np.ndarray:
    """Small whole numbers become integers, so that they can index."""
    small = ((values >= 0) & (values <= max(len(values), LARGEST_INDEX)) & (values % 1 == 0)).all()
    return values.astype(np.int64) if small else values


def _expand(table: Table, spec: str | Sequence[str]) -> list[int]:
    """A pattern's matches come in the order of their names, never of their places."""
    indices = []
    for name in [spec] if isinstance(spec, str) else spec:
        matches = [own for own in table.names if fnmatch.fnmatchcase(fold(own), fold(name))]
        if table.find(name) is not None or not matches:
            matches = [name]
        matches.sort(key=lambda own: re.sub(r"\d+", lambda m: m.group().zfill(20), fold(own)))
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
    for row, cell in enumerate(table.columns[column]):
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


def _read_json(path: files.PathLike, encoding: str | None) -> tuple[Table, dict[str, Any]]:
    """Records, or an object. Its longest lists are columns, and other values stay whole."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise ValueError("a key is repeated")
        return dict(pairs)

    text = read_text(path, encoding)
    if Path(path).suffix.lower() == ".jsonl":
        text = f"[{','.join(line for line in text.splitlines() if line.strip())}]"
    try:
        content = json.loads(text, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        raise FlagtorchError(f"{path} is not valid JSON: {error}. Mend it there.") from None
    if isinstance(content, list) and content and all(isinstance(row, dict) for row in content):
        keys = dict.fromkeys(key for row in content for key in row)
        content = {key: [row.get(key) for row in content] for key in keys}
    if not isinstance(content, dict):
        raise FlagtorchError(f"{path} must hold an object of named values, or a list of records.")
    lists = {key: value for key, value in content.items() if isinstance(value, list) and value}
    length = max(map(len, lists.values()), default=0)
    flat = {
        key: ["" if cell is None else cell if type(cell) is float else str(cell) for cell in value]
        for key, value in lists.items()
        if len(value) == length and not any(isinstance(cell, list | dict) for cell in value)
    }
    whole = {
        key: _json_value(path, key, value) for key, value in content.items() if key not in flat
    }
    if not flat:
        return Table(source=path, names=[], columns=[], lines=np.arange(0)), whole
    body = enumerate(map(list, zip(*flat.values(), strict=True)), 1)
    return build_table(path, list(flat), body, None, "."), whole


def _json_value(path: files.PathLike, key: str, value: Any) -> Any:
    if not isinstance(value, list):
        return value
    try:
        array = np.array(value, dtype=float)
    except (ValueError, TypeError):
        return value  # ragged or text: the model's own business
    return _as_index(array) if array.ndim == 1 and np.isfinite(array).all() else array
