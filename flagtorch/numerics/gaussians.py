"""A mixture of a few Gaussians."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random, locate

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class Gaussians:
    weights: Tensor  # [K], summing to one
    means: Tensor  # [K, d]
    covariances: Tensor  # [K, d, d]

    @classmethod
    def single(cls, points: Tensor, weights: Tensor | None = None) -> "Gaussians":
        mean, covariance = linalg.moments(points, weights)
        return cls(points.new_ones(1), mean[None], covariance[None])

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def factors(self) -> Tensor:
        return linalg.cholesky(self.covariances)

    @cached_property
    def inverse_factors(self) -> Tensor:
        return linalg.invert_lower(self.factors)

    @cached_property
    def least_variance(self) -> float:
        """The smallest variance of any component in any direction."""
        return float(torch.linalg.eigvalsh(self.covariances).min())

    @cached_property
    def log_heights(self) -> Tensor:
        """Each component's weighted log density at its own mean."""
        dim = self.means.shape[1]
        return self.weights.log() - linalg.log_diagonal(self.factors) - dim * LOG_SQRT_2PI

    def squared_distances(self, points: Tensor) -> Tensor:
        """Return the squared Mahalanobis distance of each point to each component, as [n, K]."""
        stacked = self.inverse_factors.flatten(0, 1).T
        shift = -(self.inverse_factors @ self.means[:, :, None]).flatten()

        def distances(part: Tensor) -> Tensor:
            white = torch.addmm(shift, part, stacked)
            return linalg.squared_norm(white.view(len(part), *self.means.shape))

        return linalg.map_rows(distances, points, self.means.numel())

    def log_joint(self, points: Tensor) -> Tensor:
        return self.log_heights - 0.5 * self.squared_distances(points)

    def log_prob(self, points: Tensor) -> Tensor:
        return linalg.map_rows(
            lambda part: linalg.log_sum_exp(self.log_joint(part), 1), points, self.means.numel()
        )

    def assign(self, points: Tensor, rng: Random) -> Tensor:
        """Sample a component for each point, from its responsibilities."""
        if len(self) == 1:
            return points.new_zeros(len(points), dtype=torch.long)
        return linalg.map_rows(
            lambda part: rng.categorical(self.log_joint(part)), points, self.means.numel()
        )

    def sample(self, count: int, rng: Random) -> Tensor:
        uniform, noise = rng.spread(count, self.means.shape[1])
        return self.place(locate(self.weights.cumsum(0), uniform), noise)

    def place(self, component: Tensor, noise: Tensor) -> Tensor:
        return self.means[component] + linalg.apply_by_group(self.factors, component, noise)

    def affine(self, matrix: Tensor, shift: Tensor) -> "Gaussians":
        """Return the distribution of `matrix @ x + shift`."""
        covariances = matrix @ self.covariances @ matrix.T
        return Gaussians(self.weights, self.means @ matrix.T + shift, covariances)

    def matched(self, single: "Gaussians") -> "Gaussians":
        """Return the affine image of this mixture that has the mean and covariance of `single`."""
        mean, between = linalg.moments(self.means, self.weights)
        total = between + (self.weights[:, None, None] * self.covariances).sum(0)
        matrix = single.factors[0] @ linalg.invert_lower(linalg.cholesky(total))
        return self.affine(matrix, single.means[0] - matrix @ mean)

    def subset(self, keep: Tensor) -> "Gaussians":
        weights = self.weights[keep]
        return Gaussians(weights / weights.sum(), self.means[keep], self.covariances[keep])
