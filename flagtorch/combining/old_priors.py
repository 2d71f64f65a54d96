"""Each part's old prior. Parts with the same one, and the same shapes, share an evaluation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from flagtorch.combining.parts import Part
from flagtorch.combining.space import Space
from flagtorch.errors import FlagtorchError, listing
from flagtorch.models.old_prior import OldPrior
from flagtorch.models.translation import places_of
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import collect


class Old(NamedTuple):
    prior: OldPrior
    place: int  # among its sets of draws


def by_part(spec: Any, parts: Sequence[Part]) -> dict[Part, Any]:
    """A part that a dict by part leaves out began from the model's prior. So did a cavity."""
    each = dict.fromkeys(parts, spec)
    variables, names = {n for part in parts for n in part.reservoir}, {p.name: p for p in parts}
    if isinstance(spec, Mapping) and (keys := spec.keys() - variables) & names.keys():
        if unknown := spec.keys() - names.keys():
            raise FlagtorchError(
                f"old_prior names the part {listing(sorted(keys & names.keys()), 1)}, and also "
                f"{listing(sorted(unknown))}, which is none. The parts are {listing(names)}."
            )
        each = {names[name]: own for name, own in spec.items()}
    return {part: own for part, own in each.items() if own is not None and not part.second}


def old_priors(spec: Any, parts: Sequence[Part], space: Space, data: Any) -> dict[Part, Old]:
    places = places_of(space.problem, space.union.example)
    groups: dict[Any, list[tuple[Part, Any, Reservoir]]] = {}
    for part, own in by_part(spec, parts).items():
        draws = _as_fitted(part.reservoir)
        key = id(own), *((name, shape, draws.axes(name)) for name, shape in draws.shapes.items())
        groups.setdefault(key, []).append((part, own, draws))
    found: dict[Part, Old] = {}
    for members in groups.values():
        sets, keys = {}, []
        for part, _, _ in members:
            within = space.union.places(part.reservoir)
            own = {name: places[name].flatten()[index] for name, index in within.items()}
            keys.append(
                tuple(place for index in own.values() for place in index.flatten().tolist())
            )
            sets[keys[-1]] = own
        _, own, draws = members[0]
        prior = OldPrior(own, space.problem, space.own, draws, list(sets.values()), data)
        found |= {
            m[0]: Old(prior, list(sets).index(key)) for m, key in zip(members, keys, strict=True)
        }
    return found


def _as_fitted(draws: Reservoir) -> Reservoir:
    """Drop the label of a single group, which differs from part to part."""
    axes = {
        name: tuple(axis if axis and len(axis.labels) > 1 else None for axis in draws.axes(name))
        for name in draws
    }
    return replace(draws, history=(), **collect(axes))
