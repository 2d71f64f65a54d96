"""A table from any file or DataFrame. The format is found from the content."""

import io
from typing import Any

import numpy as np

from flagtorch import files
from flagtorch.errors import FlagtorchError
from flagtorch.formats import compression, extras
from flagtorch.formats.tables import rows, table
from flagtorch.formats.tables.header import find_header
from flagtorch.formats.tables.table import Table, TableOptions, build_table, table_text
from flagtorch.formats.text import tidy


def read_table(path: files.PathLike, options: TableOptions) -> Table:
    start = compression.read_start(path)
    if start.startswith(b"PAR1"):
        return _binary(path, "Parquet", _parquet)
    if start.startswith((b"$FL2", b"$FL3")):
        return _binary(path, "SPSS", _spss)
    if start.startswith(b"<stata_dta>") or compression.suffix_of(path) == ".dta":
        return _binary(path, "Stata", _stata)
    if start.startswith(b"PK\x03\x04"):
        names, body = find_header(rows.workbook_rows(path, options.sheet), path, None)
        return build_table(path, names, body, None, options.decimal)
    return from_text(table_text(path, options), path, options)


def from_text(text: str, source: object, options: TableOptions) -> Table:
    numbered, delimiter = rows.delimited_rows(text, source)
    names, body = find_header(numbered, source, delimiter)
    return build_table(source, names, body, delimiter, options.decimal)


def from_frame(frame: Any, source: object) -> Table:
    """Named levels of the index count as columns."""
    attributes = dict(getattr(frame, "attrs", {}))
    if any(frame.index.names):
        frame = frame.drop(columns=[n for n in frame.index.names if n in frame]).reset_index()
    columns = [
        cells.to_numpy(float, na_value=np.nan)
        if cells.dtype.kind in "biuf"
        else cells.astype(object).where(cells.notna(), "").map(str).to_numpy(object)
        for _, cells in frame.items()
    ]
    names = [name[1] if isinstance(name, tuple) else name for name in frame.columns]
    return Table(
        source=source,
        names=[tidy(name) for name in names],
        columns=columns,
        lines=np.arange(len(frame)) + 1,
        unit="row",
        attributes=attributes,
    )


def _binary(path: files.PathLike, kind: str, read: Any) -> Table:
    """`read` gives a frame of the stored values, and each labelled column's names for them."""
    try:
        frame, names = read(path)
    except FlagtorchError:
        raise
    except Exception as error:
        raise FlagtorchError(
            f"{path} is not a whole {kind} file ({error}). Save it again, or as CSV."
        ) from None
    found = from_frame(frame, path)
    for name, meanings in names.items():
        column = found.require(name)
        cells = found.columns[column]
        if all(cell in meanings or cell != cell for cell in set(cells)):
            found.value_labels[column] = np.array([meanings.get(c, "") for c in cells], object)
    return found


def _require_few_cells(path: files.PathLike, count: int) -> None:
    if count > table.MOST_CELLS:
        raise FlagtorchError(f"{path} has over {table.MOST_CELLS:,} cells. Thin or split it.")


def _parquet(path: files.PathLike) -> tuple[Any, dict[str, Any]]:
    parquet = extras.require("pyarrow.parquet", path)
    file = parquet.ParquetFile(io.BytesIO(compression.read_bytes(path)))
    _require_few_cells(path, file.metadata.num_rows * file.metadata.num_columns)
    return file.read().to_pandas(), {}


def _spss(path: files.PathLike) -> tuple[Any, dict[str, Any]]:
    read, content = extras.require("pyreadstat", path).read_sav, compression.read_bytes(path)
    about = read(io.BytesIO(content), metadataonly=True)[1]
    _require_few_cells(path, (about.number_rows or 0) * about.number_columns)
    return read(io.BytesIO(content))[0], about.variable_value_labels


def _stata(path: files.PathLike) -> tuple[Any, dict[str, Any]]:
    import pandas as pd

    content = compression.read_bytes(path)
    codes = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    try:
        named = pd.read_stata(io.BytesIO(content))
    except ValueError:  # two codes have one name
        return codes, {}
    labelled = [name for name in named if named[name].dtype == "category"]
    pairs = {name: dict(zip(codes[name], named[name], strict=True)) for name in labelled}
    return codes, {
        name: {code: text for code, text in own.items() if isinstance(text, str)}
        for name, own in pairs.items()
    }
