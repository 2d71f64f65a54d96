"""Choose the local variables to sum out, and the axis along which they are independent."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from flagtorch.models.interface import Binding, Model, NotIntegrable
from flagtorch.models.summing.elements import Elements, Family
from flagtorch.models.summing.integrated import FIRST_RULES, IntegratedModel
from flagtorch.numerics.random import Random
from flagtorch.variables.layout import Variable

LEAST_ELEMENTS = 4  # with fewer continuous ones there is no funnel to speak of
MOST_SLOTS = len(FIRST_RULES) - 1  # continuous ones of an element
MOST_WAYS = (64, 1024)  # of an element's discrete slots: among many elements, and of a single one
# Sampled columns, and those of them that no reservoir holds. More need gradients, which an integral
# would only make dearer.
MOST_LEFT, MOST_FREE = 64, 12
# So few columns with so many terms each are nearly normal, and are sampled at less cost.
FEW_COLUMNS, MANY_TERMS = 16, 100
MOST_TRIES = 6
TAME = 0.3  # an unconstrained value at which no term overflows or drowns another


def _divisions(variable: Variable, device: torch.device) -> dict[Any, Tensor]:
    """Its columns as [slots, elements]: event by event, along one axis, or as one element."""
    batch = variable.shape[: len(variable.shape) - variable.event_dim]
    columns = torch.arange(variable.width, device=device).view(*batch, -1)
    along = {k: columns.movedim(k, 0).flatten(1).T for k in range(len(batch)) if len(batch) > 1}
    return {"events": columns.view(-1, columns.shape[-1]).T, **along, "whole": columns.view(-1, 1)}


def _kind(variable: Variable) -> tuple[float, ...] | None:
    """A discrete variable's bounds, or () for a continuous one. None if it cannot be summed."""
    if variable.bounds is None:
        return ()
    even = (variable.bounds == variable.bounds[:, :1]).all() and variable.bounds.isfinite().all()
    return tuple(variable.bounds[:, 0].tolist()) if even and not variable.event_dim else None


def _candidates(
    variables: Sequence[Variable], stem: Callable[[str], str], device: torch.device
) -> Iterator[list[Family]]:
    """Variables of one stem lie side by side. Families of as many elements may be joined."""
    families: dict[Any, list[tuple[Variable, Tensor]]] = defaultdict(list)
    for variable in variables:
        for way, columns in _divisions(variable, device).items():
            key = stem(variable.name), way, _kind(variable), len(columns)
            families[key].append((variable, columns))
    joined: dict[int, dict[str, Family]] = defaultdict(dict)
    for (name, *_), family in families.items():
        joined[sum(columns.shape[1] for _, columns in family)].setdefault(name, family)
        yield [family]
    yield from (list(group.values()) for group in joined.values())


def _columns(elements: Elements) -> int:
    return sum(variable.width for variable in elements.variables.values())


def _suits(elements: Elements, binding: Binding, summed: Model | None) -> bool:
    slots, left = elements.continuous.slots, elements.layout.continuous
    if elements.ways > MOST_WAYS[elements.count == 1] or slots > MOST_SLOTS:
        return False
    if summed and not (slots and summed.hidden.keys() <= elements.variables.keys()):
        return False
    others = (v.width for v in elements.layout.variables.values() if v.name in binding.local)
    free = left - elements.layout.inherited
    few = left <= MOST_LEFT and free <= MOST_FREE
    worthwhile = elements.count >= LEAST_ELEMENTS and few
    return not slots or (binding.integrate and worthwhile and sum(others) < _columns(elements))


def _well_informed(elements: Elements) -> bool:
    columns, terms = _columns(elements), sum(map(len, elements.owners.values()))
    return elements.ways == 1 and columns <= FEW_COLUMNS and terms > MANY_TERMS * columns


def summed_out(whole: Any, binding: Binding, summed: Model | None) -> Model:
    """`whole` is a `Factored` model, and `summed` what its own language can make of it."""
    variables = [
        variable
        for name, variable in whole.layout.variables.items()
        if name in binding.local and name not in binding.sampled
        if variable.width and _kind(variable) is not None
    ]
    if summed and all(variable.bounds is not None for variable in variables):
        return summed
    found = {}
    for stem in (str, lambda name: re.sub(r"\d+", "", name)):
        for families in _candidates(variables, stem, binding.device):
            key = tuple(
                (v.name, *columns.shape, *columns.stride()) for f in families for v, columns in f
            )
            if key not in found and _suits(elements := Elements(whole, families), binding, summed):
                found[key] = elements
    rng = Random(0, binding.device)
    for elements in sorted(found.values(), key=lambda e: (-_columns(e), -e.count))[:MOST_TRIES]:
        rows, layout = elements.visible(whole.probes[:2]), elements.layout
        free = slice(layout.inherited, layout.continuous)
        rows[1, free] = TAME * (1 + TAME * rng.normal(free.stop - free.start))
        if elements.find_owners(rows, rng) and not _well_informed(elements):
            with suppress(NotIntegrable):
                return IntegratedModel(elements, binding.power)
    return summed or whole
