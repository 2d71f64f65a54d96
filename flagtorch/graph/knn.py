"""The anchor graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing, require_count
from flagtorch.graph.search import nearest
from flagtorch.numerics import linalg
from flagtorch.runtime import require_memory
from flagtorch.sampling.neighbors import Neighbors

INDEXES = ("auto", "exact", "ivf", "hnsw", "torch")


@dataclass(frozen=True)
class Anchors:
    """The anchors and what is known of them, as passed to an embedding's `embed_anchors` method."""

    points: Tensor  # [B, d], unconstrained
    block: Tensor  # related anchors lie in one block
    labels: Sequence[str]  # the variable of each column
    log_likelihood: Callable[[], Tensor] | None = None  # the holder's, at each anchor
    chains: Tensor | None = None
    predictions: Callable[[], Tensor] | None = None  # [B, rows]: the same, for some single rows


@dataclass(frozen=True)
class KnnGraph:
    """A graph that joins each earlier draw, or anchor, to its nearest neighbours.

    Passing one to `update` as `graph` makes the sampler propose moves along its edges. The graph
    affects how fast the chains mix, and not their target.

    Args:
        neighbors: How many neighbours each anchor is joined to.
        symmetric: Whether each edge also runs the other way.
        embedding: A function from the unconstrained anchors, `[anchors, parameters]`, to the points
            among which neighbours are sought, `[anchors, dim]`. `PCA`, `RandomProjection`,
            `Predictions` and `embeddings.Autoencoder` serve. By default the anchors themselves are
            searched, after whitening unless the kernel is an `OrdinaryKernel`.
        index: How neighbours are found. "exact" compares all pairs, and "torch" does so without
            FAISS. "ivf" and "hnsw" are approximate, and faster for many anchors. "auto" chooses by
            the number of anchors, their dimension and the device.
    """

    neighbors: int = 32
    symmetric: bool = False
    embedding: Callable[[Tensor], Any] | None = None
    index: str = "auto"

    def __post_init__(self) -> None:
        require_count("neighbors", self.neighbors)
        if self.index not in INDEXES:
            raise FlagtorchError(f"index must be one of {listing(INDEXES)}, not {self.index!r}.")
        if self.embedding is not None and not callable(self.embedding):
            raise FlagtorchError("embedding must be a function from [B, d] anchors to [B, m].")

    def build(self, anchors: Anchors, whiten: bool) -> Neighbors:
        """Build the graph. Without an embedding, `whiten` says whether to whiten the anchors."""
        points = anchors.points
        if self.embedding is not None:
            points = self._embed(anchors)
        elif whiten:
            mean, covariance = linalg.moments(points)
            points = linalg.whiten(points, mean, linalg.cholesky(covariance))
        return Neighbors.from_table(self.table(points), self.symmetric)

    def table(self, points: Tensor) -> Tensor:
        """Return each point's nearest others as [B, k], with -1 where the search found too few."""
        size = len(points)
        count = min(self.neighbors, size - 1)
        each = 96 if self.symmetric else 24
        require_memory(each * size * count, points.device, "Use fewer neighbors.")
        # FAISS works in float32, which would round away small differences far from the origin.
        centred = points - points.mean(0)
        if not centred.any():
            # The points are all equal, so any graph will do. A ring is connected.
            steps = torch.arange(1, count + 1, device=points.device)
            return ((torch.arange(size, device=points.device)[:, None] + steps) % size).int()
        scaled = (centred / centred.abs().max()).float().contiguous()
        found = nearest(scaled, count + 1, self.index)
        table, own = found[:, 1:].contiguous(), torch.arange(size, device=points.device)
        # Among copies a point need not come first, or at all; then the last is dropped instead.
        odd = (found[:, 0] != own).nonzero()[:, 0]
        rows = found[odd]
        passed = (rows == odd.int()[:, None]).cumsum(1, dtype=torch.int8) > 0
        table[odd] = torch.where(passed[:, :-1], rows[:, 1:], rows[:, :-1])
        return table

    def _embed(self, anchors: Anchors) -> Tensor:
        embedding: Any = self.embedding
        if hasattr(embedding, "embed_anchors"):
            embedded = embedding.embed_anchors(anchors)
        else:
            weights = (
                next(embedding.parameters(), None)
                if isinstance(embedding, torch.nn.Module)
                else None
            )
            embedded = embedding(
                anchors.points.to(anchors.points if weights is None else weights, copy=True)
            )
        embedded = torch.as_tensor(embedded).detach().to(anchors.points)
        if embedded.shape[:1] != anchors.points.shape[:1] or not embedded.isfinite().all():
            raise FlagtorchError(
                f"The embedding must return one row of finite numbers for each of the "
                f"{len(anchors.points):,} anchors; it gave shape {tuple(embedded.shape)}"
                f"{'' if embedded.isfinite().all() else ' with NaN or infinite values'}."
            )
        return embedded.reshape(len(embedded), -1)
