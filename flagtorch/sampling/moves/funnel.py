"""Walk along a funnel: a scale takes a step, and the groups keep their standardised values.

Proposals that are fitted to the chains seldom reach the funnel's neck, and no diagnostic of the run
shows that it was missed. This is the non-centred half of interweaving (Yu and Meng, "To Center or
Not to Center", 2011).
"""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.sampling.moves.offer import Context, Offer, Role
from flagtorch.sampling.state import Proposal, State, Target, with_leading
from flagtorch.transforms.noncentring import NonCentring

# A hyperparameter's narrowing is the largest change in a group's log scale over one of its standard
# deviations. Above NARROWING it counts as a scale of the groups. Above DEEP the neck is so long
# that even non-centred proposals reach it too seldom.
NARROWING, DEEP = 0.1, 0.3
# The step size, in the scale's standard deviations, and the standard deviation of its log.
STEP, JITTER = 1.7, 0.5
REPEATS = 3  # in a sweep, since a walk needs several steps to fill a neck


class _Standardised(NamedTuple):
    groups: Tensor
    log_det: Tensor  # of the map to them


@dataclass(frozen=True, eq=False)
class FunnelMove:
    noncentring: NonCentring
    steps: Tensor  # [scales, hyperparameters]; each chain takes one of the rows
    name = "funnel"
    cost = 1.0

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        count, prior = len(state), target.prior
        points = state.position[:, : target.density.continuous]
        if state.score is not None and state.score.move is self:
            u, before = state.score.values
        else:
            u, before = self.noncentring.standardised(points)
        length = rng.normal(count, 1) * (JITTER * rng.normal(count, 1)).exp()
        step = length * self.steps[rng.integers(len(self.steps), count)]
        points, after = self.noncentring.placed(
            points[:, self.noncentring.pattern.shared] + step, u
        )
        position, anchor = with_leading(state.position, points), state.anchor
        if prior.tractable and len(prior) > 1:  # the anchor is drawn exactly, and drops out
            old, new = target.theta(state.position), target.theta(position)
            anchor, ratio = (
                prior.components.assign(new, rng),
                prior.log_prob(new) - prior.log_prob(old),
            )
        else:
            ratio = target.log_prior_ratio(state, position, anchor)
        scores = _Standardised(u, before), _Standardised(u, -after)
        return Proposal(position, anchor, ratio + before + after, scores=scores)


def _build(context: Context) -> list[FunnelMove]:
    if (funnel := context.funnel) is None or not len(funnel.scales):
        return []
    steps, acting = funnel.factor.norm(dim=1).diag()[funnel.scales], funnel.narrowing > NARROWING
    return [FunnelMove(funnel, STEP * steps[acting])] * REPEATS if acting.any() else []


FUNNEL = Offer(role=Role.FUNNEL, build=_build)
