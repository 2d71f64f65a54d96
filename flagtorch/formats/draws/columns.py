"""Columns named b[1], b.1 or b.1. gathered into arrays; sampler columns set apart."""

import math
import re
from collections.abc import Callable, Collection, Sequence

import numpy as np

from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.formats.draws.reader import Imported
from flagtorch.formats.tables.rows import TRUTH, is_value
from flagtorch.formats.tables.table import Table
from flagtorch.formats.text import fold

_BRACKETS = re.compile(r"(.+?)\s*\[(.+)\]")
_DOTS = re.compile(r"(.+?)((?:\.\d+)+)\.?")
_CHAIN = {".chain", "chain", "chain__", "chain_id"}
_COUNTERS = {".draw", "draw", ".iteration", "iteration", "iter", "index", "", "...1", "unnamed: 0"}
_SAMPLER = {"lp", "lprior", "deviance", "diverging", "divergent", "tree_depth", "step_size"}
_WEIGHT = re.compile(r"\.?(log|ln)?[ _.-]?(weights?|wt)")
LEAST_COUNTED = 4  # rows; fewer may rise by one each by chance


def _parse(label: str) -> tuple[str, tuple[str, ...]]:
    if match := _BRACKETS.fullmatch(label):
        return match[1], tuple(part.strip() for part in match[2].replace("][", ",").split(","))
    if match := _DOTS.fullmatch(label):
        return match[1], tuple(match[2][1:].split("."))
    return label, ()


def gather(
    labels: Sequence[str], read: Callable[[int], np.ndarray], only: Collection[str] | None
) -> dict[str, np.ndarray]:
    """Elements are placed by their indices, whatever the order of the columns."""
    groups: dict[str, dict[tuple[str, ...], int]] = {}
    for column, label in enumerate(labels):
        name, index = _parse(label)
        if index in groups.setdefault(name, {}):
            raise FlagtorchError(f"Two columns are named {label!r}. Rename or delete one.")
        groups[name][index] = column
    variables = {}
    wanted = None if only is None else set(map(fold, only))
    for name, members in groups.items():
        if wanted is not None and not wanted & {
            fold(name),
            *(fold(labels[c]) for c in members.values()),
        }:
            variables[name] = np.empty(0)  # known by name only
        elif (places := _places(list(members))) is None:
            notice(
                f"The columns of {name!r} do not fill an array, so each is a variable of its own."
            )
            variables |= {labels[column]: read(column) for column in members.values()}
        else:
            flat = np.stack([read(column) for column in members.values()], 1)
            variables[name] = flat[:, places]
    return variables


def _places(indices: list[tuple[str, ...]]) -> np.ndarray | None:
    """For each element of the array, which of `indices` it is. They count from 0 or from 1."""
    if len(set(map(len, indices))) > 1:
        return None
    axes = []
    for along in zip(*indices, strict=True):
        levels = list(dict.fromkeys(along))
        if all(level.isdecimal() for level in levels):
            levels.sort(key=int)
            if int(levels[0]) > 1 or int(levels[-1]) - int(levels[0]) != len(levels) - 1:
                return None
        axes.append({level: place for place, level in enumerate(levels)})
    if math.prod(map(len, axes)) != len(indices):
        return None
    places = np.empty([len(axis) for axis in axes], int)
    for number, index in enumerate(indices):
        places[tuple(axis[level] for axis, level in zip(axes, index, strict=True))] = number
    return places


def is_weight(name: str) -> bool:
    return bool(_WEIGHT.fullmatch(fold(name)))


def as_log_weights(name: str, values: np.ndarray, source: object) -> np.ndarray:
    if fold(name).lstrip(".").startswith(("log", "ln")):
        return values
    if (values < 0).any():
        raise FlagtorchError(
            f"{source}: the weights in {name!r} are negative. If that is a variable, pass "
            "--weights none (weights=False); if they are logs, name it log_weight."
        )
    with np.errstate(divide="ignore"):
        return np.log(values)


def choose_weight(names: Sequence[str], weights: str | bool, source: object) -> str | None:
    """`weights` is the name of the weights, True to go by the usual names, or False for none."""
    if not weights:
        return None
    found = [n for n in names if (is_weight(n) if weights is True else fold(n) == fold(weights))]
    found = [name for name in found if name.startswith(".")] or found
    if len(found) > 1 or (not found and weights is not True):
        raise FlagtorchError(
            f"{source}: the weights could be {listing(found or names)}. Name one with --weights "
            "(weights=)."
        )
    if weights is True and found and fold(found[0]) in ("weight", "weights", "wt"):
        notice(
            f"{source}: {found[0]!r} is taken as the draws' weights. If it is a variable, pass "
            "--weights none (weights=False)."
        )
    return found[0] if found else None


def from_table(table: Table, only: Collection[str] | None, weights: str | bool) -> Imported:
    def read(column: int) -> np.ndarray:
        values = table.numbers(column)
        if np.isnan(values).any():
            raise FlagtorchError(
                f"{table.where(int(np.isnan(values).argmax()), column)}: the value is missing (NA "
                "or NaN). Delete that draw, or select other variables."
            )
        return values

    weight = choose_weight(table.names, weights, table.source)
    found, kept = Imported({}), []
    for column, name in enumerate(table.names):
        key, cells = fold(name), table.columns[column]
        if name == weight:
            found.log_weights = as_log_weights(name, read(column), table.source)
        elif key in _CHAIN:
            labels = cells if cells.dtype != object else [fold(cell) for cell in cells]
            found.chains = np.unique(labels, return_inverse=True)[1]
        elif (
            column == 0
            and cells.dtype != object
            and len(cells) >= LEAST_COUNTED
            and (np.diff(cells) == 1).all()
        ):
            continue  # row numbers under any heading
        elif key in _COUNTERS | _SAMPLER or key.endswith("__"):
            continue
        elif cells.dtype == object and not any(is_value(c) or fold(c) in TRUTH for c in cells):
            notice(f"{table.source}: the column {name!r} holds no number, and is left out.")
        else:
            kept.append(column)
    # An exported name that a spreadsheet would run as a formula has an apostrophe before it.
    names = [re.sub(r"^'(?=[-=+@])", "", table.names[column]) for column in kept]
    found.variables = gather(names, lambda number: read(kept[number]), only)
    return found
