"""Check a prior against the real draws, through the values of the new likelihood.

The likelihood is the one function of the parameters that this update depends on. A prior that has
lost a constraint can have every marginal right, and still give it quite other values.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# Times the standard error of a Kolmogorov-Smirnov distance; chance exceeds it once in 10,000.
CHANCE = 2.2
LEAST_GAP = 0.15  # a smaller distance does no harm that the other checks miss


class Fidelity(NamedTuple):
    gap: float
    passed: bool


def fidelity(real: Tensor, fitted: Tensor, effective: float) -> Fidelity:
    """From log likelihoods at real draws, which are worth `effective`, and at the prior's."""
    both = torch.cat([real, fitted])
    a, b = (torch.searchsorted(v.sort().values, both, right=True) / len(v) for v in (real, fitted))
    gap = float((a - b).abs().max())
    chance = CHANCE * (1 / min(effective, len(real)) + 1 / len(fitted)) ** 0.5
    return Fidelity(gap, gap <= max(LEAST_GAP, chance))
