"""Make a seed give the same draws on a GPU, whose threads otherwise add in any order."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.utils.deterministic
from torch import Tensor

from flagtorch.numerics import devices


@contextmanager
def deterministic(device: torch.device) -> Iterator[None]:
    """Use torch's deterministic kernels on a GPU, for the model's gradients too.

    If they are on already, nothing changes. An operation that has none gets torch's warning.
    """
    if device.type != "cuda" or torch.are_deterministic_algorithms_enabled():
        yield
        return
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    only_warns = torch.is_deterministic_algorithms_warn_only_enabled()
    options: Any = torch.utils.deterministic
    # Torch would also fill every new array, which is one more kernel for each.
    fills, options.fill_uninitialized_memory = options.fill_uninitialized_memory, False
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        with warnings.catch_warnings():
            # That warning concerns concurrent streams, and a stage uses only one.
            warnings.filterwarnings("ignore", ".*CUBLAS_WORKSPACE_CONFIG")
            yield
    finally:
        torch.use_deterministic_algorithms(False, warn_only=only_warns)
        options.fill_uninitialized_memory = fills


def label_sums(labels: Tensor, values: Tensor, count: int) -> Tensor:
    """Sum the values by label. A weighted `bincount` would, but has no deterministic kernel."""
    return values.new_zeros(count).index_add_(0, labels, values)


def median(values: Tensor, dim: int = 0, skip_nan: bool = False) -> Tensor:
    """Return the lower median along `dim`, deterministically.

    Torch's own also returns an index, which ties leave open, so it is refused on a GPU.
    """
    if devices.on_host(values.device):
        return (values.nanmedian if skip_nan else values.median)(dim).values
    return median_by_sorting(values, dim, skip_nan)


def median_by_sorting(values: Tensor, dim: int, skip_nan: bool) -> Tensor:
    count = (~values.isnan()).sum(dim, keepdim=True)  # NaNs are sorted last
    place = (count - 1).clamp(min=0) // 2
    if not skip_nan:
        place = place.where(count == values.shape[dim], values.shape[dim] - 1)
    return values.sort(dim).values.gather(dim, place).squeeze(dim)
