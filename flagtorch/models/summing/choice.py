"""Choose the local variables to sum out, and the axis along which they are independent.

Elements, slots and ways are defined in elements.py.
"""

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

LEAST_ELEMENTS = 4  # fewer continuous elements make no funnel worth integrating out
MOST_SLOTS = len(FIRST_RULES) - 1  # continuous slots of one element
# The most joint values of an element's discrete slots: with several elements, and with only one.
MOST_WAYS = (64, 1024)
# The most continuous columns left to sample, and the most of those that are not inherited. More
# would need gradients, which an integral only makes costlier.
MOST_LEFT, MOST_FREE = 64, 12
# So few columns, with so many terms each, are nearly normal: cheaper to sample than to integrate.
FEW_COLUMNS, MANY_TERMS = 16, 100
MOST_TRIES = 6
TAME = 0.3  # an unconstrained value at which no term overflows or drowns another


def _divisions(variable: Variable, device: torch.device) -> dict[Any, Tensor]:
    """Return the ways to divide a variable into elements, each as columns [slots, elements].

    An element is one event, or one slice along a batch axis, or the whole variable.
    """
    batch = variable.shape[: len(variable.shape) - variable.event_dim]
    columns = torch.arange(variable.width, device=device).view(*batch, -1)
    along = {k: columns.movedim(k, 0).flatten(1).T for k in range(len(batch)) if len(batch) > 1}
    return {"events": columns.view(-1, columns.shape[-1]).T, **along, "whole": columns.view(-1, 1)}


def _kind(variable: Variable) -> tuple[float, ...] | None:
    """Return a variable's bounds if discrete, () if continuous, or None if it cannot be summed."""
    if variable.bounds is None:
        return ()
    even = (variable.bounds == variable.bounds[:, :1]).all() and variable.bounds.isfinite().all()
    return tuple(variable.bounds[:, 0].tolist()) if even and not variable.event_dim else None


def _candidates(
    variables: Sequence[Variable], stem: Callable[[str], str], device: torch.device
) -> Iterator[list[Family]]:
    """Yield the lists of families that might be summed out together.

    Variables whose names have the same `stem` form a family, with their elements side by side. Each
    family is yielded alone, and then joined with the others that have as many elements.
    """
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
    """Return the model with as many local columns summed or integrated out as is worthwhile.

    `whole` is the `Factored` model with nothing summed out. `summed` is the model after any
    summation that its own language offers. If no division into elements improves on that, return
    `summed`, or else `whole`.
    """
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
