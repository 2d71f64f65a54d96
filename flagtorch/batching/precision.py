"""Whether single precision may stand in for double."""

from collections.abc import Callable

import torch
from torch import Tensor

NOISE = 2e-3  # the largest standard deviation allowed of the rounding error in the log density
SHIFT = 0.02  # the largest error allowed at any one draw; a constant one would bias the evidence
ROWS = 64  # enough for a standard deviation of the change


def keeps_precision(
    single: Callable[[Tensor], Tensor], double: Callable[[Tensor], Tensor], position: Tensor
) -> bool:
    """Whether the two functions give nearly the same log density at some rows of `position`.

    Each returns the terms of a log density, as [draws, terms].
    """
    rows = position[:: max(1, len(position) // ROWS)][:ROWS]
    try:
        change = (single(rows) - double(rows)).sum(1)
    except torch.linalg.LinAlgError:
        return False
    return bool(change.std() < NOISE and change.abs().max() < SHIFT)
