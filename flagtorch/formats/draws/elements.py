"""Columns such as b[1], b.1, r[north,Intercept] or b[(Intercept) site:north], as arrays."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flagtorch.errors import FlagtorchError
from flagtorch.reservoir.axes import Axes, Axis, are_positions, quoted

_BRACKETS = re.compile(r"(.+?)\s*\[(.+)\]", re.S)
_DOTS = re.compile(r"(.+?)((?:\.\d+)+)\.?")
_RSTANARM = re.compile(r"b\[(\S+) ([^:\s]+(?::[^:\s]+)*)\]")


class Element(NamedTuple):
    variable: str
    indices: tuple[str, ...] = ()
    # The names of its axes, where the heading shows that they have labels.
    dims: tuple[str | None, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Gathered:
    columns: np.ndarray  # shaped like the variable: the column of each element
    axes: Axes


def _parts(text: str) -> list[tuple[str, bool]]:
    """Each index, with whether it was quoted."""
    if '"' not in text:
        return [(part.strip(), False) for part in text.replace("][", ",").split(",")]
    parts = next(csv.reader([text], skipinitialspace=True))
    return [(part, quoted(part) in text) for part in parts]


def _parse(heading: str) -> Element:
    if found := _RSTANARM.fullmatch(heading):
        words = found[2].split(":")
        if len(words) % 2 == 0:  # nested factors read a:b:level:level
            factor, level = ":".join(words[: len(words) // 2]), ":".join(words[len(words) // 2 :])
            return Element(f"b_{factor}", (level, found[1]), (factor, f"{factor}_term"))
    if found := _BRACKETS.fullmatch(heading):
        name, parts = found[1], _parts(found[2])
        index = tuple(part for part, _ in parts)
        if name.startswith("r_") and len(index) > 1 and not index[-1].isdecimal():  # brms
            factor = name[2:].split("__")[0]
            return Element(name, (",".join(index[:-1]), index[-1]), (factor, f"{factor}_term"))
        dims = (f"{name}_dim_{i}" if marked else None for i, (_, marked) in enumerate(parts))
        return Element(name, index, tuple(dims))
    if found := _DOTS.fullmatch(heading):
        return Element(found[1], tuple(found[2][1:].split(".")))
    return Element(heading)


def is_element(heading: str) -> bool:
    return bool(_parse(heading).indices)


def _as_rstanarm_has_it(headings: Sequence[str], elements: list[Element]) -> list[Element]:
    """The effects of a sole factor keep the name b, and a sole term needs no axis."""
    own = [i for i, e in enumerate(elements) if headings[i].startswith("b[") and e.variable != "b"]
    terms: dict[str, set[str]] = {}
    for i in own:
        terms.setdefault(elements[i].variable, set()).add(elements[i].indices[1])
    for i in own:
        variable, index, dims = elements[i]
        kept = 1 if len(terms[variable]) == 1 else 2
        elements[i] = Element("b" if len(terms) == 1 else variable, index[:kept], dims[:kept])
    return elements


def arrange(headings: Sequence[str]) -> tuple[dict[str, Gathered], list[str]]:
    """Each variable's columns, placed by their indices; and the variables that fill no array.

    Each column of the latter is a variable of its own.
    """
    elements = _as_rstanarm_has_it(headings, [_parse(heading) for heading in headings])
    groups: dict[str, dict[tuple[str, ...], int]] = {}
    for column, element in enumerate(elements):
        if groups.setdefault(element.variable, {}).setdefault(element.indices, column) != column:
            raise FlagtorchError(
                f"Two columns are named {headings[column]!r}. Rename or delete one."
            )
    variables, ragged = {}, []
    for name, members in groups.items():
        if (found := _gathered(name, members, elements[next(iter(members.values()))].dims)) is None:
            ragged.append(name)
            for column in members.values():
                variables[headings[column]] = Gathered(columns=np.array(column), axes=())
        else:
            variables[name] = found
    return variables, ragged


def _gathered(
    name: str, members: dict[tuple[str, ...], int], dims: Sequence[str | None]
) -> Gathered | None:
    if len(set(map(len, members))) > 1:
        return None
    axes: list[Axis | None] = []
    places = []
    for place, along in enumerate(zip(*members, strict=True)):
        levels, dim = list(dict.fromkeys(along)), dims[place] if dims else None
        if dim is None and are_positions([re.sub(r"^0+(?=\d)", "", level) for level in levels]):
            levels.sort(key=int)
            axes.append(None)
        elif dims:
            axes.append(Axis(dim or f"{name}_dim_{place}", tuple(levels)))
        else:
            return None  # b.2 and b.5 may be anything
        places.append({level: number for number, level in enumerate(levels)})
    if math.prod(map(len, places)) != len(members):
        return None
    columns = np.empty([len(own) for own in places], int)
    for index, column in members.items():
        columns[tuple(own[level] for own, level in zip(places, index, strict=True))] = column
    return Gathered(columns=columns, axes=tuple(axes))
