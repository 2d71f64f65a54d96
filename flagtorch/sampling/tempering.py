"""Bring chains from the prior to the posterior, and estimate the evidence on the way."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError
from flagtorch.numerics.linalg import TINY, effective_count
from flagtorch.numerics.random import Random
from flagtorch.progress import progress
from flagtorch.sampling.moves.independent import IndependentMove
from flagtorch.sampling.schedule import LOOSELY_MIXED, SETTLED, decorrelate, drift
from flagtorch.sampling.state import State, Target
from flagtorch.sampling.tuning import Tuner

KEPT_FRACTION = 0.5  # of the effective size, at each rise in temperature
EVEN_FRACTION = 0.88  # weights so even leave nothing for tuning to gain
START_FRACTION = 0.2  # of the weights that must count, for starts that need no tempering
IMPORTANCE_DRAWS = 4096  # enough for a log evidence within about 0.01 where most weights count
MOST_RISES = 400  # crosses any likelihood that float64 can hold, unless the chains are stuck
MOST_ROUNDS = 100  # of moves at one temperature
EVALUATIONS_A_RISE = 60  # a chain, at most
ALMOST_ONE = 1 - 1e-12  # a last temperature at which no Gibbs update or graph is called on
# Batches are drawn from the prior until one chain in so many has a likelihood, or so many times.
ALIVE_ONE_IN, MOST_BATCHES = 8, 16
RUNAWAY = 1e20  # times the prior's furthest draw; moments of the chains overflow not far beyond
BISECTIONS = 18  # of the log rise, which finds the rise to 0.3%


@dataclass(frozen=True, kw_only=True)
class Start:
    """Chains that follow the posterior, with relatives side by side."""

    state: State
    log_evidence: float
    rises: int
    arrived: bool = True
    guide: IndependentMove | None = None  # the move that made them, if it needs no tuning

    def resampled(self, chains: int, rng: Random) -> "Start":
        """The same start with another number of chains."""
        index = rng.resample(torch.ones_like(self.state.log_likelihood), chains)
        return replace(self, state=self.state.take(index))


def temper(target: Target, chains: int, tuner: Tuner, rng: Random) -> Start:
    """Sequential Monte Carlo through prior * likelihood ** t, with t chosen on the way."""
    state = from_prior(target, chains, rng, target.density.continuous + 2)
    temperature, log_evidence, rises, settled = 0.0, 0.0, 0, True
    reach = RUNAWAY * (1 + state.position.nan_to_num(0.0, 0.0, 0.0).abs().amax(0))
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
            current = target.at(min(temperature, ALMOST_ONE))
            state, settled = _settle(state, current, reach, tuner, rng)
            bar.update()
    return Start(
        state=state, log_evidence=log_evidence, rises=rises, arrived=settled and rises < MOST_RISES
    )


def _settle(
    state: State, target: Target, reach: Tensor, tuner: Tuner, rng: Random
) -> tuple[State, bool]:
    """Move the particles, and tune again for as long as they drift.

    Weights cannot see mass where there are no particles. A regression with unknown noise and a
    wide prior has such a stretch, where the bulk jumps from large noise to small.
    """
    for attempt in range(MOST_ROUNDS):
        before, schedule = state, tuner.tune(state, target, with_steps=attempt > 0)
        most = math.ceil(EVALUATIONS_A_RISE / schedule.cost)
        state, _ = decorrelate(state, schedule, target, rng, LOOSELY_MIXED, most)
        if (gone := state.position.abs().amax(0) / reach).max() > 1:
            raise FlagtorchError(
                f"The chains ran off without end in {target.density.labels[int(gone.argmax())]!r}, "
                "so the posterior seems to be improper. Check the sign of each factor and log "
                "likelihood, and give that variable a prior with lighter tails."
            )
        if drift(before, state) < (0.0 if attempt else SETTLED):
            return state, True
    return state, False


def importance_start(
    move: IndependentMove, target: Target, chains: int, rng: Random, least: float = START_FRACTION
) -> Start | None:
    """Resample starts from weighted proposals, or None if under `least` of them count."""
    if target.density.discrete_bounds.shape[1]:
        return None
    count = max(chains, IMPORTANCE_DRAWS)
    state, log_weights = move.weighted(count, target, rng)
    weights = log_weights.softmax(0)
    if not (found := effective_count(weights) / count) > least:
        return None
    log_evidence = float(log_weights.logsumexp(0)) - math.log(count)
    guide = move if found > EVEN_FRACTION else None
    return Start(
        state=state.take(rng.resample(weights, chains)),
        log_evidence=log_evidence,
        rises=0,
        guide=guide,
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
    if alive < least:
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
        return effective_count(torch.exp(rise * values)) >= KEPT_FRACTION * len(values)

    if holds(left):
        return left
    low, high = math.log(TINY), math.log(left)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(math.exp(middle)) else (low, middle)
    return math.exp(low)
