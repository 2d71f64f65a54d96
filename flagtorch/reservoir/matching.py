"""Match the elements of one variable in a reservoir to those in a model, by their labels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing
from flagtorch.reservoir.axes import Axes, Axis, are_positions, element_names, loose

SHOWN_LABELS = 20  # of each list in a warning


@dataclass(frozen=True, kw_only=True)
class AxisMatch:
    """The match of one of the model's axes to the reservoir's.

    The union of their groups has the model's first, and then the absent ones.
    """

    length: int  # in the model
    sources: list[int | None]  # each group's place in the reservoir, over the union; None if new
    axis: Axis | None  # of the union
    reported: str | None = None  # the name under which the report lists its groups
    warning: str | None = None

    @property
    def has_new(self) -> bool:
        return None in self.sources

    @property
    def has_absent(self) -> bool:
        return len(self.sources) > self.length

    @property
    def is_identity(self) -> bool:
        return self.sources == list(range(self.length))

    def groups(self) -> dict[str, list[str]]:
        labels = self.axis.labels if self.axis else tuple(map(str, range(len(self.sources))))
        own = list(zip(labels[: self.length], self.sources, strict=False))
        return {
            "kept": [label for label, source in own if source is not None],
            "absent": list(labels[self.length :]),
            "new": [label for label, source in own if source is None],
        }


@dataclass(frozen=True, kw_only=True)
class Match:
    """The match of one variable along all its axes. Draws are on the first axis of `draws`."""

    along: list[AxisMatch]
    order: list[int]  # the reservoir's axes in the model's order, with those that it drops last
    lengths: list[int]  # of the reservoir along the model's axes

    @property
    def axes(self) -> Axes:
        return tuple(along.axis for along in self.along)

    @cached_property
    def new(self) -> Tensor | None:
        """A mask of the model's elements that the reservoir lacks, or None if it has them all."""
        flags = [[s is None for s in along.sources[: along.length]] for along in self.along]
        return _along_any(flags)

    @cached_property
    def absent(self) -> Tensor | None:
        """A mask of the union's elements that the model lacks, or None if it has them all."""
        return _along_any([[i >= a.length for i in range(len(a.sources))] for a in self.along])

    def in_union(self, draws: Tensor) -> Tensor:
        """Arrange the reservoir's draws over the union. A new group copies the first old one."""
        draws = draws.permute(0, *(place + 1 for place in self.order)).reshape(-1, *self.lengths)
        for place, along in enumerate(self.along, 1):
            if not along.is_identity:
                index = torch.tensor([s or 0 for s in along.sources], device=draws.device)
                draws = draws.index_select(place, index)
        return draws

    def in_model(self, draws: Tensor) -> Tensor:
        return self.model_part(self.in_union(draws))

    def places(self, old_shape: tuple[int, ...]) -> Tensor:
        """Return the place of each of the reservoir's elements in the flattened union."""
        sources = self.in_union(
            torch.arange(math.prod(old_shape), device="cpu").view(1, *old_shape)
        )
        if self.new is not None:
            self.model_part(sources)[0, self.new] = -1
        return sources.flatten().argsort()[-math.prod(old_shape) :].view(old_shape)

    def renamed(self, name: str, old_shape: tuple[int, ...], old_axes: Axes) -> dict[str, str]:
        """Map the name of each element in the reservoir to its name in the union."""
        names = element_names(name, tuple(len(along.sources) for along in self.along), self.axes)
        places = self.places(old_shape).flatten().tolist()
        return {
            old: names[place]
            for old, place in zip(element_names(name, old_shape, old_axes), places, strict=True)
        }

    def model_part(self, union: Tensor) -> Tensor:
        return union[(slice(None), *(slice(along.length) for along in self.along))]


def _along_any(flags: list[list[bool]]) -> Tensor | None:
    """Return a mask of the elements that are flagged along any axis, or None if none is."""
    if not any(map(any, flags)):
        return None
    vectors = [torch.tensor(own, device="cpu") for own in flags]
    return torch.stack(torch.meshgrid(*vectors, indexing="ij")).any(0)


def match(
    name: str,
    old_shape: tuple[int, ...],
    old_axes: Axes,
    shape: tuple[int, ...],
    axes: Axes,
    plates: Sequence[str | None] = (),
    may_grow: bool = False,
) -> Match:
    """Match a variable's elements in the reservoir (`old_shape`, `old_axes`) to the model's.

    An axis without labels may be longer in the model only if it is a plate, or if `may_grow`.
    """
    mismatch = FlagtorchError(
        f"{name!r} has shape {old_shape} in the reservoir but {shape} in the model. Use the same "
        "columns, in the same order, at every holder; or label the axis on both sides, with "
        "coords= or --labels, to match its groups by name."
    )
    if (pairs := _paired(old_shape, old_axes, shape, axes)) is None:
        raise mismatch
    lengths = [1 if old is None else old_shape[old] for old in pairs]
    along = []
    for place, (old, length) in enumerate(zip(pairs, lengths, strict=True)):
        before, now = None if old is None else old_axes[old], axes[place]
        plate = plates[place] if plates else None
        if before and now:
            along.append(_by_label(before, now))
        elif length == shape[place]:
            along.append(_by_position(name, before, now, length, plate))
        elif (plate or may_grow) and not (before or now or old is None) and length < shape[place]:
            along.append(_grown(plate or name, length, shape[place]))
        else:
            raise mismatch
    for lacking in (one for one in along if one.has_absent):
        for grown in (one for one in along if one.has_new and one is not lacking):
            raise FlagtorchError(
                f"{name!r} is new along {grown.reported!r}, and the model lacks some old groups of "
                f"{lacking.reported!r}, so it has no prior for those pairs. Give the model the "
                f"absent groups too, with no rows: {listing(lacking.groups()['absent'])}."
            )
    order = [old for old in pairs if old is not None]
    order += [old for old in range(len(old_shape)) if old not in order]
    return Match(along=along, order=order, lengths=lengths)


