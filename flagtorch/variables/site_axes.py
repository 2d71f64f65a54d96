"""Name and label the axes of any of a model's sites, for xarray."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from torch import Tensor

from flagtorch.errors import FlagtorchError, listing
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims, checked_coords, checked_dims, require_length
from flagtorch.variables.labelling import Labelling, axis_names

DRAW_AXES = ("chain", "draw")


def for_matching(
    reservoir: Reservoir, coords: Coords | None, dims: Dims | None
) -> tuple[dict[str, list[Any]], dict[str, tuple[str | None, ...]]]:
    """Return the `coords` and `dims` that a model is bound with.

    The others only label sites that the reservoir does not hold.
    """
    checked_coords(coords)
    named = checked_dims(dims)
    shared = {n: own for n, own in named.items() if n in (*reservoir, *reservoir.local_draws)}
    elsewhere = {axis for name, own in named.items() if name not in shared for axis in own}
    elsewhere -= {axis for own in (*shared.values(), *reservoir.dims.values()) for axis in own}
    return {n: list(own) for n, own in (coords or {}).items() if n not in elsewhere}, shared


class SiteAxes:
    """Names each site's axes: by `dims`, by the model's plates, or by the reservoir's labels."""

    def __init__(
        self, labelling: Labelling, coords: Coords | None, dims: Dims | None, sites: Collection[str]
    ) -> None:
        self.labelling, self.dims = labelling, {**labelling.dims, **checked_dims(dims)}
        known = {*sites, *labelling.matches}
        if stray := [name for name in checked_dims(dims) if name not in known]:
            raise FlagtorchError(
                f"dims names {listing(stray)}; the model's sites are {listing(sorted(known))}."
            )
        if clash := [name for name in sites if name in DRAW_AXES]:
            raise FlagtorchError(f"ArviZ cannot hold the name {listing(clash)}. Rename it.")
        self.taken, self.given = {*DRAW_AXES, *sites}, checked_coords(coords)
        # The model's own labels keep their types, by which PyMC tells that they are unchanged.
        texts = {name: axis.labels for name, axis in labelling.coords.items()}
        given = {**texts, **labelling.model_coords, **(coords or {})}
        self.labels = {name: list(own) for name, own in given.items()}

    def _of(self, name: str, shape: Sequence[int]) -> dict[str, Sequence[Any]]:
        """Return a site's axes. A log likelihood lacks the last ones, which one event ties."""
        plates = self.labelling.site_plates.get(name, ())
        full = max(len(shape), len(plates))
        names = axis_names(
            name, full, plates if len(plates) == full else (), self.dims.get(name, ())
        )
        match = self.labelling.matches.get(name)
        matched = self.labelling.axes.get(name, match.axes if match else ())
        found: dict[str, Sequence[Any]] = {}
        for place, length in enumerate(shape):
            axis = matched[place] if place < len(matched) else None
            own = names[place] or (axis.name if axis else None)
            if own in self.given:
                require_length(name, self.given[own], length)
            labels = self.labels.get(own or "") or (axis.labels[:length] if axis else ())
            if own is None or own in self.taken or own in found:
                own = f"{name}_dim_{place}"
            found[own] = list(labels) if len(labels) == length else range(length)
        return found

    def dataset(self, values: Mapping[str, Tensor], chains: int) -> Any:
        """Return an xarray `Dataset`. With no `chains`, the values have no axis of draws."""
        import xarray

        arrays = {}
        for name, tensor in values.items():
            array, shape = tensor.cpu().numpy(), tensor.shape[bool(chains) :]
            axes = self._of(name, shape)
            if chains:
                array = array.reshape(chains, -1, *shape)
                axes = {"chain": range(chains), "draw": range(array.shape[1])} | axes
            arrays[name] = xarray.DataArray(array, axes, list(axes))
        try:
            return xarray.merge(
                [a.rename(n) for n, a in arrays.items()], join="exact", compat="equals"
            )
        except ValueError as error:
            raise FlagtorchError(
                f"Two axes of one name differ. Check dims and coords. {error}"
            ) from None
