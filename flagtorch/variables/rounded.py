"""Notice draws that were written with too few digits, and spread them over their intervals.

Left as they are, they would be a comb, and a narrow likelihood would pick single teeth.
"""

import math
import zlib
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.numerics import linalg, memory
from flagtorch.numerics.random import Random
from flagtorch.reservoir import Reservoir

LEAST_DRAWS, SCREENED_DRAWS = 100, 512
# A step is measured against the standard deviation of its column, given the other columns. Below
# the first figure it does no harm, and above the second the draws have lost their spread.
HARMLESS, TOO_COARSE = 0.05, 1.5
NEGLIGIBLE = 1e-3  # of the column's own standard deviation
# Significant digits by base: of text, and of bfloat16, float16 and float32.
DIGITS = {10: (6, 5, 4, 3, 2, 1), 2: (24, 11, 8)}
WHOLE = 0.1  # how near a whole number of steps each gap between values must lie
SINGLE, OF_SPREAD = (
    3e-7,
    0.01,
)  # the most that storage leaves: of a value, and of its column's spread
ENDS = {"positive": (0.0,), "unit_interval": (0.0, 1.0)}
GRID_POINTS = 4  # for each row, at most: a grid may leave out those of no weight
SWEEPS, FAR = 8, 7.0
ELEMENTWISE = ("real", "positive", "unit_interval", "bounded")
REMEDY = "Export the draws again with at least 6 significant digits."


def _whole(values: Tensor) -> Tensor:
    return ((values - values.round()).abs() < WHOLE).all(0)


def _ends_there(values: Tensor) -> Tensor:
    """Say whether columns have no digits after the point. A narrow one is only near a number."""
    room = torch.minimum(SINGLE * values.abs(), OF_SPREAD * values.std(0)).clamp(max=WHOLE)
    return ((values - values.round()).abs() <= room).all(0)


def _unit(values: Tensor, base: int) -> Tensor:
    """Return the place value of each leading digit."""
    logs = values.abs().clamp(min=linalg.TINY).log() / values.new_tensor(base).log()
    return base ** (logs + 1e-7).floor()


def _steps(some: Tensor, values: Tensor) -> Tensor:
    """Return the width of the interval that each value stands for, as `some` of the rows show it.

    A column may have a fixed step, as from a number of decimals, or a number of significant digits.
    """
    gaps = memory.sorted_rows(some.T)[0].diff().T
    least = gaps.where(gaps > 0, torch.inf).amin(0)
    steps = least.where(_whole(gaps / least) & least.isfinite(), 0.0).expand_as(values)
    for base, counts in DIGITS.items():
        leading, share = some / _unit(some, base), torch.zeros_like(least)
        for count in counts:
            share[_ends_there(leading * base ** (count - 1))] = base ** (1 - count)
        steps = torch.maximum(steps, share * _unit(values, base))
    return steps


