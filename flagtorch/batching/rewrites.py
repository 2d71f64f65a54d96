"""Calls that a tape records in another form, which is several times faster."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from flagtorch.batching.gathers import as_gather
from flagtorch.numerics import devices

aten = torch.ops.aten
LEAST_ELEMENTS = 4096  # for a few quick operations to beat one slow one
SHORT_AXIS = 16


def rewritten(
    func: Any, args: tuple[Any, ...], varies: Callable[[Tensor], bool]
) -> Callable[[], Tensor] | None:
    """Return a faster way to make this call, or None if there is none."""
    if func not in (aten.tanh.default, aten.bmm.default, aten.logsumexp.default):
        return as_gather(func, args, varies)
    if not (
        devices.on_host(args[0].device) and any(map(varies, args[: 1 + (func == aten.bmm.default)]))
    ):
        return None
    if func == aten.bmm.default:
        return _thin_product(*args)
    if not args[0].is_floating_point() or args[0].numel() < LEAST_ELEMENTS:
        return None
    if func == aten.logsumexp.default:
        return _short_log_sum(*args)
    return lambda: 2 * (2 * args[0]).sigmoid() - 1


def _short_log_sum(x: Tensor, axes: list[int], keep: bool = False) -> Callable[[], Tensor] | None:
    """Rewrite a log-sum-exp along a short last axis, as of classes, with that axis first."""
    if [axis % x.ndim for axis in axes] != [x.ndim - 1] or not 1 < x.shape[-1] <= SHORT_AXIS:
        return None
    shape = (*x.shape[:-1], *[1] * keep)
    return lambda: aten._unsafe_view(x.movedim(-1, 0).contiguous().logsumexp(0), shape)


def _thin_product(a: Tensor, b: Tensor) -> Callable[[], Tensor] | None:
    """Rewrite a batch of products with vectors. A CPU is quick only with a row on the left."""
    shape = len(a), a.shape[1], b.shape[2]
    if a.shape[2] == 1:
        return lambda: (a * b).contiguous()
    if shape[2] == 1 and shape[1] > 1:
        return lambda: aten._unsafe_view(torch.bmm(b.mT, a.mT), shape)
    if shape[1] == 1 and b.stride(0) == 0:
        return lambda: aten._unsafe_view(torch.mm(a[:, 0], b[0]), shape)
    return None
