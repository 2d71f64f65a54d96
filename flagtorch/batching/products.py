"""Matrix products in the forms at which a CPU is quick."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from flagtorch.numerics import devices

aten = torch.ops.aten
NARROW = 16  # columns; a processor makes a product with fewer several times faster as its transpose
LARGE = 2**15  # elements of a result, from which oneDNN repays its set-up


def thin_product(a: Tensor, b: Tensor) -> Callable[[], Tensor] | None:
    """Rewrite a batch of products with vectors. A CPU is quick only with a row on the left."""
    shape = len(a), a.shape[1], b.shape[2]
    if a.shape[2] == 1:
        return lambda: (a * b).contiguous()
    if shape[2] == 1 and shape[1] > 1:
        return lambda: aten._unsafe_view(torch.bmm(b.mT, a.mT), shape)
    if shape[1] == 1 and b.stride(0) == 0:
        return lambda: aten._unsafe_view(torch.mm(a[:, 0], b[0]), shape)
    return None


def product_into(out: Tensor, a: Tensor, b: Tensor) -> Callable[[], Any]:
    """Return a call that writes a product of matrices, or a batch of them, into `out`."""
    if not out.is_contiguous() and out.mT.is_contiguous():
        if _suits_onednn(out.mT, b.mT, a.mT):
            return product_into(out.mT, b.mT, a.mT)
        if out.ndim == 3:
            return partial(torch.bmm, b.mT, a.mT, out=out.mT)
    if _suits_onednn(out, a, b):
        matrix = (b if b.ndim == 2 else b[0]).mT
        return lambda: out.copy_(
            torch.ops.mkldnn._linear_pointwise(a, matrix, None, "none", [], "")
        )
    if out.ndim == 2:
        return partial(torch.mm, a, b, out=out)
    if devices.on_host(out.device) and out.shape[2] < NARROW <= min(a.shape[1:]):
        return lambda: out.mT.copy_(torch.bmm(b.mT, a.mT))
    return partial(torch.bmm, a, b, out=out)


def _suits_onednn(out: Tensor, a: Tensor, b: Tensor) -> bool:
    """Whether it is a large product with one matrix. MKL leaves AVX-512 unused on AMD's CPUs."""
    able = (
        torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512"
    )
    plain = out.is_cpu and out.dtype == torch.float32 and out.is_contiguous()
    large = min(b.shape[-2:]) >= 2 * NARROW and out.numel() >= LARGE
    return able and plain and large and (b.ndim == 2 or not b.stride(0))
