"""Detect from their values that data columns were centred or scaled by their own statistics."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from flagtorch.models import data as holder_data

LEAST_ROWS = 8  # and distinct values, for a maximum
ROUNDING = 1e-9
MOST_AT_THE_END = 0.1  # the fraction of rows at 1; more suggest a proportion, or clipped values


def rescaling_of(arrays: Iterable[np.ndarray], data: Any, centred: bool = False) -> str | None:
    """Return the name of the statistic by which some column was rescaled, or None.

    `data` are the model's arguments. With `centred`, a mean of zero is expected and not reported.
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
    """Yield each long enough array as a matrix, with its longest axis first.

    A square one is skipped, as a covariance or distance matrix and not a table.
    """
    for array in map(np.squeeze, arrays):
        if array.dtype.kind in kinds and array.ndim and max(array.shape) >= LEAST_ROWS:
            rows = np.moveaxis(array, np.argmax(array.shape), 0)
            if rows.shape[1:] != rows.shape[:1]:
                yield rows.reshape(len(rows), -1).astype(float)


def _is_scaled_to_one(column: np.ndarray, data: Any) -> bool:
    """Whether a column whose greatest absolute value is 1 seems to have been scaled to that.

    A grid, a sine or a decay may reach 1 by design, so such a column counts only if it equals a
    rescaled column of `data`.
    """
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
