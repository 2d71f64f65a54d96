"""Embeddings that need no training. Each maps the anchors to [anchors, dim]."""

from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, require_count
from flagtorch.graph.knn import Anchors
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random


@dataclass(frozen=True)
class RandomProjection:
    """An embedding for `KnnGraph` that projects the standardised draws onto a random subspace.

    Args:
        dim: The dimension of the subspace.
        seed: Fixes the subspace. By default it follows torch's generator, which inside `update` is
            set by the stage's seed.
    """

    dim: int
    seed: int | None = None

    def __post_init__(self) -> None:
        require_count("dim", self.dim)

    def __call__(self, anchors: Tensor) -> Tensor:
        seed = int(torch.randint(2**31, (), device="cpu")) if self.seed is None else self.seed
        noise = Random(seed, anchors.device).normal(anchors.shape[1], self.dim)
        axes = torch.linalg.qr(noise).Q.to(anchors.dtype)
        return anchors @ (
            axes / anchors[:: len(anchors) // 20_000 + 1].std(0).clamp(min=1e-30)[:, None]
        )


@dataclass(frozen=True)
class PCA:
    """An embedding for `KnnGraph` that takes the principal components of the standardised draws.

    The components keep their own variances, so the leading ones count most in a distance.

    Args:
        dim: How many components to keep.
    """

    dim: int

    def __post_init__(self) -> None:
        require_count("dim", self.dim)

    def __call__(self, anchors: Tensor) -> Tensor:
        covariance = linalg.moments(anchors)[1]
        deviation = covariance.diag().sqrt().clamp(min=1e-30)[:, None]
        axes = torch.linalg.eigh(covariance / deviation / deviation.T).eigenvectors
        return anchors @ (axes.flip(1)[:, : self.dim] / deviation)


@dataclass(frozen=True)
class Predictions:
    """An embedding for `KnnGraph` in which draws are near if they predict the new rows alike.

    Each earlier draw is described by its log likelihoods of up to 64 of the holder's rows, and
    those are reduced to their principal components. Neighbours then predict alike, however far
    apart their parameters lie. It needs the holder's model, so it works only inside `update`.

    Args:
        dim: How many principal components to keep.
    """

    dim: int

    def __post_init__(self) -> None:
        require_count("dim", self.dim)

    def __call__(self, anchors: Tensor) -> Tensor:
        raise FlagtorchError("Predictions needs a holder's model. Pass it to update in a KnnGraph.")

    def embed_anchors(self, anchors: Anchors) -> Tensor:
        values = anchors.predictions() if anchors.predictions else self(anchors.points)
        if not (usable := values.isfinite().all(0)).any():
            raise FlagtorchError(
                "This model gives no finite likelihoods of single rows. Use another embedding."
            )
        return PCA(self.dim)(values[:, usable])
