"""The kernel mixture that stands for the inherited prior."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from flagtorch.numerics import linalg, memory
from flagtorch.numerics.gaussians import LOG_SQRT_2PI, Gaussians
from flagtorch.numerics.random import AliasTable, Random

# Up to this many anchors, summing over all of them is cheaper than a likelihood.
FEW_ANCHORS = 128


@dataclass(frozen=True, kw_only=True)
class KernelMixture:
    """The mixture sum_b w_b Normal(centres[b], F F'), where F = factors[region[b]]."""

    centres: Tensor  # [B, d]
    log_weights: Tensor  # [B], normalised
    region: Tensor  # [B]
    factors: Tensor  # [K, d, d]
    regions: Gaussians  # each region's weight, mean and covariance under the mixture
    alias: AliasTable
    bandwidth: float

    @classmethod
    def of_gaussians(cls, parts: Gaussians) -> "KernelMixture":
        """Return a mixture with one anchor for each region, as any mixture is at bandwidth 1."""
        return cls(
            centres=parts.means,
            log_weights=parts.weights.log(),
            region=torch.arange(len(parts), device=parts.means.device),
            factors=parts.factors,
            regions=parts,
            alias=AliasTable.build(parts.weights),
            bandwidth=1.0,
        )

    @classmethod
    def empty(cls, device: torch.device) -> "KernelMixture":
        """Return the prior of a first stage, which inherits nothing and so has no dimensions."""
        one = torch.ones(1, dtype=torch.float64, device=device)
        return cls.of_gaussians(Gaussians(one, one.new_zeros(1, 0), one.new_zeros(1, 0, 0)))

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def dim(self) -> int:
        return self.centres.shape[1]

    @property
    def tractable(self) -> bool:
        return len(self) <= FEW_ANCHORS

    @cached_property
    def inverse_factors(self) -> Tensor:
        return linalg.invert_lower(self.factors)

    @cached_property
    def log_volumes(self) -> Tensor:
        return linalg.log_diagonal(self.factors) + self.dim * LOG_SQRT_2PI

    @cached_property
    def by_region(self) -> Tensor:
        """The anchors, region by region."""
        return torch.cat(memory.members_of(self.region, len(self.factors)))

    @cached_property
    def region_sizes(self) -> Tensor:
        return torch.bincount(self.region, minlength=len(self.factors))

    @cached_property
    def components(self) -> Gaussians:
        """Return the mixture with one Gaussian for each anchor. It must be `tractable`."""
        covariances = (self.factors @ self.factors.mT)[self.region]
        return Gaussians(self.log_weights.exp(), self.centres, covariances)

    def region_of(self, anchor: Tensor) -> Tensor:
        # With one region there is no need to wait for scattered reads.
        return self.region[anchor] if len(self.factors) > 1 else torch.zeros_like(anchor)

    def place(self, anchor: Tensor, residual: Tensor) -> Tensor:
        """Return centres[b] + F residual, the point at a standardised offset from each anchor b."""
        offset = linalg.apply_by_group(self.factors, self.region_of(anchor), residual)
        return offset.add_(self.centres.index_select(0, anchor))

    def residual(self, anchor: Tensor, theta: Tensor) -> Tensor:
        """Return the standardised offset of `theta` from each anchor. This inverts `place`."""
        offset = theta - self.centres.index_select(0, anchor)
        return linalg.apply_by_group(self.inverse_factors, self.region_of(anchor), offset)

    def log_joint(self, anchor: Tensor, theta: Tensor) -> Tensor:
        """Return the joint log density of anchor b and theta, log w_b + log K(theta - m_b)."""
        distance = linalg.squared_norm(self.residual(anchor, theta))
        return self.log_weights[anchor] - self.log_volumes[self.region_of(anchor)] - 0.5 * distance

    def gradient(self, anchor: Tensor, theta: Tensor) -> Tensor:
        residual = self.residual(anchor, theta)
        return -linalg.apply_by_group(self.inverse_factors.mT, self.region_of(anchor), residual)

    def log_prob(self, theta: Tensor) -> Tensor:
        """Return the log density of the whole mixture. With B anchors each point costs O(B)."""
        if self.tractable:
            return self.components.log_prob(theta)
        terms = []
        for k, index in enumerate(self.by_region.split(self.region_sizes.tolist())):
            mean, inverse = self.regions.means[k], self.inverse_factors[k].T
            centres = (self.centres[index] - mean) @ inverse
            offset = self.log_weights[index] - self.log_volumes[k]
            offset = offset - 0.5 * centres.square().sum(1)
            points = (theta - mean) @ inverse
            parts = points.split(max(1, 2**22 // len(index)))
            sums = torch.cat([torch.addmm(offset, part, centres.T).logsumexp(1) for part in parts])
            terms.append(sums - 0.5 * points.square().sum(1))
        return torch.stack(terms).logsumexp(0)

    def sample(self, count: int, rng: Random) -> tuple[Tensor, Tensor]:
        anchor = self.alias.sample(count, rng)
        return anchor, self.place(anchor, rng.normal(count, self.dim))
