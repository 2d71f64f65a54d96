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
    """Posterior draws by name, with their labels and the history of the stages that made them.

    Make one with `from_draws`, `load`, `read_draws`, `fit` or `update`. For a reservoir `r`,
    `r["beta"]` is the tensor of that variable's draws, `len(r)` is the number of draws, and
    iterating gives the variables' names. No method changes a reservoir in place.

    Attributes:
        draws: For each variable, a tensor of shape `[draws, ...]` in the model's own (constrained)
            values. `fit` and `update` give float64.
        weights: Each draw's weight, summing to 1, or None if all count equally.
        chains: Each draw's chain, counted from 0, or None if that is not recorded.
        history: A `Report` for each stage so far, the earliest first.
        supports: For each variable whose support is known, its name, such as "real", "positive" or
            "simplex". Bounds other than 0 and 1 are recorded only as "bounded".
        imported: Whether the draws were read from another tool. `update` then leaves out the
            variables that the model does not sample.
        local_draws: The local variables' draws, after a stage with `keep_local=True`. They are
            never saved, exported or sent.
        coords: For each labelled axis, its labels in order.
        dims: For each variable with a labelled axis, the names of its axes, without that of the
            draws. An axis without labels has None.
        log_density: Each draw's log posterior density up to a constant, or None if the source had
            none. `update` uses it to fit a better prior. It depends on the old data, so it is in
            memory only.
        divergences: How many of the imported draws followed a divergence, if the source said.
        components: After a `mix` that keeps log densities, the number of the posterior that each
            draw came from, and otherwise None. It is in memory only.
    """

    @classmethod
    def load(cls, path: files.PathLike) -> Self:
        """Read a reservoir that `save` wrote. Reading runs no code from the file.

        Args:
            path: The file to read. For another tool's files, use `read_draws`.
        """
        return cls.from_bytes(files.read_bytes(path), path)

    def save(self, path: files.PathLike) -> None:
        """Write the draws, their labels and the history to one safetensors file.

        Local draws and log densities are not written. The manual's page "The stored format"
        describes the file.

        Args:
            path: The file to write. An existing one is replaced only once the new one is whole.
        """
        files.write_bytes(path, self.to_bytes())

    @classmethod
    def from_bytes(cls, content: bytes, source: object = "The reservoir") -> Self:
        """Make a reservoir from the bytes of a saved one.

        Args:
            content: What `to_bytes` returns, or the content of a file that `save` wrote.
            source: What an error message calls these bytes, such as the name of their file.
        """
        return store.from_bytes(cls, content, source)

    def to_bytes(self) -> bytes:
        """Return the bytes that `save` would write."""
        return store.to_bytes(self)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return the draws as a pandas table, with a row for each draw.

        There is a column for each name in `labels`, and the columns `.chain` and `.weight` if the
        reservoir has chains or weights.
        """
        return conversions.to_dataframe(self)

    def to_arviz(self) -> Any:
        """Return the draws as ArviZ's posterior group, with labelled axes.

        Weighted draws are resampled, since ArviZ has no weights. The draws form one chain unless
        they are unweighted and have chains of equal length. `inference_data` gives ArviZ's other
        groups too.

        Returns:
            An `InferenceData` under ArviZ 0.x, and otherwise an xarray `DataTree`.
        """
        return conversions.to_arviz(self)

    def _repr_html_(self) -> str:
        return card.notebook_card(self)
