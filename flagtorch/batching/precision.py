"""Whether single precision may stand in for double."""

from collections.abc import Callable

import torch
from torch import Tensor

NOISE = 2e-3  # by which it may move the log density between draws
SHIFT = 0.02  # and at any one, which would bias the evidence
ROWS = 64  # enough for a standard deviation of the change


def keeps_precision(
    single: Callable[[Tensor], Tensor], double: Callable[[Tensor], Tensor], position: Tensor
) -> bool:
    """Both give terms of a log density, a row a draw. They are compared at some of `position`."""
    rows = position[:: max(1, len(position) // ROWS)][:ROWS]
    try:
        change = (single(rows) - double(rows)).sum(1)
    except torch.linalg.LinAlgError:
        return False
    return bool(change.std() < NOISE and change.abs().max() < SHIFT)
