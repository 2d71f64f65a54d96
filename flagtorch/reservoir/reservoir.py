"""The public class: a reservoir's contents, joined to their stored form and their views."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from flagtorch import files
from flagtorch.reservoir import card, conversions, store
from flagtorch.reservoir.contents import Contents

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Reservoir(Contents):
    """Named draws in the model's own (constrained) values, draws first.

    Make one with `from_draws`, `load`, `read_draws`, `fit` or `update`.
    """

    @classmethod
    def load(cls, path: files.PathLike) -> Self:
        return cls.from_bytes(files.read_bytes(path), path)

    def save(self, path: files.PathLike) -> None:
        """Write the shared draws and the history, atomically. See docs/format.md."""
        files.write_bytes(path, self.to_bytes())

    @classmethod
    def from_bytes(cls, content: bytes, source: object = "The reservoir") -> Self:
        """From what `save` writes. `source` names the bytes in an error."""
        return store.from_bytes(cls, content, source)

    def to_bytes(self) -> bytes:
        """What `save` writes."""
        return store.to_bytes(self)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row a draw and one column an element, with `.chain` and `.weight` where known."""
        return conversions.to_dataframe(self)

    def to_arviz(self) -> Any:
        """An InferenceData under ArviZ 0.x, and a DataTree otherwise."""
        return conversions.to_arviz(self)

    def _repr_html_(self) -> str:
        return card.notebook_card(self)
