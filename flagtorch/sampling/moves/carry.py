"""Move to another anchor, and keep the standardised offset from the anchor, or most of it."""

from dataclasses import dataclass

from flagtorch.numerics.random import Random
from flagtorch.sampling.moves.offer import Offer, Role
from flagtorch.sampling.neighbors import AnchorProposal
from flagtorch.sampling.state import Proposal, State, Target, with_leading


@dataclass(frozen=True)
class CarryMove:
    """Changes the anchor b, and keeps the standardised residual e or renews a fraction of it.

        e' = sqrt(1 - renewal) e + sqrt(renewal) z,    z standard normal.

    In the coordinates (b, e) the prior is w_b Normal(e; 0, I). The step in e leaves that invariant,
    so of the prior only the anchor's terms enter the ratio. See docs/embeddings.md.
    """

    anchors: AnchorProposal
    renewal: float = 0.1
    name = "carry"
    cost = 1.0

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        prior = target.prior
        anchor, log_factor = self.anchors.draw(state.anchor, prior, rng)
        log_factor = log_factor + prior.log_weights[anchor] - prior.log_weights[state.anchor]
        residual = prior.residual(state.anchor, target.theta(state.position))
        noise = rng.normal(*residual.shape)
        residual = (1 - self.renewal) ** 0.5 * residual + self.renewal**0.5 * noise
        theta = prior.place(anchor, residual)
        return Proposal(with_leading(state.position, theta), anchor, log_factor)


CARRY = Offer(role=Role.GRAPH, build=lambda context: [CarryMove(context.anchors)])
