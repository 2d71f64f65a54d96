"""Weighted points, with their effective size."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor


@dataclass(frozen=True)
class Sample:
    points: Tensor
    weights: Tensor  # summing to one
    effective: float  # the number of independent draws that these are worth

    @classmethod
    def even(cls, points: Tensor, effective: float) -> "Sample":
        return Sample(points, points.new_full((len(points),), 1 / len(points)), effective)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    def moved(self, points: Tensor) -> Self:
        return replace(self, points=points)
