"""A holder's data, checked and placed as the model's arguments."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing


def prepare(data: Any, device: torch.device, dtype: torch.dtype = torch.float64) -> dict[str, Any]:
    """Copy arrays to tensors on `device`. Integers stay integers, so that they can index."""
    if data is None:
        return {}
    if not hasattr(data, "items"):
        raise FlagtorchError(
            f"data must map the model's argument names to values, as in {{'X': X, 'y': y}}, not "
            f"be a {type(data).__name__}."
        )
    return {name: _place(name, value, device, dtype) for name, value in data.items()}


def _place(name: str, value: Any, device: torch.device, dtype: torch.dtype) -> Any:
    if isinstance(value, Mapping):
        return {key: _place(f"{name}.{key}", item, device, dtype) for key, item in value.items()}
    if isinstance(value, float | np.floating):
        _require_finite(name, torch.tensor(float(value), dtype=torch.float64))
        return float(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple) and not (isinstance(value, list) and _is_array(value)):
        items = [_place(f"{name}[{i}]", item, device, dtype) for i, item in enumerate(value)]
        return items if isinstance(value, list) else tuple(items)
    if not isinstance(value, Tensor):
        if not isinstance(value, list) and not hasattr(value, "__array__"):
            return value
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value
        array = np.asarray(array)
        try:
            whole = array.dtype.kind in "iu"
            kind = np.int64 if whole else bool if array.dtype.kind == "b" else float
            value = torch.from_numpy(array.astype(kind, order="C"))
        except (TypeError, ValueError):
            raise FlagtorchError(
                f"The data {name!r} hold text or missing values. Code categories as numbers, and "
                "drop or impute what is missing."
            ) from None
    if value.is_floating_point():
        _require_finite(name, value)
    return value.detach().to(device, dtype if value.is_floating_point() else None, copy=True)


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


def _require_finite(name: str, values: Tensor) -> None:
    bad = (~values.isfinite()).nonzero()
    if len(bad):
        where = f", first at index {bad[0].tolist()}" if values.ndim else ""
        raise FlagtorchError(
            f"The data {name!r} hold {len(bad):,} NaN or infinite value(s){where}. Drop or "
            "impute those rows."
        )


def check_arguments(model: Callable[..., Any], data: Mapping[str, Any]) -> None:
    signature = inspect.signature(getattr(model, "forward", model))
    try:
        signature.bind(**data)
    except TypeError as error:
        raise FlagtorchError(
            f"The data do not fit the model's arguments: {error}. The model takes "
            f"{listing(signature.parameters)}, and the data have {listing(data)}."
        ) from None


def argument_names(function: Callable[..., Any]) -> dict[str, bool] | None:
    """Each argument, with whether it is required; None if it takes any."""
    parameters = inspect.signature(getattr(function, "forward", function)).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return None
    return {name: p.default is p.empty for name, p in parameters.items()}


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """Nested lists, tuples and dicts, with `function` applied to every tensor in them."""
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
    """Every tensor in nested data."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from tensors(item)
