"""A table of draws, from which a reader takes its tool's own columns. The rest are variables."""

import re
from collections.abc import Callable, Collection
from contextlib import suppress

import numpy as np

from flagtorch.errors import FlagtorchError, listing
from flagtorch.formats.draws.elements import arrange
from flagtorch.formats.draws.reader import Imported, ReadOptions
from flagtorch.formats.draws.weights import as_log_weights
from flagtorch.formats.tables.rows import TRUTH, is_value
from flagtorch.formats.tables.table import Table
from flagtorch.formats.text import fold

_NEW_LEVEL = re.compile(r"b\[.*:_new_.*\]")
LOOKED_AT = 100  # columns at each end of a table
LEAST_ROWS = 20  # with fewer, the values show nothing


class Columns:
    """Names are compared in any letter case."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.left = {column: fold(name) for column, name in enumerate(table.names)}
        self.notes: list[str] = []
        self._numeric: dict[int, np.ndarray | None] = {}

    def find(self, *names: str) -> int | None:
        """The first of these columns that is left."""
        found = (c for name in names for c, own in self.left.items() if own == fold(name))
        return next(found, None)

    def numbers(self, column: int) -> np.ndarray:
        values = self.table.numbers(column)
        if np.isnan(values).any():
            raise FlagtorchError(
                f"{self.table.where(int(np.isnan(values).argmax()), column)}: the value is missing "
                "(NA or NaN). Delete that draw, or select other variables."
            )
        return values

    def numeric(self) -> dict[int, np.ndarray]:
        """The numbers of the columns that are left. Of a wide table, only those at its ends."""
        left = list(self.left)
        looked_at = dict.fromkeys([*left[:LOOKED_AT], *left[-LOOKED_AT:]])
        for column in looked_at.keys() - self._numeric.keys():
            self._numeric[column] = None
            with suppress(FlagtorchError):
                self._numeric[column] = self.table.numbers(column)
        return {c: values for c in looked_at if (values := self._numeric[c]) is not None}

    def keep_rows(self, kept: np.ndarray | slice) -> None:
        """A column that only the other rows made text becomes numbers."""
        self.table, self._numeric = self.table.rows(kept), {}
        for column, values in self.numeric().items():
            self.table.columns[column] = values

    def _block(self, columns: list[int]) -> np.ndarray:
        if (matrix := self.table.matrix) is not None:
            run = columns == list(range(columns[0], columns[-1] + 1))
            values = matrix[:, columns[0] : columns[-1] + 1] if run else matrix.take(columns, 1)
            if not np.isnan(values.sum()):
                return values
        return np.stack([self.numbers(column) for column in columns], 1)

    def take(self, *names: str) -> np.ndarray | None:
        """The numbers of the first of these columns, NaN and all. It is then no variable."""
        if (column := self.find(*names)) is None:
            return None
        del self.left[column]
        return self.table.numbers(column).copy()

    def drop(self, wanted: Callable[[str], object], what: str | None = None) -> None:
        """With `what`, a note says that they were taken for that."""
        dropped = [column for column, name in self.left.items() if wanted(name)]
        for column in dropped:
            del self.left[column]
        if dropped and what:
            names = listing(self.table.names[column] for column in dropped)
            self.notes.append(f"Left out {names}, as {what}.")

    def rename(self, heading: Callable[[str], str]) -> None:
        """Give the columns that are left the headings under which they form arrays."""
        for column in self.left:
            self.table.names[column] = heading(self.table.names[column])
            self.left[column] = fold(self.table.names[column])

    def is_words(self, column: int) -> bool:
        cells = self.table.columns[column]
        return cells.dtype == object and not any(
            is_value(c) or fold(c) in TRUTH for c in set(cells)
        )

    def imported(
        self,
        options: ReadOptions,
        *,
        chains: np.ndarray | None = None,
        log_weights: np.ndarray | None = None,
        log_density: np.ndarray | None = None,
    ) -> Imported:
        """The columns that are left, gathered into variables. The user's named columns prevail."""
        if isinstance(name := options.weights, str) and (values := self.take(name)) is not None:
            log_weights = as_log_weights(name, values, self.table.source)
        if isinstance(name := options.log_density, str) and (values := self.take(name)) is not None:
            log_density = values
        for column in [column for column in self.left if self.is_words(column)]:
            del self.left[column]
            name = self.table.names[column]
            self.notes.append(f"The column {name!r} holds no number, and is left out.")
        self.drop(_NEW_LEVEL.fullmatch, "rstanarm's draws for a group that it has not seen")
        kept = list(self.left)
        # An exported name that a spreadsheet would run as a formula has an apostrophe before it.
        headings = [re.sub(r"^'(?=[-=+@])", "", self.table.names[column]) for column in kept]
        arranged, ragged = arrange(headings)
        if ragged:
            self.notes.append(
                f"The columns of {listing(ragged)} do not fill an array, so each is a variable of "
                "its own."
            )
        variables = {}
        for name, own in arranged.items():
            if is_wanted(name, options.only):
                values = self._block([kept[place] for place in own.columns.flat])
                variables[name] = values.reshape(len(values), *own.columns.shape)
            else:
                variables[name] = np.empty(0)  # known by name only
        return Imported(
            variables,
            chains=chains,
            log_weights=log_weights,
            log_density=log_density,
            axes={name: own.axes for name, own in arranged.items()},
            notes=self.notes,
        )


def is_wanted(name: str, only: Collection[str] | None) -> bool:
    return only is None or fold(name) in map(fold, only)
