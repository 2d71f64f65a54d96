"""Chains that have reached the posterior, and the ways to get them that need no moves."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch

from flagtorch.errors import FlagtorchError
from flagtorch.numerics.random import Random
from flagtorch.numerics.weights import Weights
from flagtorch.sampling.moves.independent import IndependentMove
from flagtorch.sampling.schedule import Schedule
from flagtorch.sampling.state import State, Target

EVEN_FRACTION = 0.88  # weights so even leave nothing for tuning to gain
START_FRACTION = 0.2  # of the weights that must count, for starts that need no tempering
IMPORTANCE_DRAWS = 4096  # enough for a log evidence within about 0.01 where most weights count
# Batches are drawn from the prior until one chain in so many has a likelihood, or so many times.
ALIVE_ONE_IN, MOST_BATCHES = 8, 16


@dataclass(frozen=True, kw_only=True)
class Start:
    """Chains that follow the posterior, with relatives side by side."""

    state: State
    log_evidence: float
    temperatures: int
    arrived: bool = True
    weights: Weights | None = None  # of the proposals, if the chains were resampled from such
    guide: IndependentMove | None = None  # the move that made them, if it needs no tuning
    schedule: Schedule | None = None  # if they are a few long chains, whose move is adapted already
    settings: dict[str, Any] = field(default_factory=dict)  # this and the next are for the report
    checks: dict[str, float] = field(default_factory=dict)

    def resampled(self, chains: int, rng: Random) -> "Start":
        """Return the same start with another number of chains."""
        index = rng.resample(torch.ones_like(self.state.log_likelihood), chains)
        return replace(self, state=self.state.take(index))


def importance_start(
    move: IndependentMove, target: Target, chains: int, rng: Random, least: float = START_FRACTION
) -> Start | None:
    """Resample starts from weighted proposals. Return None if under `least` of them count."""
    if target.density.discrete_bounds.shape[1]:
        return None
    count = max(chains, IMPORTANCE_DRAWS)
    state, log_weights = move.weighted(count, target, rng)
    if not (weights := Weights(log_weights)).relative_size > least:
        return None
    return Start(
        state=state.take(rng.resample(weights.normalised, chains)),
        log_evidence=weights.log_mean,
        temperatures=0,
        weights=weights,
        guide=move if weights.relative_size > EVEN_FRACTION else None,
    )


def from_prior(target: Target, chains: int, rng: Random, least: int) -> State:
    """Draw from the prior, and more than `chains` times if the likelihood is zero at most draws."""
    batches: list[State] = []
    alive = 0
    while alive < chains // ALIVE_ONE_IN and len(batches) < MOST_BATCHES:
        anchor, theta = target.prior.sample(chains, rng)
        position = target.density.complete(theta, rng)
        batches.append(State(position, anchor, target.density.evaluate(position)))
        alive += int(batches[-1].terms.isfinite().all(1).sum())
    if alive < min(least, chains // ALIVE_ONE_IN):
        raise FlagtorchError(
            f"The likelihood is zero or NaN for {'every' if alive == 0 else 'nearly every'} "
            f"draw from the prior ({len(batches) * chains:,} tried). Check that the data lie in "
            "the support of their distribution, and that they are on the scale the prior expects."
        )
    return State.join(batches)
