"""A holder's data, checked and placed as the model's arguments."""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing


class Kept(IntEnum):
    """What reaches the model as the user gave it, and not as a tensor."""

    NOTHING = 0
    TABLES = 1
    ARRAYS = 2  # and tables


def by_name(model: Callable[..., Any], data: Any) -> Any:
    """Return the data keyed by the model's argument names.

    A tuple or a list holds positional arguments. A lone array is the only argument, and so is a
    table, unless its columns can serve as the arguments.
    """
    if data is None or isinstance(data, Mapping):
        return data
    signature = _signature(model)
    if hasattr(data, "columns") and not signature.parameters.keys().isdisjoint(data.columns):
        return data
    if hasattr(data, "columns") and argument_names(model) is None:
        return data
    try:
        return dict(signature.bind(*(data if isinstance(data, tuple | list) else [data])).arguments)
    except TypeError as error:
        raise FlagtorchError(
            f"The data do not fit the model's arguments, {listing(signature.parameters)}: {error}. "
            "Give them by name, as in {'X': X, 'y': y}, or as a tuple."
        ) from None


def prepare(data: Any, device: torch.device, kept: Kept = Kept.NOTHING) -> dict[str, Any]:
    """Copy arrays to float64 tensors on `device`. Integers stay so, since they may index."""
    if data is None:
        return {}
    if not hasattr(data, "items"):
        raise FlagtorchError(
            f"data must map the model's argument names to values, as in {{'X': X, 'y': y}}, not "
            f"be a {type(data).__name__}."
        )
    return {name: _place(value, device, kept) for name, value in data.items()}


def as_arrays(data: Any, kept: Kept = Kept.TABLES) -> dict[str, Any]:
    """Prepare the data as `prepare` does, but as NumPy arrays."""
    return map_tensors(Tensor.numpy, prepare(data, torch.device("cpu"), kept))


def ways_to_keep(data: Any) -> list[Kept]:
    """Return the levels of `Kept` that make a difference for these data, with tensors first."""
    found = {_kind(leaf) for _, leaf in leaves(data)}
    return [kept for kept in Kept if kept in found or kept is Kept.NOTHING]


def _kind(value: Any) -> Kept:
    if isinstance(value, Tensor | np.generic) or not hasattr(value, "__array__"):
        return Kept.NOTHING
    return Kept.TABLES if hasattr(value, "columns") else Kept.ARRAYS


def _place(value: Any, device: torch.device, kept: Kept) -> Any:
    if isinstance(value, Mapping):
        return {key: _place(item, device, kept) for key, item in value.items()}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple) and not (isinstance(value, list) and _is_array(value)):
        items = [_place(item, device, kept) for item in value]
        return getattr(value, "_make", list if isinstance(value, list) else tuple)(items)
    if Kept.NOTHING < _kind(value) <= kept:
        return copy.deepcopy(value)
    if not isinstance(value, Tensor):
        if not isinstance(value, list) and not hasattr(value, "__array__"):
            return value
        if (array := _numbers(value)) is None:
            return copy.deepcopy(value)
        value = torch.from_numpy(array)
    return value.detach().to(
        device, torch.float64 if value.is_floating_point() else None, copy=True
    )


def _numbers(value: Any) -> np.ndarray | None:
    """Convert to a numeric array with NaN for missing values. Return None for text."""
    array = np.asarray(
        np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value
    )
    kind = np.int64 if array.dtype.kind in "iu" else bool if array.dtype.kind == "b" else float
    try:
        return array.astype(kind, order="C")
    except (TypeError, ValueError):
        return None


