"""A change of anchor with theta fixed, which needs no likelihood."""

from dataclasses import dataclass, field

import torch

from flagtorch.numerics.random import Random
from flagtorch.sampling.moves.offer import Context, Offer, Role
from flagtorch.sampling.neighbors import AnchorProposal
from flagtorch.sampling.state import Proposal, State, Target


@dataclass(frozen=True)
class SwapMove:
    """Updates the anchor by a Gibbs draw if the anchors are few, or else by a Metropolis step."""

    anchors: AnchorProposal = field(default_factory=AnchorProposal)
    name = "swap"
    cost = 0.0

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        if target.prior.tractable:
            anchor = target.prior.components.assign(target.theta(state.position), rng)
            log_factor = torch.zeros_like(state.log_likelihood)
        else:
            anchor, log_factor = self.anchors.draw(state.anchor, target.prior, rng)
            log_factor = log_factor + target.log_prior_ratio(state, state.position, anchor)
        return Proposal(state.position, anchor, log_factor, state.terms)


def _build(context: Context) -> list[SwapMove]:
    """Return the swaps of one sweep: one Gibbs draw, or two Metropolis steps."""
    prior = context.target.prior
    return [SwapMove(context.anchors)] * (1 if prior.tractable else 2) if len(prior) > 1 else []


SWAP = Offer(role=Role.ANCHOR, build=_build)
