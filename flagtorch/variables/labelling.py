"""The labels of one stage: the model's axes, matched to the reservoir's."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from torch import Tensor

from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import (
    Axes,
    Axis,
    Coords,
    Dims,
    checked_coords,
    checked_dims,
    loose,
    require_length,
)
from flagtorch.reservoir.matching import Match, match
from flagtorch.variables.layout import Variable

Plates = Sequence[str | None]

# The supports that survive a reordering.
ORDER_FREE = ("simplex", "zero_sum", "corr_matrix", "positive_definite")


def absent_name(name: str) -> str:
    """Return the name under which a stage carries a variable's groups that the model lacks."""
    return f"{name}[absent]"


def axis_names(name: str, ndim: int, plates: Plates, given: Plates) -> list[str | None]:
    """Return the names of a variable's axes, from its plates and from `given`.

    `given` names either all of the axes, or those that no plate names.
    """
    names = list(plates or [None] * ndim)
    free = [place for place, plate in enumerate(names) if plate is None]
    if given and len(given) not in (ndim, len(free)):
        raise FlagtorchError(
            f"dims gives {name!r} {len(given)} name(s), but it has {ndim} axes, of which "
            f"{len(free)} are not plates. Name all of them, or all of those."
        )
    for place, own in zip(range(ndim) if len(given) == ndim else free, given, strict=False):
        names[place] = own or names[place]
    return names


