"""Give a model's population to parts that were each fitted alone, under another prior.

The variables that the new prior depends on, and that no part holds, become columns of the product.
An effect that is each part's own gains an axis, which the parts' names label.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flagtorch.combining.parts import Part
from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.models.languages import language_of
from flagtorch.models.own_prior import STEP
from flagtorch.models.prior_only import as_first_stage, within_supports
from flagtorch.models.problem import Problem
from flagtorch.models.repeated import Repeated
from flagtorch.numerics.random import Random
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Axis, collect
from flagtorch.variables.layout import Variable

AXIS = "part"  # where the model has no plate to name it
PRIOR_DRAWS = 4096
REACH = 12.0  # of an unconstrained draw of a bounded variable, which a vague prior would overflow


class Population(NamedTuple):
    parts: list[Part]
    model: Any
    local: tuple[str, ...]
    unheld: Reservoir | None = None  # draws from the prior of what no part holds


def with_population(
    parts: Sequence[Part], model: Any, data: Any, local: Sequence[str], rng: Random
) -> Population:
    first = as_first_stage(model, data, parts[0].reservoir.to(rng.device))
    parts = [replace(part, reservoir=within_supports(part.reservoir, first)) for part in parts]
    plain = Population(parts, model, tuple(local))
    if first is None:
        return plain
    variables = first.model.layout.variables
    shapes = {n: shape for part in parts for n, shape in part.reservoir.shapes.items()}
    _require_sampled(first, shapes)
    parents = _parents(first)
    tied = [name for name in shapes if parents.get(name, set()) - shapes.keys()]
    if not tied:
        return plain
    own = {name: _place(variables[name], shapes[name]) for name in tied}
    repeated = [n for n in tied if own[n] is None and _is_own(variables[n], parts, local)]
    places = {n: place for n, place in own.items() if place is not None} | dict.fromkeys(
        repeated, 0
    )
    needed = _ancestors(parents, [name for name in shapes if name not in local or name in places])
    unheld = [name for name in variables if name in needed and name not in shapes]
    if shared := [n for n in tied if n not in places and not _is_labelled(n, parts)]:
        notice(
            f"{listing(shared)} is taken to be the same in every part. If each part has its own, "
            "drawn from the population, name it in local or give it a plate over the parts."
        )
    for name, place in places.items():
        plates = () if name in repeated else variables[name].plates
        axis = (plates[place] if plates else None) or AXIS
        parts = [_with_axis(part, name, shapes[name], place, axis) for part in parts]
    return Population(
        parts,
        Repeated(model, language_of(model, data), tuple(repeated)) if repeated else model,
        tuple(name for name in local if name not in places),
        _prior_draws(first, unheld, rng) if unheld else None,
    )


def _require_sampled(first: Problem, held: Collection[str]) -> None:
    model = first.model
    if model.layout.variables.keys().isdisjoint(held) and (
        derived := [name for name in model.deterministic_sites if name in held]
    ):
        raise FlagtorchError(
            f"The parts hold {listing(derived)}, which the model computes from other variables. "
            "Sample it from the population directly, as in Normal(mu, tau). The chains non-centre "
            "it by themselves."
        )


def _parents(first: Problem) -> dict[str, set[str]]:
    """Return for each variable the continuous ones that its prior depends on."""
    labels, device = first.labels, first.discrete_bounds.device
    row = STEP * Random(0, device).normal(1, first.continuous)
    row = torch.cat([row, first.discrete_bounds[:1]], 1)
    names = list(dict.fromkeys(labels[: first.continuous]))
    steps = row.new_tensor([[label == name for label in labels] for name in ["", *names]])
    if (terms := first.model.own_prior(row + STEP * steps)) is None:
        return {}
    moved = ~terms[1:].isclose(terms[0], equal_nan=True).all(1)
    parents: dict[str, set[str]] = {}
    for parent, column in moved.nonzero().tolist():
        parents.setdefault(labels[column], set()).add(names[parent])
    return parents


def _ancestors(parents: dict[str, set[str]], names: Sequence[str]) -> set[str]:
    found = set(names)
    while more := {parent for name in found for parent in parents.get(name, ())} - found:
        found |= more
    return found


def _place(variable: Variable, shape: tuple[int, ...]) -> int | None:
    """Return the model's axis that a part's variable lacks, if any. A plate comes first."""
    whole, plates = variable.shape, variable.plates or [None] * len(variable.shape)
    places = [i for i in range(len(whole)) if whole[:i] + whole[i + 1 :] == shape]
    return min(places, key=lambda place: plates[place] is None, default=None)


def _is_labelled(name: str, parts: Sequence[Part]) -> bool:
    return any(name in part.reservoir.dims for part in parts)


def _is_own(variable: Variable, parts: Sequence[Part], local: Collection[str]) -> bool:
    """Whether each part has its own, although the model has one. A single effect is taken so."""
    if variable.name not in local and not variable.shape and len(parts) > 1:
        notice(
            f"Each part is taken to have its own {variable.name!r}, drawn from the population. If "
            "they share one, give it a prior that depends on no other variable."
        )
        return True
    return variable.name in local


def _with_axis(part: Part, name: str, shape: tuple[int, ...], place: int, axis: str) -> Part:
    draws = part.reservoir
    if name not in draws.draws:
        return part
    axes = {own: draws.axes(own) for own in draws}
    if draws[name][0].numel() != math.prod(shape):
        raise FlagtorchError(
            f"{name!r} has shape {draws.shapes[name]} in {part.name} and {shape} in another part. "
            "Label its groups in every part, with coords= (--coords)."
        )
    axes[name] = (*axes[name][:place], Axis(axis, (part.name,)), *axes[name][place:])
    values = {**draws.draws, name: draws[name].unsqueeze(place + 1)}
    return replace(part, reservoir=replace(draws, draws=values, **collect(axes)))


def _prior_draws(first: Problem, names: Sequence[str], rng: Random) -> Reservoir:
    rows: Tensor = first.complete(rng.normal(PRIOR_DRAWS, 0), rng).nan_to_num(0.0, REACH, -REACH)
    real = rows.new_tensor([first.kinds[label] in ("real", "discrete") for label in first.labels])
    values = first.constrain(rows.where(real > 0, rows.clamp(-REACH, REACH)))
    return Reservoir(
        draws={n: values[n] for n in names}, supports={n: first.kinds[n] for n in names}
    )