def leaves(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield every array or number in nested data, with its path."""
    if isinstance(value, Mapping) or (not name and hasattr(value, "items")):
        for key, item in value.items():
            yield from leaves(item, f"{name}.{key}" if name else str(key))
    elif isinstance(value, list | tuple):
        for index, item in enumerate(value):
            yield from leaves(item, f"{name}[{index}]")
    else:
        yield name, value


def not_finite(data: Mapping[str, Any]) -> FlagtorchError | None:
    """Return an error that describes the first NaN or infinite value, or None if there is none.

    The caller raises it if the model turns out not to allow for such values.
    """
    for name, leaf in leaves(data):
        if hasattr(leaf, "select_dtypes"):
            leaf = leaf.select_dtypes("number")
        if isinstance(leaf, float) or _kind(leaf):
            leaf = torch.as_tensor(0 if (array := _numbers(leaf)) is None else array)
        if isinstance(leaf, Tensor) and len(bad := (~leaf.isfinite()).nonzero()):
            where = f", first at index {bad[0].tolist()}" if leaf.ndim else ""
            return FlagtorchError(
                f"The data {name!r} hold {len(bad):,} NaN or infinite value(s){where}. Drop or "
                "impute those rows, or mask them in the model."
            )
    return None


def text_hint(data: Mapping[str, Any]) -> str:
    """Return a hint for an error message, naming any data that could not be made tensors."""
    names = [name for name, leaf in leaves(data) if _kind(leaf)]
    return (
        f" The data {listing(names)} hold text or missing values. Code categories as numbers, and "
        "drop or impute what is missing."
    ) * bool(names)


def in_precision(data: Mapping[str, Any], dtype: torch.dtype) -> dict[str, Any]:
    return map_tensors(lambda t: t.to(dtype) if t.is_floating_point() else t, dict(data))


def _is_array(items: list[Any]) -> bool:
    """Whether a list is a rectangle of numbers, rather than a list of arrays or of text."""
    if any(hasattr(item, "__array__") and np.ndim(item) for item in items[:1]):
        return False
    try:
        return np.asarray(items).dtype.kind in "biufO" and not isinstance(items[0], Mapping)
    except (ValueError, IndexError):
        return not items


def _signature(model: Callable[..., Any]) -> inspect.Signature:
    return inspect.signature(getattr(model, "forward", model))


def as_call(model: Callable[..., Any], data: Mapping[str, Any]) -> tuple[tuple, dict[str, Any]]:
    """Split the data into positional and keyword arguments. `*args` takes the data of its name."""
    args: list[Any] = []
    kwargs, parameters = dict(data), list(_signature(model).parameters.values())
    unnamed = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL)]
    given = [parameters.index(p) for p in unnamed if p.name in data]
    for p in parameters[: max(given, default=-1) + 1]:
        if p.name not in data and p.default is p.empty:
            break
        value = kwargs.pop(p.name, p.default)
        args += value if p.kind is p.VAR_POSITIONAL else [value]
    return tuple(args), kwargs


def run(model: Callable[..., Any], data: Mapping[str, Any]) -> Any:
    args, kwargs = as_call(model, data)
    return model(*args, **kwargs)


def check_arguments(model: Callable[..., Any], data: Mapping[str, Any]) -> None:
    signature = _signature(model)
    try:
        args, kwargs = as_call(model, data)
        signature.bind(*args, **kwargs)
    except TypeError as error:
        raise FlagtorchError(
            f"The data do not fit the model's arguments: {error}. The model takes "
            f"{listing(signature.parameters)}, and the data have {listing(data)}."
        ) from None


def argument_names(function: Callable[..., Any]) -> dict[str, bool] | None:
    """Map each argument to whether it is required. Return None if the function has `**kwargs`."""
    parameters = _signature(function).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return None
    return {name: p.default is p.empty for name, p in parameters.items()}


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """Apply `function` to every tensor in nested lists, tuples and dicts."""
    if isinstance(value, Tensor):
        return function(value)
    if type(value) is dict:
        return {key: map_tensors(function, item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map_tensors(function, item) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map_tensors(function, item) for item in value)
    return value


def tensors(value: Any) -> Iterator[Tensor]:
    """Yield every tensor in nested data."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from tensors(item)
