"""The prior that a stage uses: a kernel mixture, and what is needed to question it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from flagtorch.numerics import linalg
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.numerics.random import Random
from flagtorch.numerics.warp import Warp
from flagtorch.priors.bandwidth import choose_bandwidth, kept_detail
from flagtorch.priors.candidates import Candidate, Contest, polish
from flagtorch.priors.draws import Draws
from flagtorch.priors.kernels import (
    Kernel,
    LocalKernel,
    OrdinaryKernel,
    Partition,
    ShrinkageKernel,
    ordinary_mixture,
)
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.preview import Preview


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
    whole, h = Gaussians.single(draws.points, draws.weights), kernel.bandwidth
    fit = Candidate(Warp(), contest_for(kernel, draws).rank(None, rng)[0].regions.matched(whole))
    identity = linalg.eye_like(whole.covariances)
    if isinstance(kernel, OrdinaryKernel):
        mixture, kept, name = ordinary_mixture(draws, h), 1.0, "ordinary"
    else:
        mixture = _shrink(Partition(draws, torch.zeros_like(draws.block), whole), h, keep_anchors)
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
    look: Callable[[KernelMixture, Warp], Preview] | None,
    keep_anchors: bool,
    rng: Random,
) -> Representation:
    """`look` previews the update under a mixture. Without it the default bandwidth is 1."""
    chosen, *rivals = polish([ranking[0], *ranking[1]], draws)
    warp = chosen.warp
    warped = draws.moved(warp.forward(draws.points))
    partition = Partition.of(warped, chosen.regions, rng)
    h = kernel.bandwidth
    if h is None:
        h = choose_bandwidth(partition, lambda m: look(m, warp)) if look else 1.0
    settings = {"kernel": "local", "bandwidth": h}
    settings |= {"regions": len(partition.parts), "warp_layers": len(warp)}
    mixture, smooth = _shrink(partition, h, keep_anchors), Candidate(warp, partition.parts)
    return Representation(mixture, warp, warped, smooth, rivals, 1 - kept_detail(h), settings)


def _shrink(partition: Partition, bandwidth: float, keep_anchors: bool) -> KernelMixture:
    if bandwidth == 1 and not keep_anchors:
        return KernelMixture.of_gaussians(partition.parts)
    return partition.mixture(bandwidth)
