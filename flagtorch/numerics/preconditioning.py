"""A mass matrix from draws and their gradients: a diagonal, and a correction of low rank.

The linear map that brings the gradients closest to those of a standard normal has the geometric
mean of cov(x) and the inverse of cov(g) as its covariance. For a normal target that is free of
Monte Carlo noise (Seyboldt, Carlson and Carpenter, "Preconditioning Hamiltonian Monte Carlo by
Minimizing Fisher Divergence").
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.repeatable import median

MOST_RANK = 128  # directions that are taken from the draws, and as many from the gradients
ROWS_A_RANK = 4
RIDGE = 1e-6
LEAST_STRETCH = 1.3  # a direction that changes by a smaller factor is left alone


@dataclass(frozen=True)
class Preconditioner:
    mean: Tensor
    scale: Tensor
    basis: Tensor  # [columns, rank], orthonormal
    stretch: Tensor

    @classmethod
    def diagonal(cls, mean: Tensor, scale: Tensor) -> "Preconditioner":
        return cls(mean, scale, mean.new_zeros(len(mean), 0), mean[:0])

    @classmethod
    def fit(cls, points: Tensor, gradients: Tensor, low_rank: bool) -> "Preconditioner":
        """Both are [chains, draws, columns]. Chains that stray have little say in the diagonal."""
        ratios = (points.std(1) / gradients.std(1)).sqrt()
        scale = median(ratios.nan_to_num(torch.nan, torch.nan), skip_nan=True).nan_to_num(1.0)
        mean, scale = points.mean((0, 1)), scale.clamp(min=linalg.TINY**0.5)
        if not low_rank:
            return cls.diagonal(mean, scale)
        x, g = (points.flatten(0, 1) - mean) / scale, gradients.flatten(0, 1) * scale
        rank = min(MOST_RANK, len(x) // ROWS_A_RANK, x.shape[1])
        leading = [torch.svd_lowrank(rows, rank)[2] for rows in (x, g)]
        span = torch.linalg.qr(torch.cat(leading, 1)).Q
        of_x, of_g = (linalg.moments(rows @ span)[1] for rows in (x, g))
        ridge = RIDGE * linalg.eye_like(of_x)
        factor = linalg.cholesky(of_x + ridge)
        values, vectors = torch.linalg.eigh(factor.T @ (of_g + ridge) @ factor)
        vectors, stretch, _ = torch.linalg.svd(
            factor @ vectors * values.clamp(min=RIDGE**2) ** -0.25
        )
        kept = stretch.log().abs() > torch.log(stretch.new_tensor(LEAST_STRETCH))
        return cls(mean, scale, span @ vectors[:, kept], stretch[kept])

    def _stretched(self, rows: Tensor, factors: Tensor) -> Tensor:
        return torch.addmm(rows, rows @ self.basis * (factors - 1), self.basis.T)

    def forward(self, points: Tensor) -> Tensor:
        return self._stretched((points - self.mean) / self.scale, 1 / self.stretch)

    def inverse(self, white: Tensor) -> Tensor:
        return torch.addcmul(self.mean, self.scale, self._stretched(white, self.stretch))

    def pulled(self, gradients: Tensor) -> Tensor:
        """With respect to the white coordinates."""
        return self._stretched(gradients * self.scale, self.stretch)

    @cached_property
    def log_volume(self) -> Tensor:
        return self.scale.log().sum() + self.stretch.log().sum()
