"""Every variable and group that any part holds, and where each part's own lie among them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing
from flagtorch.models.prior_only import EXAMPLES, few
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Axes, Axis, collect, loose
from flagtorch.reservoir.matching import Match, match
from flagtorch.variables.table_data import natural_order


class Union:
    """All the variables and groups that any part holds.

    `example` has a few draws of everything. Those of a group come from a part that has it.
    """

    def __init__(self, parts: Sequence[Reservoir]) -> None:
        # Errors and warnings by variable, held back until it is known which ones the model uses.
        self.errors: dict[str, FlagtorchError] = {}
        self.warnings: dict[str, list[str]] = {}
        self.mixed: set[str] = set()  # variables whose groups, or their order, differ among parts
        draws, axes, supports = {}, {}, dict[str, str]()
        for name in dict.fromkeys(name for part in parts for name in part):
            holders = [part for part in parts if name in part.draws]
            try:
                draws[name], axes[name] = self._joined(name, holders)
            except FlagtorchError as error:
                self.errors[name] = error.with_traceback(None)
                draws[name], axes[name] = few(holders[0][name]), holders[0].axes(name)
            kinds = [part.supports[name] for part in holders if name in part.supports]
            supports |= {name: kinds[0]} if kinds else {}
        self.example = Reservoir(draws=draws, supports=supports, imported=True, **collect(axes))

    def _joined(self, name: str, parts: list[Reservoir]) -> tuple[Tensor, Axes]:
        first = min(parts, key=lambda part: (name not in part.dims, part[name].ndim))
        shape, axes = first.shapes[name], first.axes(name)
        for part in parts:
            found = _matched(name, part, shape, axes)
            shape, axes = tuple(len(along.sources) for along in found.along), found.axes
            if not all(along.is_identity for along in found.along):
                self.mixed.add(name)
        if name in self.mixed:
            axes = tuple(axis and _sorted(axis) for axis in axes)
        self.warnings[name] = [text for axis in axes if axis for text in _twins(axis)]
        if any(axes) and any(name not in part.dims for part in parts):
            if name in self.mixed:
                raise FlagtorchError(
                    f"{name!r} has no labels in some parts, and different ones in the others. "
                    "Label it in every part, with coords= (--coords) when you read the draws."
                )
            self.warnings[name].append(
                f"{name!r} has no labels in some parts, so its elements there are taken to be in "
                "the others' order. Label them with coords= (--coords) when you read the draws."
            )
        values = first[name].new_zeros(EXAMPLES, *shape, dtype=torch.float64)
        for place, part in enumerate(parts):
            found = _matched(name, part, shape, axes)
            own = found.in_union(few(part[name]))
            values = (
                own
                if found.new is None or not place
                else values.where(found.new.to(own.device), own)
            )
        return values, axes

    def _match(self, name: str, part: Reservoir) -> Match:
        found = _matched(name, part, self.example.shapes[name], self.example.axes(name))
        if found.absent is not None:
            raise FlagtorchError(
                f"The parts lack some groups of {name!r} that the reservoir which they updated "
                "has. Keep all of its groups in every part."
            )
        return found

    def held(self, part: Reservoir) -> dict[str, Tensor]:
        """Return, for each variable of the union, a mask of the elements that the part holds."""
        held = {}
        for name, example in self.example.draws.items():
            held[name] = torch.full_like(example[0], name in part.draws, dtype=torch.bool)
            if name in part.draws and (new := self._match(name, part).new) is not None:
                held[name] = ~new.to(example.device)
        return held

    def places(self, part: Reservoir) -> dict[str, Tensor]:
        """Return the place of each of a part's elements in the union's flattened variable."""
        shapes = {name: shape for name, shape in part.shapes.items() if name in self.example.draws}
        return {
            n: self._match(n, part).places(shape).to(part.device) for n, shape in shapes.items()
        }

    def spread(self, part: Reservoir) -> dict[str, Tensor]:
        """Return a part's draws in the union's shapes, with constants for what it lacks."""
        values = {}
        for name, example in self.example.draws.items():
            values[name] = example[:1].expand(len(part), *example.shape[1:])
            if name in part.draws:
                own = (found := self._match(name, part)).in_union(part[name]).double()
                new = None if found.new is None else found.new.to(own.device)
                values[name] = own if new is None else values[name].where(new, own)
        return values

    def keep(self, names: Sequence[str]) -> list[str]:
        """Drop all other variables. Raise the first error of these, or return their warnings."""
        for name in self.errors.keys() & names:
            raise self.errors[name]
        self.example = replace(self.example.select(*names), imported=False)
        return list(dict.fromkeys(text for name in names for text in self.warnings[name]))


def _matched(name: str, part: Reservoir, shape: tuple[int, ...], axes: Axes) -> Match:
    try:
        return match(name, part.shapes[name], part.axes(name), shape, axes)
    except FlagtorchError as error:
        if part.shapes[name] == shape:
            raise
        raise FlagtorchError(
            f"{name!r} has shape {part.shapes[name]} in one part and {shape} in others. If its "
            "groups differ, label them in every part, with coords= (--coords or --labels). If it "
            "is each holder's own, name it in local."
        ) from error


def _sorted(axis: Axis) -> Axis:
    return axis._replace(labels=tuple(sorted(axis.labels, key=lambda t: (natural_order(t), t))))


def _twins(axis: Axis) -> list[str]:
    first: Mapping[str, str] = {loose(label): label for label in axis.labels}
    twins = [
        t
        for label in axis.labels
        if first[loose(label)] != label
        for t in (label, first[loose(label)])
    ]
    return [
        f"The labels {listing(twins)} of {axis.name!r} differ only by case, spaces or punctuation, "
        "and count as different groups. If they are one, spell them alike."
    ] * bool(twins)
