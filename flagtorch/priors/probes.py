"""Confirm that two fits to one reservoir are the same density, from their values at a few draws.

A stage records these values for its prior. `combine` fits the reservoir again, and compares. Where
the values could give away something of the holder's rows, a digest of the fitting code serves.
"""

import hashlib
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from torch import Tensor

from flagtorch.priors.interface import Candidate
from flagtorch.variables.draws import Draws
from flagtorch.version import __version__

PROBES, DECIMALS = 16, 3
SAME = 2 * 10.0**-DECIMALS  # a discrepancy that rounding explains
FITTED_BY = "fitted_by"  # among a report's settings
FITTING = ("priors", "densities", "transforms", "numerics", "variables")  # packages


def probe_points(draws: Draws) -> Tensor:
    """Return the evenly spaced draws at which fits are compared."""
    return draws.even_points(PROBES)


def probe_values(fit: Candidate, points: Tensor) -> list[float]:
    """Return the fit's log density at the points, less the greatest of those values."""
    values = fit.log_prob(points)
    return [round(value, DECIMALS) for value in (values - values.max()).tolist()]


def discrepancy(fit: Candidate, points: Tensor, recorded: Sequence[float]) -> float:
    """Return the standard deviation, over the points, of the log ratio of the two densities."""
    return float((fit.log_prob(points) - points.new_tensor(recorded)).std())


@cache
def fitting_code() -> str:
    """Return a short digest of the version, and of the source that fits priors."""
    root, digest = Path(__file__).parents[1], hashlib.sha256(__version__.encode())
    for path in sorted(path for package in FITTING for path in (root / package).glob("*.py")):
        digest.update(path.read_text("utf-8").encode())
    return digest.hexdigest()[:12]
