"""The prior that a stage uses: a kernel mixture, and what is needed to question it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from flagtorch.numerics import linalg
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.numerics.random import Random
from flagtorch.priors.candidates import Candidate, Contest
from flagtorch.priors.draws import Draws
from flagtorch.priors.kernels import (
    Kernel,
    LocalKernel,
    OrdinaryKernel,
    Partition,
    ShrinkageKernel,
    ordinary_mixture,
)
from flagtorch.priors.warp import Warp
from flagtorch.sampling.mixture import KernelMixture

# With this many effective anchors their noise is negligible, so any detail they hold is free.
AMPLE_ANCHORS = 100_000
BANDWIDTHS = (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


@dataclass(frozen=True)
class Representation:
    mixture: KernelMixture  # in the coordinates of `warp`
    warp: Warp
    draws: Draws  # in those coordinates too
    smooth: Candidate  # a cheap density that is close to the mixture's
    rivals: list[Candidate]  # other densities that the draws support
    rival_weight: float  # how much of a difference between `smooth` and a rival would remain
    settings: dict[str, Any]

    @property
    def anchored(self) -> bool:
        """Whether every draw is an anchor."""
        return len(self.mixture) == len(self.draws)


def contest_for(kernel: Kernel, draws: Draws) -> Contest:
    if not isinstance(kernel, LocalKernel):
        return Contest(draws, warp=False)
    warp = kernel.regions is None if kernel.warp is None else kernel.warp
    return Contest(draws, kernel.regions, warp)


def paper_kernel(
    kernel: OrdinaryKernel | ShrinkageKernel, draws: Draws, keep_anchors: bool, rng: Random
) -> Representation:
    """One of the paper's kernels. Its rival is the best smooth fit, before the kernel blurs it."""
    fit = contest_for(kernel, draws).rank(None, rng)[0].polished(draws)
    whole, h = Gaussians.single(draws.points, draws.weights), kernel.bandwidth
    identity = linalg.eye_like(whole.covariances)
    if isinstance(kernel, OrdinaryKernel):
        mixture, kept, name = ordinary_mixture(draws, h), 1.0, "ordinary"
    else:
        mixture = _shrink(Partition.of(draws, whole, rng), h, keep_anchors)
        kept, name = (1 - h**2) ** 0.5, "shrinkage"
    shrunk = fit.regions.affine(kept * identity, (1 - kept) * whole.means[0])
    blur = mixture.factors[0] @ mixture.factors[0].T
    smooth = Candidate(Warp(), Gaussians(shrunk.weights, shrunk.means, shrunk.covariances + blur))
    settings = {"kernel": name, "bandwidth": h, "regions": 1, "warp_layers": 0}
    return Representation(mixture, Warp(), draws, smooth, [fit], 1.0, settings)


def local_kernel(
    kernel: LocalKernel,
    draws: Draws,
    ranking: tuple[Candidate, list[Candidate]],
    anchor_share: Callable[[KernelMixture, Warp], float] | None,
    keep_anchors: bool,
    rng: Random,
) -> Representation:
    """`anchor_share` gives the share of a mixture's anchors that the update would rest on."""
    chosen, rivals = ranking[0].polished(draws), ranking[1]
    warp = chosen.warp
    warped = draws.moved(warp.forward(draws.points))
    partition = Partition.of(warped, chosen.regions, rng)
    h = kernel.bandwidth
    if h is None:
        h = _bandwidth(partition, lambda m: anchor_share(m, warp)) if anchor_share else 1.0
    settings = {"kernel": "local", "bandwidth": h}
    settings |= {"regions": len(partition.parts), "warp_layers": len(warp)}
    mixture, smooth = _shrink(partition, h, keep_anchors), Candidate(warp, partition.parts)
    rivals = [rival.polished(draws) for rival in rivals]
    # Anchors restore a region's third moments by the factor (1 - h^2)^(3/2).
    return Representation(mixture, warp, warped, smooth, rivals, 1 - (1 - h**2) ** 1.5, settings)


def _shrink(partition: Partition, bandwidth: float, keep_anchors: bool) -> KernelMixture:
    if bandwidth == 1 and not keep_anchors:
        return KernelMixture.of_gaussians(partition.parts)
    return partition.mixture(bandwidth)


def _bandwidth(partition: Partition, anchor_share: Callable[[KernelMixture], float]) -> float:
    """The narrowest bandwidth, down to n^(-1/(d+4)), that leaves the update enough anchors.

    A narrow kernel keeps detail that the regions miss, and lets more of the draws' noise through.
    If one region fits, there is no sign of such detail, and it is kept only when that is free.
    """
    draws = partition.draws
    needed = AMPLE_ANCHORS / draws.effective

    def share(bandwidth: float) -> float:
        return anchor_share(partition.mixture(bandwidth, most=20_000))

    if len(partition.parts) > 1:
        needed = min(needed, 0.5 * share(1.0))
    if needed > 1:
        return 1.0
    floor = draws.effective ** (-1 / (draws.dim + 4))
    return next((h for h in BANDWIDTHS if h >= 0.9 * floor and share(h) >= needed), 1.0)
