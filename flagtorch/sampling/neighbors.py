"""The graph of each anchor's k nearest neighbours, in O(Bk) memory, and proposals along it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics import memory
from flagtorch.numerics.random import Random
from flagtorch.sampling.mixture import KernelMixture


@dataclass(frozen=True)
class Neighbors:
    """A graph in which anchor b's neighbours are `edges[starts[b] : starts[b] + degree[b]]`."""

    table: Tensor  # [B, k] nearest anchors; -1 marks a gap
    edges: Tensor
    starts: Tensor
    degree: Tensor
    symmetric: bool

    @classmethod
    def from_table(cls, table: Tensor, symmetric: bool) -> "Neighbors":
        """Build the graph from rows of distinct neighbours, padded with -1 where they are few."""
        (size, width), table = table.shape, table.int()
        rows = torch.arange(size, device=table.device)
        if symmetric:
            found = table >= 0
            a, b = rows[:, None].expand_as(table)[found], table[found].long()
            keys = memory.sorted_copy(torch.cat([a * size + b, b * size + a])).unique_consecutive()
            edges, degree = (keys % size).int(), torch.bincount(keys // size, minlength=size)
            starts = degree.cumsum(0) - degree
        else:
            # The table serves as the list of edges, once its gaps are at the ends of their rows.
            gaps = (table.amin(1) < 0).nonzero()[:, 0] if width else rows[:0]
            if len(gaps):
                table = table.index_copy(0, gaps, table[gaps].sort(descending=True).values)
            edges, starts, degree = table.flatten(), rows * width, torch.full_like(rows, width)
            degree[gaps] = (table[gaps] >= 0).sum(1)
        return cls(
            table=table,
            edges=edges if len(edges) else table.new_zeros(1),
            starts=starts,
            degree=degree,
            symmetric=symmetric,
        )

    def sample(self, anchor: Tensor, rng: Random) -> Tensor:
        """Draw a neighbour of each anchor uniformly. An anchor that has none proposes itself."""
        degree = self.degree[anchor]
        slot = self.starts[anchor] + (rng.uniform(len(anchor)) * degree).long()
        return torch.where(degree > 0, self.edges[slot.clamp(max=len(self.edges) - 1)], anchor)

    def probabilities(self, anchor: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """Return the probabilities that `sample` leads from `anchor` to `other`, and back."""
        forward = (self.table.index_select(0, anchor) == other.int()[:, None]).any(1)
        backward = (self.table.index_select(0, other) == anchor.int()[:, None]).any(1)
        if self.symmetric:
            forward = backward = forward | backward
        return (
            forward.double() / self.degree[anchor].clamp(min=1),
            backward.double() / self.degree[other].clamp(min=1),
        )


@dataclass(frozen=True)
class AnchorProposal:
    """Proposes a new anchor b', either by its weight or among the neighbours of the current b.

    Its probability is q(b, b') = refresh * w_b' + (1 - refresh) * [b' neighbours b] / degree(b).
    """

    neighbors: Neighbors | None = None
    refresh: float = 1.0

    def draw(self, anchor: Tensor, prior: KernelMixture, rng: Random) -> tuple[Tensor, Tensor]:
        """Return a new anchor b', and the log Hastings ratio log q(b', b) - log q(b, b')."""
        other = prior.alias.sample(len(anchor), rng)
        if self.neighbors is None:
            return other, prior.log_weights[anchor] - prior.log_weights[other]
        refreshed = rng.uniform(len(anchor)) < self.refresh
        other = torch.where(refreshed, other, self.neighbors.sample(anchor, rng))
        forward, backward = self.neighbors.probabilities(anchor, other)
        forward = torch.lerp(forward, prior.log_weights[other].exp(), self.refresh)
        backward = torch.lerp(backward, prior.log_weights[anchor].exp(), self.refresh)
        return other, (backward / forward).log()
