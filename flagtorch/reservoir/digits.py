"""Print numbers with enough digits to tell them apart."""

import math
from collections.abc import Sequence
from itertools import pairwise

LEAST_DIGITS, MOST_DIGITS = 5, 17  # the latter tell any two doubles apart


def number(value: float, step: float, least: int = LEAST_DIGITS) -> str:
    """Return `value` with at least `least` significant digits, and with two of `step`.

    >>> number(2451545.00031, step=0.0002), number(0.123456789, step=0.5)
    ('2451545.00031', '0.12346')
    """
    digits = least
    if 0 < step < math.inf and 0 < abs(value) < math.inf:
        wanted = math.floor(math.log10(abs(value))) - math.floor(math.log10(step)) + 2
        digits = min(max(least, wanted), MOST_DIGITS)
    return f"{value:#.{digits}g}".removesuffix(".")


def marginal(figures: Sequence[float]) -> list[str]:
    """Return a mean, a standard deviation and rising quantiles as text."""
    mean, deviation, *quantiles = figures
    gaps = [deviation, *(high - low for low, high in pairwise(quantiles))]
    step = min((gap for gap in gaps if gap > 0), default=0.0)
    return [number(mean, step), number(deviation, 0.0), *(number(q, step) for q in quantiles)]