def _paired(
    old_shape: tuple[int, ...], old_axes: Axes, shape: tuple[int, ...], axes: Axes
) -> list[int | None] | None:
    """Return the reservoir's axis for each of the model's, or None if they cannot be paired.

    An axis of length one may lack a partner.
    """
    claims = []
    for place, now in enumerate(axes):
        for old, before in enumerate(old_axes):
            if now and before:
                overlap = len(set(now.labels) & set(before.labels))
                if overlap or now.name == before.name:
                    in_place = old == place and len(shape) == len(old_shape)
                    claims.append(((now.name == before.name, in_place, overlap), place, old))
    pairs: dict[int, int] = {}
    for _, place, old in sorted(claims, key=lambda claim: claim[0], reverse=True):
        if place not in pairs and old not in pairs.values():
            pairs[place] = old
    places = [place for place in range(len(shape)) if place not in pairs]
    olds = [old for old in range(len(old_shape)) if old not in pairs.values()]
    longer, lengths = (places, shape) if len(places) > len(olds) else (olds, old_shape)
    for single in reversed([index for index in longer if lengths[index] == 1]):
        if len(places) != len(olds):
            longer.remove(single)
    if len(places) != len(olds):
        return None
    pairs.update(zip(places, olds, strict=True))
    return [pairs.get(place) for place in range(len(shape))]


def _by_label(before: Axis, now: Axis) -> AxisMatch:
    places, present = {label: i for i, label in enumerate(before.labels)}, set(now.labels)
    absent = [label for label in before.labels if label not in present]
    similar = {loose(label): label for label in absent}
    twins = [(similar[loose(n)], n) for n in now.labels if n not in places and loose(n) in similar]
    fault = None
    if twins:
        fault = "differ only by case, spaces or punctuation, and count as different groups: "
        fault += ", ".join(f"{old!r} and {new!r}" for old, new in twins[:SHOWN_LABELS])
    elif len(absent) == len(before.labels):
        fault = "do not overlap at all, so every group is taken as new"
    labels = (*now.labels, *absent)
    return AxisMatch(
        length=len(now.labels),
        sources=[places.get(label) for label in labels],
        axis=Axis(now.name, labels),
        reported=now.name,
        warning=fault
        and f"The labels of {now.name!r} {fault}. The reservoir has "
        f"{listing(before.labels, SHOWN_LABELS)}; the model has "
        f"{listing(now.labels, SHOWN_LABELS)}. If they are the same groups, spell them alike.",
    )


def _by_position(
    name: str, before: Axis | None, now: Axis | None, length: int, plate: str | None
) -> AxisMatch:
    axis, warning = now or (before and before._replace(name=plate or before.name)), None
    if now and length > 1:
        numbered = set(now.labels) & set(map(str, range(length + 1)))
        counts = are_positions(now.labels) and list(now.labels) == sorted(now.labels, key=int)
        remedy = f"Label the draws with coords={{{name!r}: [...]}} (--coords) when you read them."
        if numbered and not counts:
            raise FlagtorchError(
                f"{name!r} has only positions in the reservoir, and the model's labels for it are "
                f"numbers in another order: {listing(now.labels)}. {remedy}"
            )
        warning = (
            f"{name!r} has no labels in the reservoir, so its elements are taken to be "
            f"{listing(now.labels)}, in that order. {remedy}"
        )
    elif before and axis and length > 1:
        warning = (
            f"The model gives no labels for {axis.name!r}, so its elements are taken to be the "
            f"reservoir's {listing(before.labels)}, in that order. To match them by name, pass "
            "coords= or --labels."
        )
    return AxisMatch(length=length, sources=list(range(length)), axis=axis, warning=warning)


def _grown(plate: str, before: int, now: int) -> AxisMatch:
    return AxisMatch(
        length=now,
        sources=[*range(before), *[None] * (now - before)],
        axis=None,
        reported=plate,
        warning=f"The plate {plate!r} has {now} groups, and the reservoir {before}. With no "
        f"labels, the first {before} are taken to be the old groups, in their old order. To match "
        "them by name, label both sides with coords= or --labels.",
    )
