"""A set of synthetic rows, as one vector of the numbers that are learned."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.synthetic.columns import Column
from flagtorch.synthetic.likelihood import Template


class Learned(NamedTuple):
    """A column whose values are bounded(start + scale * u), for learned u."""

    column: Column
    start: Tensor  # [pages, ...]
    scale: Tensor  # 0 where an element is not learned


@dataclass(frozen=True, kw_only=True, eq=False)
class Rows:
    """The form of a weighted log likelihood, sum_m w_m log p(y_m | z_m, theta).

    Its `numbers` are each learned column's u, the log weights, and any shifts of the fillers.
    """

    template: Template
    learned: Sequence[Learned]
    fixed: Mapping[int, Tensor]  # [pages, ...]: indices and discrete outcomes, by their places
    used: Tensor  # [pages, terms]: a mask of the terms that count
    dtype: torch.dtype = torch.float64

    @property
    def pages(self) -> int:
        return len(self.used)

    @property
    def count(self) -> int:
        return int(self.used.sum())

    @cached_property
    def sizes(self) -> list[int]:
        each = [part.start.numel() for part in self.learned]
        return [*each, self.used.numel(), self.template.continuous]

    def first_numbers(self, weight: float) -> Tensor:
        numbers = self.template.fillers.new_zeros(sum(self.sizes))
        numbers.split(self.sizes)[-2].fill_(math.log(weight))
        return numbers

    def weights(self, numbers: Tensor) -> Tensor:
        """Return [..., pages, terms]."""
        return numbers.split(self.sizes, -1)[-2].unflatten(-1, self.used.shape).exp() * self.used

    def arrays(self, numbers: Tensor) -> dict[int, Tensor]:
        """Return the rows' values as [sets, pages, ...], given `numbers` as [sets, numbers]."""
        found = {
            place: values.expand(len(numbers), *values.shape)
            for place, values in self.fixed.items()
        }
        for (column, start, scale), u in zip(
            self.learned, numbers.split(self.sizes, 1), strict=False
        ):
            found[column.place] = column.bounded(start + scale * u.view(-1, *start.shape))
        return {p: v.to(self.dtype) if v.is_floating_point() else v for p, v in found.items()}

    def terms(self, theta: Tensor, numbers: Tensor) -> Tensor:
        """Return each row's log likelihood, as [draws, pages, terms].

        `numbers` is one vector, or a matrix with a row for each draw.
        """
        template, numbers = self.template, numbers.view(-1, numbers.shape[-1])
        shifts = numbers.split(self.sizes, 1)[-1]
        fillers = template.fillers + torch.nn.functional.pad(
            shifts, (0, len(template.fillers) - template.continuous)
        )
        position = template.positions(theta.to(self.dtype), fillers.to(self.dtype), self.pages)
        terms = template.likelihood.terms(position, self.arrays(numbers))
        return terms if self._all_used else terms.where(self.used, 0.0)

    @cached_property
    def _all_used(self) -> bool:
        return bool(self.used.all())

    def log_likelihood(self, theta: Tensor, numbers: Tensor) -> Tensor:
        terms, weights = self.terms(theta, numbers).flatten(1), self.weights(numbers).flatten(-2)
        weights = weights.to(terms.dtype)
        return (terms @ weights if weights.ndim == 1 else (terms * weights).sum(1)).double()

    def joined(
        self, numbers: Tensor, other: "Rows", others: Tensor, share: float
    ) -> tuple["Rows", Tensor]:
        """Return the rows and numbers that have the pages of both, with weights times `share`."""
        pairs = zip(self.learned, other.learned, strict=True)
        rows = replace(
            self,
            learned=[
                Learned(a.column, torch.cat([a.start, b.start]), torch.cat([a.scale, b.scale]))
                for a, b in pairs
            ],
            fixed={p: torch.cat([values, other.fixed[p]]) for p, values in self.fixed.items()},
            used=torch.cat([self.used, other.used]),
        )
        a, b = numbers.split(self.sizes), others.split(other.sizes)
        *values, weights = (torch.cat(pair) for pair in zip(a[:-1], b[:-1], strict=True))
        return rows, torch.cat([*values, weights + math.log(share), b[-1].lerp(a[-1], share)])
