"""Names and labels for the axes of variables, as ArviZ's `dims` and `coords`."""

import itertools
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from flagtorch.errors import FlagtorchError, listing

Coords = Mapping[str, Iterable[Any]]
Dims = Mapping[str, Sequence[str | None] | str]

_NEEDS_QUOTES = re.compile(r"""[][,"]|^['\s]|\s$|^$""")


class Axis(NamedTuple):
    name: str
    labels: tuple[str, ...]


Axes = tuple[Axis | None, ...]  # of one variable; None where an axis has only positions


def label_text(value: Any) -> str:
    """Return a label as the text by which it is compared. A whole number has no decimals.

    >>> label_text(7.0), label_text(b"north")
    ('7', 'north')
    """
    if getattr(value, "ndim", None) == 0 and getattr(value.dtype, "kind", "") != "M":
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return f"{value:.0f}" if float(value).is_integer() else str(value)
    # NumPy and pandas write the same date in different ways.
    return re.sub(r"^(\d{4}-\d\d-\d\d)[T ]00:00:00(\.0+)?$", r"\1", str(value))


def loose(label: str) -> str:
    """Return a label without case, spaces, leading zeros, or the dots that R puts for spaces.

    >>> loose(" Lac qui Parle") == loose("LAC.QUI.PARLE"), loose("007"), loose("1.5")
    (True, '7', '1.5')
    """
    label = unicodedata.normalize("NFKC", label)
    if re.fullmatch(r"\s*[\d.]+\s*", label):
        return re.sub(r"^0+(?=\d)|\.0*$", "", label.strip())
    return re.sub(r"[\s._]", "", label).casefold()


def checked_coords(coords: Coords | None) -> dict[str, Axis]:
    if coords is not None and not hasattr(coords, "items"):
        raise FlagtorchError('coords must map axes to labels, as in {"county": ["A", "B"]}.')
    axes = {}
    for name, values in (coords or {}).items():
        unordered = isinstance(values, str | bytes | set | frozenset)
        if not isinstance(name, str) or unordered or not isinstance(values, Iterable):
            raise FlagtorchError(
                f"coords must give {name!r} a list of labels, in the axis's order."
            )
        labels = tuple(map(label_text, values))
        if repeated := [label for label, count in Counter(labels).items() if count > 1]:
            raise FlagtorchError(
                f"The labels of {name!r} repeat {listing(repeated)}. List each once, in the axis's "
                "order, and not once for each row."
            )
        axes[name] = Axis(name, labels)
    return axes


def checked_dims(dims: Dims | None) -> dict[str, tuple[str | None, ...]]:
    try:
        found = {n: (v,) if isinstance(v, str) else tuple(v) for n, v in (dims or {}).items()}
        if all(isinstance(name, str | None) for names in found.values() for name in names):
            return found
    except (AttributeError, TypeError):
        pass
    raise FlagtorchError('dims must map variables to the names of axes, as in {"beta": ["term"]}.')


def require_length(variable: str, axis: Axis, length: int) -> None:
    if len(axis.labels) != length:
        raise FlagtorchError(
            f"The axis {axis.name!r} has {len(axis.labels)} label(s), but {variable!r} has "
            f"{length} element(s) along it. Give one label for each."
        )


def resolve(
    shapes: Mapping[str, tuple[int, ...]], coords: Coords | None, dims: Dims | None
) -> dict[str, Axes]:
    """Return each variable's labelled axes, from a user's `coords` and `dims`.

    `dims` names leading axes. It may be left out for a vector with labels under its own name, and
    for the only axis of a length.
    """
    given, names = checked_coords(coords), checked_dims(dims)
    if stray := [name for name in names if name not in shapes]:
        raise FlagtorchError(f"dims names {listing(stray)}; the draws hold {listing(shapes)}.")
    slots: dict[str, list[str | None]] = {}
    for variable, shape in shapes.items():
        own = names.get(variable, (variable,) if len(shape) == 1 and variable in given else ())
        if len(own) > len(shape):
            raise FlagtorchError(
                f"dims names {len(own)} axes of {variable!r}, whose shape is {shape}. Leave out "
                "the axes of chains and draws."
            )
        slots[variable] = [*own, *[None] * (len(shape) - len(own))]
    for name in [name for name in given if not any(name in own for own in slots.values())]:
        fits = [
            (variable, place)
            for variable, shape in shapes.items()
            for place, length in enumerate(shape)
            if length == len(given[name].labels) and slots[variable][place] is None
        ]
        if len(fits) != 1:
            raise FlagtorchError(
                f"coords labels {name!r}, and {len(fits)} unnamed axes have its length, "
                f"{len(given[name].labels)}. Say which it is with dims={{variable: [{name!r}]}}."
            )
        slots[fits[0][0]][fits[0][1]] = name
    axes = {variable: tuple(given.get(n or "") for n in own) for variable, own in slots.items()}
    for variable, own_axes in axes.items():
        for axis, length in zip(own_axes, shapes[variable], strict=True):
            if axis is not None:
                require_length(variable, axis, length)
    return axes


def collect(axes: Mapping[str, Axes]) -> dict[str, Any]:
    """Return the `coords` and `dims` that describe these axes.

    If an axis's name is already in use for other labels, the variable's name is appended to it.
    """
    coords: dict[str, list[str]] = {}
    dims: dict[str, list[str | None]] = {}

    def enter(variable: str, axis: Axis) -> str:
        name, labels = axis.name, list(axis.labels)
        while coords.setdefault(name, labels) != labels:
            name = f"{name}_{variable}"
        return name

    for variable, own in axes.items():
        if any(own):
            dims[variable] = [axis and enter(variable, axis) for axis in own]
    return {"coords": coords, "dims": dims}


def are_positions(labels: Sequence[str]) -> bool:
    """Whether these are the whole numbers from 0 or from 1, in any order."""
    return any(set(labels) == {str(i + base) for i in range(len(labels))} for base in (0, 1))


def quoted(label: str) -> str:
    """Put a label in double quotes, for an element's name in which it could be misread."""
    return '"{}"'.format(label.replace('"', '""'))


def element_names(
    variable: str, shape: tuple[int, ...], axes: Axes, unmistakable: bool = False
) -> list[str]:
    """Return the name of each of a variable's elements, such as a[north,0].

    If `unmistakable`, labels that look like positions are quoted too.

    >>> element_names("a", (2,), (Axis("site", ("north", "east, far")),))
    ['a[north]', 'a["east, far"]']
    """
    if not shape:
        return [variable]

    def parts(axis: Axis | None, length: int) -> list[str]:
        if axis is None:
            return [str(place) for place in range(length)]
        every = unmistakable and are_positions(axis.labels)
        return [quoted(t) if every or _NEEDS_QUOTES.search(t) else t for t in axis.labels]

    return [f"{variable}[{','.join(i)}]" for i in itertools.product(*map(parts, axes, shape))]
