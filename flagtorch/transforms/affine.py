"""The affine transform that serves Hamiltonian Monte Carlo as its mass matrix."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.repeatable import median
from flagtorch.transforms.base import Pullback, Transform

MOST_RANK = 128  # directions that are taken from the draws, and as many from the gradients
ROWS_A_RANK = 4
RIDGE = 1e-6
LEAST_STRETCH = 1.3  # a direction that changes by a smaller factor is left alone
# A correction with so many elements is applied in single precision, if no direction changes by more
# than this factor. It then rounds by about a thousandth of a deviation at worst.
COSTLY, SINGLE_STRETCH = 100_000, 100.0


@dataclass(frozen=True)
class LowRank(Transform):
    """x = mean + A z, where A is a diagonal with a correction of low rank.

    The linear map that brings the gradients closest to those of a standard normal has the geometric
    mean of cov(x) and the inverse of cov(g) as its covariance. For a normal target that is free of
    Monte Carlo noise (Seyboldt, Carlson and Carpenter, "Preconditioning Hamiltonian Monte Carlo by
    Minimizing Fisher Divergence").
    """

    mean: Tensor
    scale: Tensor
    basis: Tensor  # [columns, rank], orthonormal
    stretch: Tensor

    @classmethod
    def diagonal(cls, mean: Tensor, scale: Tensor) -> "LowRank":
        return cls(mean, scale, mean.new_zeros(len(mean), 0), mean[:0])

    @classmethod
    def fit(cls, points: Tensor, gradients: Tensor, low_rank: bool) -> "LowRank":
        """Fit it to [chains, draws, columns]. Chains that stray have little say in the diagonal."""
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

    def __call__(self, x: Tensor) -> Tensor:
        rows = (x - self.mean) / self.scale
        return torch.addmm(rows, rows @ self.basis * (1 / self.stretch - 1), self.basis.T)

    def inv(self, z: Tensor) -> Tensor:
        return torch.addcmul(self.mean, self.scale, self._stretched(z))

    def pullback(self, gradient: Tensor) -> Tensor:
        """Take a gradient in x to one in z."""
        return self._stretched(gradient * self.scale)

    def _stretched(self, rows: Tensor) -> Tensor:
        if not len(self.stretch):
            return rows
        return rows + reduce(torch.mm, self._correction, rows.to(self._correction[0].dtype))

    @cached_property
    def _correction(self) -> tuple[Tensor, ...]:
        """Return the correction's two factors, or their product if that is less work to apply."""
        left, right = self.basis * (self.stretch - 1), self.basis.T
        factors = (left @ right,) if 2 * len(self.stretch) > len(self.mean) else (left, right)
        costly = left.numel() > COSTLY and torch.get_float32_matmul_precision() == "highest"
        if costly and self.stretch.log().abs().max() < math.log(SINGLE_STRETCH):
            return tuple(factor.float() for factor in factors)
        return factors

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self(x), -self.log_det.expand(len(x))

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self.inv(z), self.log_det.expand(len(z))

    def inverse_with_pullback(self, z: Tensor) -> tuple[Tensor, Tensor, Pullback]:
        return *self.inverse(z), self.pullback

    @cached_property
    def log_det(self) -> Tensor:
        return self.scale.log().sum() + self.stretch.log().sum()
