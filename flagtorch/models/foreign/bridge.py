"""A function that runs outside torch, as one operator that vmap, autograd and a tape can see."""

import itertools
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Rows = Callable[[Tensor], Tensor]

_handles = itertools.count()
_known: "weakref.WeakValueDictionary[int, Outside]" = weakref.WeakValueDictionary()


class Outside:
    """Wraps a function that runs outside torch as a torch operator.

    `forward` maps a matrix to another, row by row. `backward` is its vector-Jacobian product: it
    gets each row followed by the gradient with respect to that row's result, and returns the
    gradient with respect to the row.
    """

    def __init__(self, forward: Rows, backward: Rows | None = None) -> None:
        self.forward, self.handle = forward, next(_handles)
        self.backward = Outside(backward) if backward else None
        _known[self.handle] = self

    def __call__(self, row: Tensor) -> Tensor:
        return torch.ops.flagtorch.outside(row, self.handle)


def _run(rows: Tensor, handle: int) -> Tensor:
    result = _known[handle].forward(rows.detach().reshape(-1, rows.shape[-1]))
    return result.to(rows).reshape(*rows.shape[:-1], result.shape[1])


def _over_rows(info: Any, axes: tuple[int, None], rows: Tensor, handle: int) -> tuple[Tensor, int]:
    return torch.ops.flagtorch.outside(rows.movedim(axes[0], 0), handle), 0


def _remember(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
    ctx.save_for_backward(inputs[0])
    ctx.outside = _known[inputs[1]]


def _gradient(ctx: Any, slope: Tensor) -> tuple[Tensor, None]:
    if ctx.outside.backward is None:
        raise RuntimeError("the model's own library gives no such gradient")
    return ctx.outside.backward(torch.cat([*ctx.saved_tensors, slope], -1)), None


# torch.library.custom_op would import the compiler at its first call, which takes seconds.
_library = torch.library.Library("flagtorch", "DEF")
_library.define("outside(Tensor rows, int handle) -> Tensor")
_library.impl("outside", _run, "CompositeExplicitAutograd")
torch.library.register_vmap("flagtorch::outside", _over_rows, lib=_library)
torch.library.register_autograd(
    "flagtorch::outside", _gradient, setup_context=_remember, lib=_library
)
