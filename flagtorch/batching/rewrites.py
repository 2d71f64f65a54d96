"""Calls that a tape records in another form, which is several times faster."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from flagtorch.batching.gathers import as_gather
from flagtorch.batching.products import thin_product
from flagtorch.numerics import devices

aten = torch.ops.aten
LEAST_ELEMENTS = 4096  # for a few quick operations to beat one slow one
SHORT_AXIS = 16


def rewritten(
    func: Any, args: tuple[Any, ...], varies: Callable[[Tensor], bool]
) -> Callable[[], Tensor] | None:
    """Return a faster way to make this call, or None if there is none."""
    if func not in (aten.tanh.default, aten.exp.default, aten.bmm.default, aten.logsumexp.default):
        return as_gather(func, args, varies)
    if not (
        devices.on_host(args[0].device) and any(map(varies, args[: 1 + (func == aten.bmm.default)]))
    ):
        return None
    if func == aten.bmm.default:
        return thin_product(*args)
    if not args[0].is_floating_point() or args[0].numel() < LEAST_ELEMENTS:
        return None
    if func == aten.logsumexp.default:
        return _short_log_sum(*args)
    if func == aten.exp.default:
        return lambda: (args[0] * math.log2(math.e)).exp2()
    return lambda: 2 * (2 * args[0]).sigmoid() - 1


def _short_log_sum(x: Tensor, axes: list[int], keep: bool = False) -> Callable[[], Tensor] | None:
    """Rewrite a log-sum-exp along a short last axis, as of classes, with that axis first."""
    if [axis % x.ndim for axis in axes] != [x.ndim - 1] or not 1 < x.shape[-1] <= SHORT_AXIS:
        return None

    def log_sum() -> Tensor:
        top = (moved := x.movedim(-1, 0).contiguous()).amax(0).nan_to_num(0.0, 0.0, 0.0)
        total = (moved - top).exp().sum(0).log() + top
        return aten._unsafe_view(total, (*x.shape[:-1], *[1] * keep))

    return log_sum
