"""Shorten the tails that are long beside a column's core, as in the log of a small share or scale.

A step that suits the core takes hundreds of trajectories to cross such a tail.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.transforms.base import Transform

FAR = 16  # core deviations, at which a normal's log density has fallen by 128
STEEP = 32  # a tail that has fallen by less there is shortened, and the more so the less it fell
STRONGEST, WEAKEST = 1.0, 1e-3
NORMAL_QUARTILES = 1.349
COLUMNS_A_BATCH = 64
QUIET_COLUMNS = 256  # in a row without a long tail, after which the rest are taken to have none


@dataclass(frozen=True, kw_only=True)
class Tails(Transform):
    """x = middle + scale sinh(a u) / a in some columns, with a rate a for each side."""

    columns: Tensor
    middle: Tensor
    scale: Tensor
    rates: Tensor  # [2, columns]: below the middle, and above it

    def _rate(self, offsets: Tensor) -> Tensor:
        return self.rates[0].where(offsets < 0, self.rates[1])

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        offsets = (x[:, self.columns] - self.middle) / self.scale
        sinh = (rate := self._rate(offsets)) * offsets
        slopes = self.scale * (1 + sinh.square()).sqrt()
        return x.index_copy(1, self.columns, sinh.asinh() / rate), -slopes.log().sum(1)

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        own = z.index_select(1, self.columns)
        rate = self._rate(own)
        up = (rate * own).exp()
        points = torch.addcmul(self.middle, self.scale / (2 * rate), up - 1 / up)
        slopes = self.scale / 2 * (up + 1 / up)
        return z.index_copy(1, self.columns, points), slopes.log().sum(1)


def fit_tails(log_density: Callable[[Tensor, Tensor], Tensor], points: Tensor) -> Tails | None:
    """Find the long tails, by moving each column far out on its own. Return None if there is none.

    The columns whose points stray furthest come first. `log_density` gets the moved rows, and the
    numbers of the points that they came from.
    """
    ordered = points.sort(0).values
    low, middle, high = (ordered[len(points) * k // 4] for k in (1, 2, 3))
    scale = ((high - low) / NORMAL_QUARTILES).clamp(min=linalg.TINY**0.5)
    strays = (torch.maximum(ordered[-1] - middle, middle - ordered[0]) / scale).nan_to_num(0.0)
    rates, quiet = middle.new_full((2, len(middle)), WEAKEST), 0
    for part in strays.argsort(descending=True, stable=True).split(COLUMNS_A_BATCH):
        index, heights = part % len(points), []
        for reach in (0, -FAR, FAR):
            moved = (middle + reach * scale)[part, None]
            heights.append(log_density(points[index].scatter(1, part[:, None], moved), index))
        found = STRONGEST * (1 - (heights[0] - torch.stack(heights[1:])) / STEEP)
        rates[:, part] = found = found.nan_to_num(0.0).clamp(WEAKEST, STRONGEST)
        quiet = 0 if (found > WEAKEST).any() else quiet + len(part)
        if quiet >= QUIET_COLUMNS:
            break
    if not len(columns := (rates > WEAKEST).any(0).nonzero()[:, 0]):
        return None
    return Tails(
        columns=columns, middle=middle[columns], scale=scale[columns], rates=rates[:, columns]
    )
