"""Tell from their values that columns were centred or scaled by their own rows."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from flagtorch.models import data as holder_data

LEAST_ROWS = 8  # and distinct values, for a maximum
ROUNDING = 1e-9
MOST_AT_THE_END = 0.1  # of the rows; more are a share that is often whole, or were clipped


def rescaling_of(arrays: Iterable[np.ndarray], data: Any, centred: bool = False) -> str | None:
    """The summary by which some column was rescaled, or None.

    `data` are the model's arguments. With `centred`, a mean of zero has been allowed for.
    """
    for columns in _matrices(arrays):
        with np.errstate(all="ignore"):
            spread, white = columns.std(0), (columns - columns.mean(0)) / columns.std(0)
            # A designed grid has a mean of zero by symmetry.
            skewed = abs((white**3).mean(0)) > ROUNDING**0.5
            if not centred and (skewed & (abs(columns.mean(0) / spread) < ROUNDING)).any():
                return "mean"
        if (skewed & (_is_one(spread) | _is_one(columns.std(0, ddof=1)))).any():
            return "standard deviation"
        for column in columns.T[_is_one(abs(columns).max(0))]:
            if _is_scaled_to_one(column, data):
                return "maximum"
    return None


def _is_one(values: np.ndarray) -> np.ndarray:
    return abs(values - 1) < ROUNDING


def _matrices(arrays: Iterable[Any], kinds: str = "f") -> Iterator[np.ndarray]:
    """With the longest axis first. A square one is a covariance or a distance, and no table."""
    for array in map(np.squeeze, arrays):
        if array.dtype.kind in kinds and array.ndim and max(array.shape) >= LEAST_ROWS:
            rows = np.moveaxis(array, np.argmax(array.shape), 0)
            if rows.shape[1:] != rows.shape[:1]:
                yield rows.reshape(len(rows), -1).astype(float)


def _is_scaled_to_one(column: np.ndarray, data: Any) -> bool:
    """A grid, a sine or a decay may end at 1 by design, so those must be seen to come from data."""
    if len(np.unique(column)) < LEAST_ROWS or not np.isfinite(column).all():
        return False
    if not _follows_a_formula(column):
        return _is_one(abs(column)).sum() <= max(1, MOST_AT_THE_END * len(column))
    given = (np.asarray(leaf) for _, leaf in holder_data.leaves(holder_data.as_arrays(data)))
    for raw in (own for own in _matrices(given, "fiu") if len(own) == len(column)):
        with np.errstate(all="ignore"):
            for scaled in (raw / abs(raw).max(0), (raw - raw.min(0)) / np.ptp(raw, axis=0)):
                same = np.isclose(scaled, column[:, None]).all(0)
                if (same & ~np.isclose(scaled, raw).all(0)).any():
                    return True
    return False


def _follows_a_formula(column: np.ndarray) -> bool:
    """Whether its distinct values are evenly spaced, or each is linear in the three before it."""
    if np.ptp(np.diff(np.unique(column))) < ROUNDING:
        return True
    windows = np.lib.stride_tricks.sliding_window_view(column, 4)
    return bool(np.linalg.svd(windows, compute_uv=False)[-1] < ROUNDING)
