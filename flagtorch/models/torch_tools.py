"""What the models that run in torch have in common: casts, global settings and autograd."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from flagtorch.batching.gradients import by_chunks, differentiated
from flagtorch.models.data import map_tensors

_NEED_FLOATS = {"matmul", "__matmul__", "__rmatmul__", "mv", "mm", "dot", "einsum", "linear"}
_NEED_FLOATS |= {"mean", "std", "var"}


class CastTensors(TorchFunctionMode):
    """Casts the tensors that a model brought along, such as a float32 matrix in a closure."""

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__()
        self.dtype, self.device = dtype, device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")

        def cast(tensor: Tensor) -> Tensor:
            floating = tensor.is_floating_point() or name in _NEED_FLOATS
            return tensor.to(self.device, self.dtype if floating else tensor.dtype)

        writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        kept = int(writes or name == "__get__")
        rest, kwargs = map_tensors(cast, (args[kept:], kwargs or {}))
        return func(*args[:kept], *rest, **kwargs)


@contextmanager
def torch_settings(dtype: torch.dtype, validate: bool) -> Iterator[None]:
    before = torch.get_default_dtype(), torch.distributions.Distribution._validate_args
    try:
        with pyro.validation_enabled(validate):
            torch.set_default_dtype(dtype)
            yield
    finally:
        torch.set_default_dtype(before[0])
        torch.distributions.Distribution.set_default_validate_args(before[1])


def unwrap(fn: Any) -> Any:
    while isinstance(fn, torch.distributions.Independent):
        fn = fn.base_dist
    return fn


def autograd(
    evaluate: Callable[[Tensor], Tensor], position: Tensor, power: Tensor | float, chunk: int
) -> tuple[Tensor, Tensor]:
    """Compute `Model.gradient` by differentiating `evaluate`, `chunk` rows at a time."""
    return by_chunks(partial(differentiated, evaluate), position, power, chunk)


def flat(parts: Iterable[Tensor], dtype: torch.dtype) -> Tensor:
    return torch.cat([part.reshape(-1).to(dtype) for part in parts])


def unflat(rows: Any, shapes: Iterable[Sequence[int]]) -> list[Any]:
    """Invert `flat`, along the last axis of an array of any library."""
    parts, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        parts.append(rows[..., start:stop].reshape((*rows.shape[:-1], *shape)))
        start = stop
    return parts
