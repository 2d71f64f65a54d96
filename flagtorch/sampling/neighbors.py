"""The anchor graph as chains read it, in O(Bk) memory."""

from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics.random import Random


@dataclass(frozen=True)
class Neighbors:
    """Anchor b's neighbours are `edges[starts[b] : starts[b] + degree[b]]`."""

    table: Tensor  # [B, k] nearest anchors; -1 marks a gap
    edges: Tensor
    starts: Tensor
    degree: Tensor
    symmetric: bool

    @classmethod
    def from_table(cls, table: Tensor, symmetric: bool) -> "Neighbors":
        """Each row of `table` holds distinct anchors, and -1 where it has too few."""
        size = len(table)
        source = torch.arange(size, device=table.device)[:, None].expand_as(table)
        found = table >= 0
        if symmetric:
            a, b = source[found], table[found].long()
            keys = torch.cat([a * size + b, b * size + a]).unique()
            edges, degree = keys % size, torch.bincount(keys // size, minlength=size)
        else:
            edges, degree = (table.flatten() if found.all() else table[found]), found.sum(1)
        edges = edges.int() if len(edges) else table.new_zeros(1)
        return cls(table.int(), edges, degree.cumsum(0) - degree, degree, symmetric)

    def sample(self, anchor: Tensor, rng: Random) -> Tensor:
        """A uniform neighbour. An anchor that has none proposes itself."""
        degree = self.degree[anchor]
        slot = self.starts[anchor] + (rng.uniform(len(anchor)) * degree).long()
        return torch.where(degree > 0, self.edges[slot.clamp(max=len(self.edges) - 1)], anchor)

    def probabilities(self, anchor: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """The chance that `sample` leads from `anchor` to `other`, and back."""
        forward = (self.table.index_select(0, anchor) == other.int()[:, None]).any(1)
        backward = (self.table.index_select(0, other) == anchor.int()[:, None]).any(1)
        if self.symmetric:
            forward = backward = forward | backward
        return (
            forward.double() / self.degree[anchor].clamp(min=1),
            backward.double() / self.degree[other].clamp(min=1),
        )
