"""The paper's transition (Section 2.3): a step to another anchor, and a draw from its kernel."""

from dataclasses import dataclass, field

from flagtorch.numerics.linalg import squared_norm
from flagtorch.numerics.random import Random
from flagtorch.sampling.moves.offer import Offer, Role
from flagtorch.sampling.neighbors import AnchorProposal
from flagtorch.sampling.state import Proposal, State, Target, with_leading

# If proposals from the prior are this efficient, a fitted proposal has too little to gain.
ENOUGH, ENOUGH_WHILE_TEMPERING = 0.95, 0.75


@dataclass(frozen=True)
class GraphMove:
    """Proposes a new anchor, and then a fresh theta from its kernel, scaled by `stretch`."""

    anchors: AnchorProposal = field(default_factory=AnchorProposal)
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
            # The ratio of kernel to proposal, at the new and the old point. It is 1 if unstretched.
            residual = residual * self.stretch
            before = prior.residual(state.anchor, target.theta(state.position))
            growth = squared_norm(residual) - squared_norm(before)
            log_factor = log_factor - 0.5 * (1 - self.stretch**-2) * growth
        theta = prior.place(anchor, residual)
        return Proposal(with_leading(state.position, theta), anchor, log_factor)


REFRESH = Offer(
    role=Role.INDEPENDENT,
    build=lambda context: [GraphMove()] if context.target.prior.dim else [],
    enough=lambda target: ENOUGH if target.final else ENOUGH_WHILE_TEMPERING,
)
GRAPH = Offer(role=Role.GRAPH, build=lambda context: [GraphMove(context.anchors)])
