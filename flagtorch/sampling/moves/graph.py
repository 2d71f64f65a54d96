"""The paper's transition (Section 2.3)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics.linalg import squared_norm
from flagtorch.numerics.random import Random
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.neighbors import Neighbors
from flagtorch.sampling.state import Proposal, State, Target, with_leading


@dataclass(frozen=True)
class AnchorProposal:
    """q(b, b') = refresh * w_b' + (1 - refresh) * [b' is a neighbour of b] / degree(b)"""

    neighbors: Neighbors | None = None
    refresh: float = 1.0

    def draw(self, anchor: Tensor, prior: KernelMixture, rng: Random) -> tuple[Tensor, Tensor]:
        """A new anchor, and log q(b', b) - log q(b, b')."""
        other = prior.alias.sample(len(anchor), rng)
        if self.neighbors is None:
            return other, prior.log_weights[anchor] - prior.log_weights[other]
        refreshed = rng.uniform(len(anchor)) < self.refresh
        other = torch.where(refreshed, other, self.neighbors.sample(anchor, rng))
        forward, backward = self.neighbors.probabilities(anchor, other)
        forward = torch.lerp(forward, prior.log_weights[other].exp(), self.refresh)
        backward = torch.lerp(backward, prior.log_weights[anchor].exp(), self.refresh)
        return other, (backward / forward).log()


@dataclass(frozen=True)
class GraphMove:
    """A new anchor, then a fresh theta from its kernel, scaled by `stretch`."""

    anchors: AnchorProposal = AnchorProposal()
    stretch: float = 1.0
    cost = 1.0

    @property
    def name(self) -> str:
        return "refresh" if self.anchors.neighbors is None else "graph"

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        prior = target.prior
        anchor, log_factor = self.anchors.draw(state.anchor, prior, rng)
        log_factor = log_factor + prior.log_weights[anchor] - prior.log_weights[state.anchor]
        residual = rng.normal(len(state), prior.dim)
        if self.stretch != 1:
            # K / Q at each end; the two cancel when the proposal is the kernel.
            residual = residual * self.stretch
            before = prior.residual(state.anchor, target.theta(state.position))
            growth = squared_norm(residual) - squared_norm(before)
            log_factor = log_factor - 0.5 * (1 - self.stretch**-2) * growth
        theta = prior.place(anchor, residual)
        return Proposal(with_leading(state.position, theta), anchor, log_factor)
