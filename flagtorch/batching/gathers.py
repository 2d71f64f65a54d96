"""Replace `x[..., index]` and its gradient with operations that are several times faster.

Advanced indexing has one kernel for every pattern of indices. The commonest pattern in a model, a
fixed vector of group numbers along one axis, has kernels of its own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from flagtorch.numerics import devices

aten = torch.ops.aten
MOST_PADDING = 8  # a table of each group's rows may have so many entries for each row


def as_gather(
    func: Any, args: tuple[Any, ...], varies: Callable[[Tensor], bool]
) -> Callable[[], Tensor] | None:
    """Return a faster way to make this call, or None if it does not have that pattern."""
    adds = func == aten.index_put.default and args[3:] == (True,)
    if not (adds or func == aten.index.Tensor) or not varies(args[2 if adds else 0]):
        return None
    source, given = args[0], [pair for pair in enumerate(args[1]) if pair[1] is not None]
    axis, index = given[0]
    plain = index.ndim == 1 and index.dtype == torch.long and index.device == source.device
    if len(given) > 1 or not plain or not len(index) or varies(index):
        return None
    index = index.where(index >= 0, index + source.shape[axis])
    shape = (*source.shape[:axis], len(index), *source.shape[axis + 1 :])
    if adds:
        return _sum_by_group(source, axis, index, args[2]) if args[2].shape == shape else None
    if devices.on_host(source.device) and axis == source.ndim - 1:
        # There index_select copies one element at a time.
        return partial(aten.gather.default, source, axis, index.expand(shape))
    return partial(aten.index_select.default, source, axis, index)


def _sum_by_group(source: Tensor, axis: int, index: Tensor, values: Tensor) -> Callable[[], Tensor]:
    """Return `index_add`, or on a GPU a gather of each group's rows and their sum.

    A GPU's repeatable `index_add` sorts the indices at every call.
    """
    sizes, rows = index.bincount(minlength=source.shape[axis]), len(index)
    longest = int(sizes.max())
    if devices.on_host(source.device) or len(sizes) * longest > MOST_PADDING * rows:
        return partial(aten.index_add.default, source, axis, index, values)
    steps = torch.arange(longest, device=index.device)
    places = ((sizes.cumsum(0) - sizes)[:, None] + steps).clamp(max=rows - 1)
    table = index.argsort(stable=True)[places].where(steps < sizes[:, None], rows).flatten()
    zeros = torch.zeros_like(values.narrow(axis, 0, 1))  # the row that pads a short group
    shape = (*source.shape[: axis + 1], longest, *source.shape[axis + 1 :])

    def summed() -> Tensor:
        return source + torch.cat([values, zeros], axis).index_select(axis, table).view(shape).sum(
            axis + 1
        )

    return summed
