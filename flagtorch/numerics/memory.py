"""Allocate and order arrays of millions of rows, where the memory system sets the pace."""

import math

import numpy as np
import torch
from torch import Tensor

from flagtorch.numerics import devices

HUGE_BYTES = 2**24  # from here on, page faults take a noticeable part of filling an array
_NUMPY_TYPES = {torch.float64: np.float64, torch.float32: np.float32, torch.int64: np.int64}


def empty(like: Tensor, *shape: int) -> Tensor:
    """Return `like.new_empty(shape)`, through NumPy if it is large.

    NumPy asks for huge pages, which avoids most page faults.
    """
    large = math.prod(shape) * like.element_size() >= HUGE_BYTES
    if large and devices.on_host(like.device) and like.dtype in _NUMPY_TYPES:
        return torch.from_numpy(np.empty(shape, _NUMPY_TYPES[like.dtype]))
    return like.new_empty(shape)


def keep_heap_warm() -> None:
    """Have the allocator reuse temporaries instead of faulting each one in afresh.

    glibc hands a freed block back to the system unless it has seen a larger one freed, up to
    32 MB. This block is never touched, so it costs nothing, and no setting is changed.
    """
    np.empty(31 * 2**20, np.uint8)


def stable_order(labels: Tensor) -> Tensor:
    """Return the stable argsort of int64 labels in [0, 2^62 / len(labels)).

    With the position in its low bits a label needs only a plain sort, which NumPy vectorises.
    """
    if not devices.on_host(labels.device):
        return labels.argsort(stable=True)
    bits = max(len(labels) - 1, 1).bit_length()
    keys = (labels << bits).bitwise_or_(torch.arange(len(labels), device=labels.device))
    keys.numpy().sort()
    return keys.bitwise_and_((1 << bits) - 1)


def members_of(labels: Tensor, groups: int) -> tuple[Tensor, ...]:
    """Return the ascending indices of each group's members."""
    if groups == 1:
        return (torch.arange(len(labels), device=labels.device),)
    return stable_order(labels).split(torch.bincount(labels, minlength=groups).tolist())


def sorted_copy(values: Tensor) -> Tensor:
    """Return a vector in ascending order. On a CPU, NumPy sorts ten times as fast as torch."""
    if not devices.on_host(values.device):
        return values.sort().values
    return torch.from_numpy(np.sort(values.numpy()))


def sorted_rows(values: Tensor) -> tuple[Tensor, Tensor]:
    """Sort each row, and return the values and their original indices. Ties are in any order."""
    values = values.contiguous()
    on_host = devices.on_host(values.device)
    order = torch.from_numpy(values.detach().numpy().argsort()) if on_host else values.argsort()
    return values.gather(1, order), order
