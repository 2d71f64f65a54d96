"""A model's arguments from a table, with the labels that the table gives them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np


class Origin(Enum):
    DECLARED = auto()  # a category's levels, in the user's order
    FOUND = auto()  # the distinct cells of a column, whose order means nothing
    MATRIX = auto()  # the columns that were gathered
    POSSIBLE = auto()  # whole numbers, which are left as they are unless they prove to be labels


@dataclass(frozen=True, kw_only=True)
class Levels:
    column: str
    labels: list[str]
    origin: Origin
    codes: np.ndarray | None = None  # for `POSSIBLE`: what the argument would be


class TableData(dict[str, Any]):
    """What `read_data` returns: a dict, whose `levels` let a stage match groups by label."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._labelled: dict[str, tuple[Any, Levels]] = {}

    @property
    def levels(self) -> dict[str, Levels]:
        """The levels of each argument, except any whose value has since been replaced."""
        return {n: own for n, (value, own) in self._labelled.items() if self.get(n) is value}

    def put(self, name: str, value: Any, levels: Levels | None) -> None:
        self[name] = value
        if levels is not None:
            self._labelled[name] = value, levels

    def copy(self) -> "TableData":
        return self | {}

    def __or__(self, other: Any) -> "TableData":  # type: ignore[override]
        joined = TableData({**self, **other})
        joined._labelled = dict(self._labelled)
        return joined

    def of_rows(self, values: Mapping[str, Any], rows: np.ndarray) -> "TableData":
        """Label `values`, which are these data at `rows`, as if only those rows had been read."""
        part = TableData(values)
        for name, own in self.levels.items():
            value = values[name]
            if own.origin in (Origin.FOUND, Origin.POSSIBLE):
                every = self[name] if own.codes is None else own.codes
                present, codes = np.unique(every[rows], return_inverse=True)
                own = replace(own, labels=[own.labels[code] for code in present])
                value, own = (
                    (codes, own) if own.codes is None else (value, replace(own, codes=codes))
                )
            part.put(name, value, own)
        return part


def natural_order(text: str) -> str:
    """Return a sorting key that puts x2 before x10."""
    return re.sub(r"\d+", lambda digits: digits.group().zfill(20), text)


def coded(cells: Iterable[str]) -> tuple[list[str], np.ndarray]:
    """Return the distinct cells in natural order, and each cell's index among them."""
    cells = list(cells)
    labels = sorted(set(cells), key=lambda label: (natural_order(label), label))
    places = {label: place for place, label in enumerate(labels)}
    return labels, np.array([places[cell] for cell in cells], np.int64)
