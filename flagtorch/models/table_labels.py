"""Find the axes that a table's columns label.

A column labels an axis that it indexes, that has its name, or whose labels in the reservoir overlap
with its own. Whole numbers may as well be positions, so they need more proof.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from flagtorch.errors import FlagtorchError, listing
from flagtorch.models.interface import SiteAxis
from flagtorch.models.languages import language_of
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Axis, Coords, Dims, checked_coords, checked_dims, loose
from flagtorch.variables.labelling import axis_names
from flagtorch.variables.table_data import Levels, Origin, TableData

Sites = dict[str, list[SiteAxis]]


def with_table_labels(
    model: Any, data: Any, prior: Reservoir | None, coords: Coords | None, dims: Dims | None
) -> tuple[Any, Coords | None, Dims | None]:
    """Return the data, `coords` and `dims`, with the labels that a `TableData`'s levels add."""
    if not isinstance(data, TableData) or not data.levels:
        return data, coords, dims
    given, named = checked_coords(coords), checked_dims(dims)
    data = _with_numbers_as_labels(model, data, prior)
    sites = _sites(model, data, prior, named)
    names = {
        variable: axis_names(variable, len(own), [a.plate for a in own], named.get(variable, ()))
        for variable, own in sites.items()
    }
    for argument, levels in data.levels.items():
        if levels.origin is Origin.POSSIBLE:
            continue
        linked = [
            (variable, place)
            for variable, own in sites.items()
            for place, axis in enumerate(own)
            if _labels_it(argument, levels, axis, names[variable][place], _old(prior, variable))
        ]
        if levels.origin is Origin.FOUND:
            _require_matchable(argument, levels, linked, sites, prior)
        for variable, place in linked:
            name = names[variable][place] = names[variable][place] or levels.column
            axis = Axis(name, tuple(levels.labels[: sites[variable][place].length or None]))
            if given.setdefault(name, axis) != axis:
                raise FlagtorchError(
                    f"The column {levels.column!r} labels the axis {name!r}, which has other "
                    "labels too. Drop it from coords, or list the levels with --categories."
                )
            named[variable] = tuple(names[variable])
    return data, {name: axis.labels for name, axis in given.items()}, named


def _old(prior: Reservoir | None, variable: str) -> list[Axis]:
    axes = prior.axes(variable) if prior and variable in prior.draws else ()
    return [axis for axis in axes if axis]


def _sites(model: Any, data: TableData, prior: Reservoir | None, dims: Mapping[str, Any]) -> Sites:
    """Return the axes of each latent variable.

    If the model's language cannot find them, they come from `dims` and from the reservoir's
    vectors, with 0 for their unknown lengths.
    """
    if (find := language_of(model, data).axes) is None:
        shapes = prior.shapes if prior else {}
        counts = {name: 1 for name, shape in shapes.items() if len(shape) == 1}
        counts |= {name: len(own) for name, own in dims.items()}
        return {name: [SiteAxis(0)] * count for name, count in counts.items()}
    try:
        with torch.random.fork_rng(devices=[]):
            return find(model, data)
    except Exception as error:
        found = [own.column for own in data.levels.values() if own.origin is Origin.FOUND]
        if not found:
            return {}  # if the model is at fault, binding it will say how
        raise FlagtorchError(
            f"The model failed with {type(error).__name__}: {error}. It got the labels of "
            f"{listing(found)} as whole numbers from 0."
        ) from error


def _labels_it(
    argument: str, levels: Levels, axis: SiteAxis, name: str | None, old: list[Axis]
) -> bool:
    """Whether the column that is passed as `argument` labels this axis."""
    if axis.argument is not None and levels.origin is not Origin.MATRIX:
        # A plate that is sized by the largest code lacks the last levels that were declared.
        fits = axis.length <= len(levels.labels) or levels.origin is Origin.FOUND
        return axis.argument == argument and fits
    if axis.argument is not None or axis.length not in (0, len(levels.labels)):
        return False
    if name is not None and name.casefold() in (argument.casefold(), levels.column.casefold()):
        return True
    own = set(map(loose, levels.labels))
    return any(own & set(map(loose, before.labels)) for before in old)


def _require_matchable(
    argument: str,
    levels: Levels,
    linked: list[tuple[str, int]],
    sites: Sites,
    prior: Reservoir | None,
) -> None:
    """Raise unless a column of labels is linked to axes that can be matched by label.

    The codes of levels that were found in the data differ among holders, so they must never act as
    numbers.
    """
    column, count = levels.column, len(levels.labels)
    declare = f"list its levels with --categories {column}=... (categories=)"
    if not linked:
        raise FlagtorchError(
            f"The column {column!r} holds labels such as {levels.labels[0]!r}, which is not a "
            f"number, and {argument!r} indexes no variable of the model. If it is a category, "
            f"{declare}. If it names groups, use it as an index, or name their plate {argument!r}."
        )
    for variable, place in linked:
        if sites[variable][place].length not in (0, count):
            raise FlagtorchError(
                f"The column {column!r} has {count} label(s), but {variable!r} has "
                f"{sites[variable][place].length} element(s) along the axis that it indexes. Size "
                f"that axis by int({argument}.max()) + 1, or {declare}."
            )
        if prior and variable in prior.draws and not _old(prior, variable):
            raise FlagtorchError(
                f"{variable!r} has no labels in the reservoir, so it cannot be matched to the "
                f"column {column!r}, which has {listing(levels.labels)}. Give the draws theirs, in "
                f"their order, with --coords {variable}=... (coords= of read_draws)."
            )


def _with_numbers_as_labels(model: Any, data: TableData, prior: Reservoir | None) -> TableData:
    """Recode each column of whole numbers that indexes an axis with such labels in `prior`."""
    possible = {n: own for n, own in data.levels.items() if own.origin is Origin.POSSIBLE}
    if not (possible and prior and prior.dims):
        return data
    sites = _sites(model, data | {name: own.codes for name, own in possible.items()}, prior, {})
    data = data.copy()
    for variable, own in sites.items():
        for axis in own:
            levels = possible.get(axis.argument or "")
            if levels is None or axis.length != len(levels.labels):
                continue
            for before in _old(prior, variable):
                if _are_labels_of(levels.labels, before):
                    spelled = {loose(label): label for label in before.labels if label.isdecimal()}
                    labels = [spelled.get(label, label) for label in levels.labels]
                    found = replace(levels, labels=labels, origin=Origin.FOUND, codes=None)
                    data.put(str(axis.argument), levels.codes, found)
    return data


def _are_labels_of(labels: list[str], before: Axis) -> bool:
    """Whether a column's values are labels of the reservoir's axis `before`, and not positions.

    Numbers from 0 that fit the axis, where it has no label 0, are taken for positions.
    """
    old = set(map(loose, before.labels))
    if not all(label.isdecimal() for label in labels):  # the names that Stata or SPSS give codes
        return bool(old & set(map(loose, labels)))
    positions = "0" in labels and "0" not in old and max(map(int, labels)) < len(old)
    return all(label.isdecimal() for label in old) and not positions
