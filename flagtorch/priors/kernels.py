"""The kernels that turn draws into a mixture. All are Gaussian, in unconstrained space."""

from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.errors import require_count, require_positive
from flagtorch.numerics import linalg, memory
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.numerics.random import AliasTable, Random
from flagtorch.numerics.repeatable import label_sums
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.variables.draws import Draws

REGION_DRAWS_A_DIMENSION = 1.5  # effective ones; with fewer a covariance is nearly singular


@dataclass(frozen=True)
class OrdinaryKernel:
    """A prior that is a plain kernel density estimate, with one round Gaussian at each draw.

    Each is `Normal(draw, bandwidth^2 I)` on the unconstrained scale, as in Section 2.2.1 of the
    FLaG-MCMC paper. It adds `bandwidth^2` to each parameter's variance.

    Args:
        bandwidth: The kernel's standard deviation, above 0. It is the same for every parameter, in
            the unconstrained parameters' own units.
    """

    bandwidth: float

    def __post_init__(self) -> None:
        require_positive("bandwidth", self.bandwidth)


@dataclass(frozen=True)
class ShrinkageKernel:
    """A prior with one Gaussian for each draw, shrunk so that the mean and covariance are kept.

    Each is `Normal(m + sqrt(1 - h^2) (draw - m), h^2 S)`, where `m` and `S` are the draws' mean and
    covariance on the unconstrained scale. See Section 2.2.2 of the FLaG-MCMC paper.

    Args:
        bandwidth: The `h` above, which is above 0 and at most 1. Near 0 the prior is close to the
            draws themselves, and at 1 it is a single Gaussian.
    """

    bandwidth: float

    def __post_init__(self) -> None:
        require_positive("bandwidth", self.bandwidth, most=1)


@dataclass(frozen=True)
class LocalKernel:
    """The default prior: a `ShrinkageKernel` inside each of several regions of the draws.

    A region is one component of a Gaussian mixture that is fitted to the draws, and has its own
    mean and covariance. With no arguments, other kinds of prior compete with this one on held-out
    draws; see the manual's page "Priors from few draws". Any argument rules those out.

    Args:
        bandwidth: The shrinkage bandwidth, above 0 and at most 1. At 1 each region is a single
            Gaussian. By default `update` chooses it from the draws and the likelihood.
        regions: The largest number of regions. By default the number is chosen by the log density
            of held-out draws.
        warp: Whether a change of coordinates may first straighten funnels and skew. By default it
            is tried only if `regions` is None.
    """

    bandwidth: float | None = None
    regions: int | None = None
    warp: bool | None = None

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            require_positive("bandwidth", self.bandwidth, most=1)
        if self.regions is not None:
            require_count("regions", self.regions)


Kernel = OrdinaryKernel | ShrinkageKernel | LocalKernel


def ordinary_mixture(draws: Draws, bandwidth: float) -> KernelMixture:
    whole = Gaussians.single(draws.points, draws.weights)
    factor = bandwidth * linalg.eye_like(whole.covariances)
    regions = Gaussians(whole.weights, whole.means, whole.covariances + factor.square())
    return _mixture(
        draws.points, draws, torch.zeros_like(draws.block), factor[None], regions, float(bandwidth)
    )


@dataclass(frozen=True)
class Partition:
    """An assignment of draws to regions, with the moments of each region's own draws."""

    draws: Draws
    region: Tensor
    parts: Gaussians

    @classmethod
    def of(cls, draws: Draws, regions: Gaussians, rng: Random) -> "Partition":
        """Sample each draw's region. A region with too few draws for a covariance is dropped."""
        while len(regions) > 1:
            region = regions.assign(draws.points, rng)
            mass = label_sums(region, draws.weights, len(regions))
            squares = label_sums(region, draws.weights.square(), len(regions))
            size = torch.minimum(
                mass.square() / squares.clamp(min=linalg.TINY), mass * draws.effective
            )
            keep = size >= REGION_DRAWS_A_DIMENSION * (draws.dim + 2)
            keep[mass.argmax()] = True
            if keep.all():
                break
            regions = regions.subset(keep)
        if len(regions) == 1:
            whole = Gaussians.single(draws.points, draws.weights)
            return cls(draws, torch.zeros_like(draws.block), whole)
        members = memory.members_of(region, len(regions))
        fits = [
            linalg.moments(draws.points.index_select(0, index), draws.weights[index])
            for index in members
        ]
        means, covariances = (torch.stack(part) for part in zip(*fits, strict=True))
        return cls(draws, region, Gaussians(mass, means, covariances))

    def subsample(self, most: int) -> "Partition":
        """Return the same regions with about `most` of the draws."""
        step = max(1, len(self.draws) // most)
        keep = torch.arange(0, len(self.draws), step, device=self.region.device)
        return Partition(self.draws.where(keep), self.region[keep], self.parts)

    def shrunk(self, bandwidth: float, keep_anchors: bool) -> KernelMixture:
        """Return `mixture`, but at bandwidth 1 only one anchor a region, unless `keep_anchors`."""
        if bandwidth == 1 and not keep_anchors:
            return KernelMixture.of_gaussians(self.parts)
        return self.mixture(bandwidth)

    def mixture(self, bandwidth: float) -> KernelMixture:
        draws, region = self.draws, self.region
        means = self.parts.means
        centres = memory.empty(means, *draws.points.shape)
        own = means[0] if len(means) == 1 else torch.index_select(means, 0, region, out=centres)
        torch.lerp(own, draws.points, (1 - bandwidth**2) ** 0.5, out=centres)
        return _mixture(
            centres, draws, region, bandwidth * self.parts.factors, self.parts, bandwidth
        )


def _mixture(
    centres: Tensor,
    draws: Draws,
    region: Tensor,
    factors: Tensor,
    regions: Gaussians,
    bandwidth: float,
) -> KernelMixture:
    return KernelMixture(
        centres=centres,
        log_weights=draws.weights.log(),
        region=region,
        factors=factors,
        regions=regions,
        alias=AliasTable.build(draws.weights),
        bandwidth=bandwidth,
    )
