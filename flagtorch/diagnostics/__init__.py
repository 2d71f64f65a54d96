"""Convergence measures, and distances between samples."""

from flagtorch.diagnostics.convergence import (
    autocorrelation,
    effective_size,
    mpsrf,
    nested_rhat,
    rhat,
)
from flagtorch.diagnostics.distances import marginal_w1, sliced_w1, w2

__all__ = [
    "autocorrelation",
    "effective_size",
    "marginal_w1",
    "mpsrf",
    "nested_rhat",
    "rhat",
    "sliced_w1",
    "w2",
]
