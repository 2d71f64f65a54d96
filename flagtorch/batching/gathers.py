"""Replace `x[..., index]` and its gradient with operations that are several times faster.

Advanced indexing has one kernel for every pattern of indices. The commonest pattern in a model, a
fixed vector of group numbers along one axis, has kernels of its own.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten
Call = tuple[Any, tuple[Any, ...]]  # an operator and its arguments


def as_gather(func: Any, args: tuple[Any, ...], varies: Callable[[Tensor], bool]) -> Call:
    """Return an equivalent call, which is the given one unless it has that pattern."""
    adds = func == aten.index_put.default and args[3:] == (True,)
    if not (adds or func == aten.index.Tensor):
        return func, args
    source, given = args[0], [pair for pair in enumerate(args[1]) if pair[1] is not None]
    axis, index = given[0]
    plain = index.ndim == 1 and index.dtype == torch.long and index.device == source.device
    if len(given) > 1 or not plain or varies(index):
        return func, args
    index = index.where(index >= 0, index + source.shape[axis])
    shape = (*source.shape[:axis], len(index), *source.shape[axis + 1 :])
    if adds:
        fits = args[2].shape == shape
        return (aten.index_add.default, (source, axis, index, args[2])) if fits else (func, args)
    if source.is_cpu and axis == source.ndim - 1:  # there index_select copies one element at a time
        return aten.gather.default, (source, axis, index.expand(shape))
    return aten.index_select.default, (source, axis, index)