class Labelling:
    """Matches the labels of a model's axes to the reservoir's, for one stage.

    A model asks for each inherited variable's `match`; then `settle` checks the whole.
    """

    def __init__(self, prior: Reservoir | None, coords: Coords | None, dims: Dims | None) -> None:
        self.prior, self.coords, self.dims = prior, checked_coords(coords), checked_dims(dims)
        self.matches: dict[str, Match] = {}
        self.axes: dict[str, Axes] = {}  # of the result
        self.absent: dict[str, Tensor] = {}  # by variable, the union's events that the model lacks
        # For naming the axes of any site: each one's plates, and the labels that the model has.
        self.site_plates: Mapping[str, Plates] = {}
        self.model_coords: Mapping[str, Sequence[Any]] = {}
        self._used: set[str] = set()

    def model_axes(self, name: str, ndim: int, plates: Plates = ()) -> Axes:
        """Look up the labels of each of a variable's axes in `coords`.

        The key is the model's name for the axis, the reservoir's, or a vector's own name.
        """
        names = axis_names(name, ndim, plates, self.dims.get(name, ()))
        old = self.prior.dims.get(name, ()) if self.prior else ()
        axes: list[Axis | None] = []
        for place, own in enumerate(names):
            keys = [own, old[place] if len(old) == ndim else None, name if ndim == 1 else None]
            key = next((key for key in keys if key in self.coords), None)
            self._used.add(key or "")
            axes.append(None if key is None else self.coords[key])
        return tuple(axes)

    def checked_axes(self, name: str, shape: tuple[int, ...], plates: Plates) -> Axes:
        axes = self.model_axes(name, len(shape), plates)
        for axis, length in zip(axes, shape, strict=True):
            if axis is not None:
                require_length(name, axis, length)
        return axes

    def match(self, name: str, shape: tuple[int, ...], plates: Plates = ()) -> Match:
        assert self.prior is not None
        if name not in self.matches:
            axes, old = self.checked_axes(name, shape, plates), tuple(self.prior[name].shape[1:])
            self.matches[name] = match(name, old, self.prior.axes(name), shape, axes, plates)
        return self.matches[name]

    def settle(
        self, variables: Mapping[str, Variable], local: Collection[str], plates: Collection[str]
    ) -> None:
        """Record the labels of every variable that is not local, and check the names given.

        `plates` has all of the model's own names for axes.
        """
        for name, variable in variables.items():
            if variable.inherited:
                self._settle_inherited(variable)
            elif name not in local:
                self.axes[name] = self.checked_axes(name, variable.shape, variable.plates)
        self.check_names(variables, plates)

    def check_names(self, variables: Collection[str], plates: Collection[str]) -> None:
        """Refuse names that label nothing, and state what the matches assumed."""
        if stray := [name for name in self.dims if name not in variables]:
            raise FlagtorchError(
                f"dims names {listing(stray)}; the latent variables are {listing(variables)}."
            )
        known = {*plates, *self._used, *(name for own in self.dims.values() for name in own)}
        if stray := [name for name in self.coords if name not in known]:
            raise FlagtorchError(
                f"coords labels {listing(stray)}, which is no axis of the model; its plates are "
                f"{listing(plates)}. Use a plate's name, or name the axis with "
                f"dims={{variable: [{stray[0]!r}]}}."
            )
        for name in self._used & self.coords.keys():
            labels = self.coords[name].labels
            times = Counter(map(loose, labels))
            if twins := [label for label in labels if times[loose(label)] > 1]:
                notice(
                    f"The labels {listing(twins)} of {name!r} differ only by case, spaces or "
                    "punctuation, and count as different groups. If they are one, spell them alike."
                )
        along = [along for found in self.matches.values() for along in found.along]
        for warning in dict.fromkeys(one.warning for one in along if one.warning):
            notice(warning)

    def _settle_inherited(self, variable: Variable) -> None:
        name = variable.name
        found = self.match(name, variable.shape, variable.plates)
        require_whole_events(variable, found)
        if found.new is not None and variable.new is None:
            raise FlagtorchError(
                f"{name!r} has new groups, which this kind of model cannot add. Leave them out."
            )
        self.axes[name] = found.axes
        if found.absent is not None:
            self.absent[name] = variable.per_event(found.absent)

    def split(self, draws: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return a reservoir's draws in the model's shapes, with the absent groups as variables."""
        values = dict(draws)
        for name in self.matches.keys() & draws.keys():
            union = self.matches[name].in_union(draws[name])
            values[name] = self.matches[name].model_part(union)
            if name in self.absent:
                values[absent_name(name)] = union[:, self.absent[name].to(union.device)]
        return values

    def join(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Undo `split`, giving each variable over the union of its old and new groups."""
        joined = dict(values)
        for name, mask in self.absent.items():
            found, own = self.matches[name], values[name]
            union = own.new_empty(len(own), *(len(along.sources) for along in found.along))
            found.model_part(union).copy_(own)
            union[:, mask.to(own.device)] = joined.pop(absent_name(name))
            joined[name] = union
        return joined

    def groups(self, dims: Mapping[str, Plates]) -> dict[str, Any]:
        """Return each axis's kept, absent and new groups for the report, by its name in `dims`."""
        return {
            (dims[name][place] if along.axis else None) or along.reported: along.groups()
            for name, found in self.matches.items()
            for place, along in enumerate(found.along)
            if along.reported
        }

    def renamed_elements(self) -> dict[str, str]:
        """Map the old names of elements that gained labels or lost an axis to their new ones."""
        names: dict[str, str] = {}
        for name, found in self.matches.items():
            assert self.prior is not None
            shape, axes = self.prior.shapes[name], self.prior.axes(name)
            if not any(axes) and not any(found.axes) and len(shape) == len(found.along):
                continue
            names |= found.renamed(name, shape, axes)
        return names


def require_whole_events(variable: Variable, found: Match) -> None:
    """Refuse to add or drop elements that a support ties together.

    They may be reordered only if the support is in `ORDER_FREE`.
    """
    for along in found.along[len(found.along) - variable.event_dim :]:
        changed = along.has_new or along.has_absent
        if changed or not (along.is_identity or variable.kind in ORDER_FREE):
            raise FlagtorchError(
                f"The elements of {variable.name!r} along {along.reported!r} are tied together by "
                f"its support ({variable.kind}), so they cannot be added, left out or reordered. "
                "Give the model the reservoir's labels, in their order."
            )