def _screened(values: Tensor) -> Tensor:
    return values[:: max(1, len(values) // SCREENED_DRAWS)].flatten(1).double()


def _coarseness(values: Tensor) -> Tensor:
    """Return each element's mean step, in its standard deviations; 0 if it is constant."""
    some = _screened(values.reshape(len(values), -1))
    return (_steps(some, some).mean(0) / some.std(0)).nan_to_num(0.0, 0.0)


def _is_no_grid(reservoir: Reservoir) -> bool:
    """A weighted grid has each point once, and is exact."""
    count = len(reservoir)
    if reservoir.weights is None or len(reservoir.labels) > count.bit_length():
        return True
    rows = reservoir.matrix()
    points = math.prod(len(column.unique()) for column in rows.T)
    return len(rows.unique(dim=0)) < count or points > GRID_POINTS * count


def _on_end(values: Tensor, kind: str) -> Tensor:
    ends = ENDS.get(kind, ())
    return (values[..., None] == values.new_tensor(ends)).any(-1)


def notice_rounding(reservoir: Reservoir) -> None:
    """Whole numbers beside precise columns are taken for counts."""
    if len(reservoir) < LEAST_DRAWS:
        return
    coarse = {name: _coarseness(reservoir[name]) for name in reservoir}
    precise = any((own < NEGLIGIBLE / 100).all() for own in coarse.values())
    names = [
        name
        for name, own in coarse.items()
        if (own > HARMLESS).any() and not (precise and (reservoir[name] % 1 == 0).all())
    ]
    if names and _is_no_grid(reservoir):
        most = max(float(coarse[name].max()) for name in names)
        notice(
            f"The draws of {listing(names)} are rounded, in steps of up to {most:.2g} standard "
            f"deviations. An update spreads each over its interval, or refuses them. {REMEDY}"
        )


def unrounded(reservoir: Reservoir, kinds: Mapping[str, str]) -> tuple[Reservoir, bool]:
    """Spread the rounded draws of the variables in `kinds`, and say whether there were any.

    The result depends on the draws alone, so that `combine` finds the prior that a holder used.
    """
    names = sorted(name for name in reservoir if kinds.get(name) in ELEMENTWISE)
    suspect = len(reservoir) >= LEAST_DRAWS and any(
        (_coarseness(reservoir[n]) > NEGLIGIBLE).any() or _on_end(reservoir[n], kinds[n]).any()
        for n in names
    )
    if not (suspect and _is_no_grid(reservoir)):
        return reservoir, False
    parts = [reservoir[name].reshape(len(reservoir), -1).double() for name in names]
    owners = [name for name, part in zip(names, parts, strict=True) for _ in part.T]
    values = torch.cat(parts, 1)
    if len(values) < 2 * len(owners) or not (values.std(0) > 0).all():
        return reservoir, False  # a later check says what is wrong
    steps = _steps(_screened(values), values)
    ratios = steps.mean(0) * _precision(values, reservoir.weights)[1].diag().sqrt()
    if coarse := [owners[i] for i in (ratios > TOO_COARSE).nonzero()[:, 0].tolist()]:
        raise FlagtorchError(
            f"The draws of {listing(dict.fromkeys(coarse))} are rounded so coarsely that their "
            f"spread is lost. {REMEDY} If one is computed from the others, leave it out."
        )
    # However fine the step, a value that was rounded to the end of its support is impossible.
    ends = torch.cat([_on_end(p, kinds[n]) for n, p in zip(names, parts, strict=True)], 1)
    ended = (ends & (steps > SINGLE * values.std(0))).any(0)
    if not (columns := ((ratios > HARMLESS) | ended).nonzero()[:, 0].tolist()):
        return reservoir, False
    low, high = values - steps / 2, values + steps / 2
    for column in (column for column in columns if kinds[owners[column]] != "real"):
        # The support's ends are not known here, but they do not lie within the draws.
        least, most = values[:, column].aminmax()
        low[:, column].clamp_(min=least)
        high[:, column].clamp_(max=most)
    spread = _spread(values, low, high, columns, reservoir.weights).split(
        [p.shape[1] for p in parts], 1
    )
    draws = {n: own.reshape(reservoir[n].shape) for n, own in zip(names, spread, strict=True)}
    return replace(reservoir, draws={**reservoir.draws, **draws}, log_density=None), True


def _precision(values: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    mean, covariance = linalg.moments(values, weights)
    return mean, torch.cholesky_inverse(linalg.cholesky(covariance))


def _spread(
    values: Tensor, low: Tensor, high: Tensor, columns: list[int], weights: Tensor | None
) -> Tensor:
    """Draw the `columns` within their intervals from the normal that fits them, by stochastic EM.

    An even spread would widen the draws, and leave a step in the density at each interval's end.
    """
    seed = zlib.crc32(values[:LEAST_DRAWS, columns[0]].cpu().numpy().tobytes())
    rng, values = Random(seed, values.device), values.clone()
    for _ in range(SWEEPS):
        mean, precision = _precision(values, weights)
        for j in columns:
            scale = precision[j, j].rsqrt()
            centre = values[:, j] - (values @ precision[j] - mean @ precision[j]) * scale**2
            start, width = (low[:, j] - centre) / scale, (high[:, j] - low[:, j]) / scale
            share = _place_within(start, width, rng.uniform(len(values)))
            values[:, j] = low[:, j].lerp(high[:, j], share)
    return values


def _place_within(start: Tensor, width: Tensor, uniform: Tensor) -> Tensor:
    """Draw standard normals within intervals, and return how far along each one they lie."""
    middle = (start + width / 2).clamp(-FAR, FAR)
    a, b = (torch.special.ndtr(-middle.abs() + side * width / 2) for side in (-1, 1))
    share = (torch.special.ndtri(a.lerp(b, uniform)) + middle.abs()) / width + 0.5
    return share.where(middle < 0, 1 - share).nan_to_num(0.5).clamp(1e-6, 1 - 1e-6)
