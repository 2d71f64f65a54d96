"""Bring chains from the prior to the posterior, and estimate the evidence on the way."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError
from flagtorch.numerics.linalg import TINY
from flagtorch.numerics.random import Random
from flagtorch.numerics.weights import Weights
from flagtorch.progress import progress
from flagtorch.sampling.moves.independent import IndependentMove
from flagtorch.sampling.propriety import Propriety
from flagtorch.sampling.schedule import LOOSELY_MIXED, SETTLED, decorrelate, drift
from flagtorch.sampling.state import State, Target
from flagtorch.sampling.tuning import Tuner

KEPT_FRACTION = 0.5  # of the effective size, at each step
EVEN_FRACTION = 0.88  # weights so even leave nothing for tuning to gain
START_FRACTION = 0.2  # of the weights that must count, for starts that need no tempering
IMPORTANCE_DRAWS = 4096  # enough for a log evidence within about 0.01 where most weights count
MOST_TEMPERATURES = 400  # crosses any likelihood that float64 can hold, unless the chains are stuck
MOST_ROUNDS = 100  # of moves at one temperature
EVALUATIONS_A_ROUND = 60  # a chain, at most
MOST_EVALUATIONS = 20_000  # a chain, at all temperatures together
ALMOST_ONE = 1 - 1e-12  # a last temperature at which no Gibbs update or graph is called on
# Batches are drawn from the prior until one chain in so many has a likelihood, or so many times.
ALIVE_ONE_IN, MOST_BATCHES = 8, 16
BISECTIONS = 18  # of the log increment, which finds that to 0.3%


@dataclass(frozen=True, kw_only=True)
class Start:
    """Chains that follow the posterior, with relatives side by side."""

    state: State
    log_evidence: float
    temperatures: int
    arrived: bool = True
    guide: IndependentMove | None = None  # the move that made them, if it needs no tuning

    def resampled(self, chains: int, rng: Random) -> "Start":
        """The same start with another number of chains."""
        index = rng.resample(torch.ones_like(self.state.log_likelihood), chains)
        return replace(self, state=self.state.take(index))


def temper(
    target: Target, chains: int, tuner: Tuner, rng: Random, budget: float = MOST_EVALUATIONS
) -> Start:
    """Run sequential Monte Carlo through prior * likelihood ** t, with t chosen on the way.

    If the moves use up `budget` evaluations a chain, the last step goes straight to t = 1, and the
    start has not `arrived`.
    """
    state = from_prior(target, chains, rng, target.density.continuous + 2)
    temperature, log_evidence, count, settled, propriety = 0.0, 0.0, 0, True, Propriety(state)
    with progress("tempering", unit="step") as bar:
        while temperature < 1:
            count += 1
            log_likelihood = state.log_likelihood.where(state.terms.isfinite().all(1), -math.inf)
            increment = _largest_increment(log_likelihood, left := 1 - temperature)
            given_up = increment < left and (count == MOST_TEMPERATURES or budget <= 0)
            increment = left if given_up else increment
            temperature = 1.0 if increment == left else temperature + increment
            weights = Weights(increment * log_likelihood)
            log_evidence += weights.log_mean
            state = state.take(rng.resample(weights.normalised, chains))
            current = target.at(min(temperature, ALMOST_ONE))
            state, settled, budget = _settle(state, current, propriety, budget, tuner, rng)
            bar.update()
    arrived = settled and not given_up
    return Start(state=state, log_evidence=log_evidence, temperatures=count, arrived=arrived)


def _settle(
    state: State, target: Target, propriety: Propriety, budget: float, tuner: Tuner, rng: Random
) -> tuple[State, bool, float]:
    """Move the particles, and tune again for as long as they drift. Return what budget is left.

    Weights cannot see mass where there are no particles. A regression with unknown noise and a
    wide prior has such a stretch, where the bulk jumps from large noise to small.
    """
    for attempt in range(MOST_ROUNDS):
        before, schedule = state, tuner.tune(state, target, with_steps=attempt > 0)
        most = math.ceil(EVALUATIONS_A_ROUND / schedule.cost)
        state, sweeps = decorrelate(state, schedule, target, rng, LOOSELY_MIXED, most)
        propriety.require(before, state, target)
        budget -= sweeps * schedule.cost
        if drift(before, state) < (0.0 if attempt else SETTLED):
            return state, True, budget
        if budget <= 0:
            break
    return state, False, budget


def importance_start(
    move: IndependentMove, target: Target, chains: int, rng: Random, least: float = START_FRACTION
) -> Start | None:
    """Resample starts from weighted proposals, or None if under `least` of them count."""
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
        guide=move if weights.relative_size > EVEN_FRACTION else None,
    )


def from_prior(target: Target, chains: int, rng: Random, least: int) -> State:
    """Prior draws; more than `chains` of them if the likelihood is zero at most."""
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


def _largest_increment(log_likelihood: Tensor, left: float) -> float:
    """Find the greatest increment of t, up to `left`, that keeps enough effective size."""
    values = log_likelihood[log_likelihood.isfinite()]
    values = values - values.max()

    def holds(increment: float) -> bool:
        return Weights(increment * values).relative_size >= KEPT_FRACTION

    if holds(left):
        return left
    low, high = math.log(TINY), math.log(left)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(math.exp(middle)) else (low, middle)
    return math.exp(low)
