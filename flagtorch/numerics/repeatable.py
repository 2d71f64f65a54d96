"""What it takes for a seed to give the same draws on a GPU, whose threads add in any order."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def deterministic(device: torch.device) -> Iterator[None]:
    """Torch's deterministic kernels, for the model's gradients too. A stricter setting stays.

    An operation of the model that has none gets torch's warning.
    """
    if device.type != "cuda" or torch.are_deterministic_algorithms_enabled():
        yield
        return
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    only_warns = torch.is_deterministic_algorithms_warn_only_enabled()
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        with warnings.catch_warnings():
            # That concerns several streams at once, and a stage has one.
            warnings.filterwarnings("ignore", ".*CUBLAS_WORKSPACE_CONFIG")
            yield
    finally:
        torch.use_deterministic_algorithms(False, warn_only=only_warns)


def label_sums(labels: Tensor, values: Tensor, count: int) -> Tensor:
    """A weighted `bincount`, which itself has no deterministic kernel."""
    return values.new_zeros(count).index_add_(0, labels, values)


def median(values: Tensor, dim: int = 0, skip_nan: bool = False) -> Tensor:
    """Torch's own also gives the place, which ties leave open, and so is refused on a GPU."""
    if values.is_cpu:
        return (values.nanmedian if skip_nan else values.median)(dim).values
    return median_by_sorting(values, dim, skip_nan)


def median_by_sorting(values: Tensor, dim: int, skip_nan: bool) -> Tensor:
    count = (~values.isnan()).sum(dim, keepdim=True)  # the others are sorted last
    place = (count - 1).clamp(min=0) // 2
    if not skip_nan:
        place = place.where(count == values.shape[dim], values.shape[dim] - 1)
    return values.sort(dim).values.gather(dim, place).squeeze(dim)
