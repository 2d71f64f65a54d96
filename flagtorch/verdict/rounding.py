"""Detect chains that are stuck where a log likelihood's terms cancel, leaving rounding error.

There the likelihood jumps at random over steps too small to change any smooth function. Its upward
jumps trap the chains, however low the prior density is.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.priors.walls import Walls

LogLikelihood = Callable[[Tensor], Tensor]

OUTERMOST, ORDINARY = 6, 2  # how many extreme draws, and how many typical ones, are tested
STEP = 1e-4  # of each column's spread
FOURTH_DIFFERENCE = (1.0, -4.0, 6.0, -4.0, 1.0)
WINDOWS = 5  # their median ignores a true jump in one or two
NOISY = 0.25  # the standard deviation from which the log likelihood counts as noisy
WAY_POINTS = 32  # on the line from a sound point to a noisy one


class Rounding(NamedTuple):
    column: int  # in which the noisy draws lie furthest out
    wall: Walls | None  # a truncation that excludes them; None if no sound point was found


def _noise(log_likelihood: LogLikelihood, rows: Tensor, spread: Tensor) -> Tensor:
    """Estimate the standard deviation of the log likelihood's noise near each row.

    It uses fourth differences over tiny steps. `spread` has the continuous columns' scales.
    """
    weights, direction = rows.new_tensor(FOURTH_DIFFERENCE), rows.new_zeros(rows.shape[1])
    direction[: len(spread)] = STEP * spread * Random(0, rows.device).normal(len(spread)).sign()
    steps = torch.arange(WINDOWS * len(weights), device=rows.device)[:, None] * direction
    values = log_likelihood((rows[:, None] + steps).flatten(0, 1)).view(len(rows), WINDOWS, -1)
    return median((values @ weights / weights.norm()).abs().nan_to_num(0.0, 0.0), 1)


def held_by_rounding(
    log_likelihood: LogLikelihood, draws: Tensor, continuous: int, others: Callable[[], Tensor]
) -> Rounding | None:
    """Test some draws for a noisy log likelihood, and find a truncation that excludes the noise.

    Return None if none is noisy. `others` gives draws of the prior, for when even typical draws of
    the posterior are noisy.
    """
    values = draws[:, :continuous]
    some = values[:: max(1, len(values) // 256)]
    centre = median(some)
    spread = median((some - centre).abs()) + STEP * some.std(0)
    distance = ((values - centre).abs_() / spread).nan_to_num_(0.0, 0.0).amax(1)
    outermost = distance.topk(min(OUTERMOST, len(draws))).indices
    rows = torch.cat([draws[outermost], draws[:: max(1, len(draws) // ORDINARY)][:ORDINARY]])
    noise = _noise(log_likelihood, rows, spread)
    if not noise.max() > NOISY:
        return None
    worst, ordinary = rows[noise.argmax()], len(outermost)
    if noise[ordinary:].max() > NOISY:
        rows = others()
        centre = median(rows[:, :continuous])
        spread = median((rows[:, :continuous] - centre).abs())
    sound = torch.cat([centre, worst[continuous:]])
    column = int(((worst - sound)[:continuous] / spread).nan_to_num(0.0, 0.0, 0.0).abs().argmax())
    way = torch.linspace(0, 1, WAY_POINTS, dtype=rows.dtype, device=rows.device)[:, None]
    way = sound + way * (worst - sound)
    quiet = int((_noise(log_likelihood, way, spread) < NOISY / 10).cumprod(0).sum())
    if quiet < 2:
        return Rounding(column, None)
    normal = rows.new_zeros(continuous, 1)
    normal[column] = (worst - sound)[column].sign() / spread[column]
    return Rounding(column, Walls(normal, way[quiet - 1, :continuous] @ normal))
