"""The table that `Reservoir.summary` returns. Importing this file loads pandas."""

from typing import Any

import pandas as pd

from flagtorch.errors import printable
from flagtorch.reservoir import digits
from flagtorch.reservoir.report import MARGINAL_FIGURES


class Summary(pd.DataFrame):
    """A data frame of marginals that prints each row with the digits its quantiles need.

    Its values are not rounded, and any table that is derived from it is a plain data frame.
    """

    def _as_text(self) -> pd.DataFrame:
        plain = pd.DataFrame(self)
        if tuple(plain.columns) != MARGINAL_FIGURES or (plain.dtypes != "float64").any():
            return plain  # it has been edited in place
        rows = [digits.marginal(row) for row in plain.to_numpy()]
        return pd.DataFrame(rows, [printable(str(label)) for label in plain.index], plain.columns)

    def __repr__(self) -> str:
        rows = {key: pd.get_option(f"display.{key}") for key in ("max_rows", "min_rows")}
        return self._as_text().to_string(**rows, show_dimensions="truncate")

    def _repr_html_(self) -> str | None:
        return self._as_text()._repr_html_()

    def to_string(self, *args: Any, **options: Any) -> Any:
        table = pd.DataFrame(self) if args or options else self._as_text()
        return table.to_string(*args, **options)
