"""Bring chains from the prior to the posterior, and estimate the evidence on the way."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError
from flagtorch.numerics.linalg import effective_count
from flagtorch.numerics.random import Random
from flagtorch.progress import progress
from flagtorch.sampling.moves.independent import IndependentMove
from flagtorch.sampling.state import State, Target
from flagtorch.sampling.tuning import SETTLED, Tuner, decorrelate, drift

KEPT_SHARE = 0.5  # of the effective size, at each rise in temperature
EVEN_SHARE = 0.88  # weights so even leave nothing for tuning to gain
MOST_RISES = 400
MOST_ROUNDS = 100  # of moves at one temperature
EVALUATIONS_A_RISE = 60  # a chain, at most


@dataclass(frozen=True)
class Start:
    """Chains that follow the posterior, with relatives side by side."""

    state: State
    log_evidence: float
    rises: int
    arrived: bool = True
    guide: IndependentMove | None = None  # the move that made them, if it needs no tuning


def temper(target: Target, chains: int, tuner: Tuner, rng: Random) -> Start:
    """Sequential Monte Carlo through prior * likelihood ** t, with t chosen on the way."""
    state = _from_prior(target, chains, rng)
    temperature, log_evidence, rises, settled = 0.0, 0.0, 0, True
    with progress("tempering", unit="step") as bar:
        while temperature < 1:
            rises += 1
            log_likelihood = state.log_likelihood.where(state.terms.isfinite().all(1), -math.inf)
            left = 1 - temperature
            rise = left if rises == MOST_RISES else _largest_rise(log_likelihood, left)
            temperature = 1.0 if rise == left else temperature + rise
            log_weights = rise * log_likelihood
            log_evidence += float(log_weights.logsumexp(0)) - math.log(len(state))
            state = state.take(rng.resample(log_weights.softmax(0), chains))
            # Just short of 1, so that neither a user's Gibbs update nor the graph is called on.
            current = target.at(min(temperature, 1 - 1e-12))
            state, settled = _settle(state, current, tuner, rng)
            bar.update()
    return Start(state, log_evidence, rises, arrived=settled and rises < MOST_RISES)


def _settle(state: State, target: Target, tuner: Tuner, rng: Random) -> tuple[State, bool]:
    """Move the particles, and tune again for as long as they drift.

    Weights cannot see mass where there are no particles. A regression with unknown noise and a
    wide prior has such a stretch, where the bulk jumps from large noise to small.
    """
    for attempt in range(MOST_ROUNDS):
        before, schedule = state, tuner.tune(state, target, wary=attempt > 0)
        most = math.ceil(EVALUATIONS_A_RISE / schedule.cost)
        state, _ = decorrelate(state, schedule, target, rng, 0.3, most)
        if drift(before, state) < (0.0 if attempt else SETTLED):
            return state, True
    return state, False


def importance_start(
    move: IndependentMove, target: Target, chains: int, rng: Random, share: float = 0.2
) -> Start | None:
    """Resample starts from weighted proposals, or None if less than `share` carry the weight."""
    if target.density.discrete_bounds.shape[1]:
        return None
    count = max(chains, 4096)
    state, log_weights = move.weighted(count, target, rng)
    weights = log_weights.softmax(0)
    if not (found := effective_count(weights) / count) > share:
        return None
    log_evidence = float(log_weights.logsumexp(0)) - math.log(count)
    guide = move if found > EVEN_SHARE else None
    return Start(state.take(rng.resample(weights, chains)), log_evidence, rises=0, guide=guide)


def _from_prior(target: Target, chains: int, rng: Random) -> State:
    """Prior draws; more than `chains` of them if the likelihood is zero at most."""
    batches: list[State] = []
    alive = 0
    while alive < chains // 8 and len(batches) < 16:
        anchor, theta = target.prior.sample(chains, rng)
        position = target.density.complete(theta, rng)
        batches.append(State(position, anchor, target.density.evaluate(position)))
        alive += int(batches[-1].terms.isfinite().all(1).sum())
    if alive < target.density.continuous + 2:
        raise FlagtorchError(
            f"The likelihood is zero or NaN for {'every' if alive == 0 else 'nearly every'} "
            f"draw from the prior ({len(batches) * chains:,} tried). Check that the data lie in "
            "the support of their distribution, and that they are on the scale the prior expects."
        )
    return State.join(batches)


def _largest_rise(log_likelihood: Tensor, left: float) -> float:
    """The greatest rise in temperature, up to `left`, that keeps enough effective size."""
    values = log_likelihood[log_likelihood.isfinite()]
    values = values - values.max()

    def holds(rise: float) -> bool:
        return effective_count(torch.exp(rise * values)) >= KEPT_SHARE * len(values)

    if holds(left):
        return left
    low, high = math.log(1e-300), math.log(left)
    for _ in range(18):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(math.exp(middle)) else (low, middle)
    return math.exp(low)
