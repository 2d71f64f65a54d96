"""Updates of local variables that a continuous step cannot make."""

from dataclasses import dataclass

import torch

from flagtorch.numerics.random import Random
from flagtorch.sampling.moves.offer import Context, Offer, Role
from flagtorch.sampling.state import Proposal, State, Target

MOST_STEPS = 8  # in one sweep; each costs a likelihood evaluation
SMALL_RANGE = 32  # a variable with fewer values may jump to any of them


@dataclass(frozen=True)
class DiscreteMove:
    """Proposes a symmetric step in one discrete column, chosen at random for each chain."""

    name = "discrete"
    cost = 1.0

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        chains, bounds = len(state), target.density.discrete_bounds
        column = rng.integers(bounds.shape[1], chains, 1)
        low, high = bounds[0][column], bounds[1][column]
        column = column + target.density.continuous
        value = state.position.gather(1, column)
        noise = rng.normal(chains, 1)
        stepped = value + noise.sign() * (noise.abs() * (2 * rng.uniform(chains, 1)).exp()).ceil()
        stepped = torch.where((stepped < low) | (stepped > high), value, stepped)
        anywhere = low + (rng.uniform(chains, 1) * (high - low + 1)).floor()
        position = state.position.scatter(
            1, column, torch.where(high - low < SMALL_RANGE, anywhere, stepped)
        )
        return Proposal(position, state.anchor, torch.zeros_like(state.log_likelihood))


@dataclass(frozen=True)
class GibbsMove:
    """Makes the user's own draw from a full conditional. It is valid only at temperature 1."""

    name = "gibbs"
    cost = 1.0

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        assert target.gibbs is not None
        position = target.gibbs(state.position, rng)
        return Proposal(position, state.anchor, torch.full_like(state.log_likelihood, torch.inf))


def _has_gibbs(target: Target) -> bool:
    return target.gibbs is not None and target.final


def _build(context: Context) -> list[DiscreteMove]:
    most = 1 if _has_gibbs(context.target) else MOST_STEPS
    return [DiscreteMove()] * min(context.target.density.discrete_bounds.shape[1], most)


DISCRETE = Offer(role=Role.DISCRETE, build=_build)
GIBBS = Offer(role=Role.DISCRETE, build=lambda context: [GibbsMove()] * _has_gibbs(context.target))
