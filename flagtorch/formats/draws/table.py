"""A table with one row a draw: any text file or workbook, or a DataFrame."""

from typing import Any

import numpy as np

from flagtorch.formats.draws import columns
from flagtorch.formats.draws.reader import FileReader, Imported, ObjectReader, ReadOptions
from flagtorch.formats.tables.table import Table, read_table


def _frame_table(frame: Any) -> Table:
    frame = frame.reset_index() if any(frame.index.names) else frame
    values = [
        cells.to_numpy(float, na_value=np.nan)
        if cells.dtype.kind in "biuf"
        else cells.map(str).to_numpy(object)
        for _, cells in frame.items()
    ]
    names = [str(name) for name in frame.columns]
    return Table(
        source="The DataFrame",
        names=names,
        columns=values,
        lines=np.arange(len(frame)),
        unit="position",
    )


def _read(table: Table, options: ReadOptions) -> Imported:
    return columns.from_table(table, options.only, options.weights)


FILE = FileReader(
    recognises=lambda file: True,
    read=lambda path, options: _read(read_table(path, options.table), options),
    suffixes=(".csv", ".tsv", ".txt", ".xlsx"),
)
OBJECT = ObjectReader(
    recognises=lambda source: hasattr(source, "iloc"),
    read=lambda frame, options: _read(_frame_table(frame), options),
)
