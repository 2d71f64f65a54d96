"""A holder's data from JSON: records, an object of values, or what pandas writes."""

import json
from typing import Any

import numpy as np

from flagtorch import files
from flagtorch.errors import FlagtorchError
from flagtorch.formats.compression import suffix_of
from flagtorch.formats.tables.table import Table, build_table
from flagtorch.formats.text import read_text

LARGEST_INDEX = 1000  # or the number of rows; larger whole numbers are amounts, not positions


def as_index(values: np.ndarray) -> np.ndarray:
    """Small whole numbers become integers, so that they can index."""
    small = ((values >= 0) & (values <= max(len(values), LARGEST_INDEX)) & (values % 1 == 0)).all()
    return values.astype(np.int64) if small else values


def read_json(path: files.PathLike, encoding: str | None) -> tuple[Table, dict[str, Any]]:
    """Records, or an object. Its longest lists are columns, and other values stay whole."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise ValueError("a key is repeated")
        return dict(pairs)

    text = read_text(path, encoding)
    if suffix_of(path) == ".jsonl":
        text = f"[{','.join(line for line in text.splitlines() if line.strip())}]"
    try:
        content = json.loads(text, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        raise FlagtorchError(f"{path} is not valid JSON: {error}. Mend it there.") from None
    content = _from_pandas(content)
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


def _from_pandas(content: Any) -> Any:
    """Records, from the layouts of `DataFrame.to_json`. Anything else is left as it is."""
    if not isinstance(content, dict) or not content:
        return content
    if content.keys() == {"schema", "data"}:
        return content["data"]
    if content.keys() - {"index"} == {"columns", "data"}:
        try:
            return [dict(zip(content["columns"], row, strict=True)) for row in content["data"]]
        except (TypeError, ValueError):
            return content
    if not all(isinstance(part, dict) for part in content.values()):
        return content
    if all(key.isdecimal() for key in content):
        return [content[row] for row in sorted(content, key=int)]
    rows = {row for cells in content.values() for row in cells}
    if rows and all(row.isdecimal() for row in rows):
        return [
            {n: cells.get(row) for n, cells in content.items()} for row in sorted(rows, key=int)
        ]
    return content


def _json_value(path: files.PathLike, key: str, value: Any) -> Any:
    if not isinstance(value, list):
        return value
    try:
        array = np.array(value, dtype=float)
    except (ValueError, TypeError):
        return value  # ragged or text: the model's own business
    return as_index(array) if array.ndim == 1 and np.isfinite(array).all() else array
