"""Bring chains from the prior to the posterior, and estimate the evidence on the way."""

import math

import torch
from torch import Tensor

from flagtorch.numerics.linalg import LEAST_EXPONENT, TINY
from flagtorch.numerics.random import Random
from flagtorch.numerics.weights import Weights
from flagtorch.progress import progress
from flagtorch.sampling.moves.guided import GuidedMove
from flagtorch.sampling.propriety import Propriety
from flagtorch.sampling.quadratic import fit_quadratic
from flagtorch.sampling.schedule import LOOSELY_MIXED, SETTLED, decorrelate, drift
from flagtorch.sampling.start import Start, from_prior
from flagtorch.sampling.state import State, Target
from flagtorch.sampling.tuning import Tuner

KEPT_FRACTION = 0.5  # of the effective size, at each step
# For a single step: the share of the weights that must count, and the largest over their mean.
ONE_STEP_FRACTION, HEAVIEST = 0.7, 10.0
MOST_TEMPERATURES = 400  # crosses any likelihood that float64 can hold, unless the chains are stuck
MOST_ROUNDS = 100  # of moves at one temperature
EVALUATIONS_A_ROUND = 60  # a chain, at most
MOST_EVALUATIONS = 20_000  # a chain, at all temperatures together
NEAREST, FURTHEST = 1.0, 30.0  # the bounds of `distance`
GRID, GRIDS = 64, 3  # points of a grid of log increments, and nested grids; they find one to 0.3%


def temper(
    target: Target,
    chains: int,
    tuner: Tuner,
    rng: Random,
    budget: float = MOST_EVALUATIONS,
    at_once: bool = False,
) -> Start:
    """Run sequential Monte Carlo through prior * likelihood ** t, with t chosen on the way.

    If the moves use up `budget` evaluations a chain, the last step goes straight to t = 1, and the
    start has not `arrived`. With `at_once`, one step of importance sampling is tried first.
    """
    state = from_prior(target, chains, rng, target.density.continuous + 2)
    if at_once and (start := _in_one_step(state, target, rng)):
        return start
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
            current = target.at(temperature)
            state, settled, budget = _settle(state, current, propriety, budget, tuner, rng)
            bar.update()
    arrived = settled and not given_up
    return Start(state=state, log_evidence=log_evidence, temperatures=count, arrived=arrived)


def _in_one_step(prior: State, target: Target, rng: Random) -> Start | None:
    """Resample from the guided proposal, if the likelihood is nearly quadratic all over the prior.

    The proposal's own draws must have even weights. No draw of the prior may have a far larger one,
    since it could lie in another mode.
    """
    if target.density.discrete_bounds.shape[1] or not prior.terms.isfinite().all():
        return None
    region = target.prior.region_of(prior.anchor)
    move = GuidedMove(target.prior, fit_quadratic(prior.position, prior.terms, region, target))
    state, log_weights = move.weighted(len(prior), target, rng)
    if not (weights := Weights(log_weights)).relative_size > ONE_STEP_FRACTION:
        return None
    of_prior = move.log_ratio(prior.position, prior.anchor, target) + target.weigh(prior.terms)
    if not of_prior.max() < weights.log_mean + math.log(HEAVIEST):
        return None
    state = state.take(rng.resample(weights.normalised, len(prior)))
    return Start(state=state, log_evidence=weights.log_mean, temperatures=0)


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


def distance(log_likelihood: Tensor) -> float:
    """Measure how far the posterior is from the prior, by the likelihood at draws of the prior.

    It is 1 - log t, for tempering's first temperature t.
    """
    if not log_likelihood.isfinite().any():
        return FURTHEST
    return min(1 - math.log(_largest_increment(log_likelihood, 1.0)), FURTHEST)


def work(columns: int, distance: float) -> float:
    """Forecast the cost of tempering, up to a constant.

    The temperatures grow geometrically, by a factor of about 1 + sqrt(2 / d) in d dimensions, and
    the particles in proportion to d. That gives d^1.5 times the distance.
    """
    return columns**1.5 * distance


def _largest_increment(log_likelihood: Tensor, left: float) -> float:
    """Find the greatest increment of t, up to `left`, that keeps enough effective size."""
    values = log_likelihood[log_likelihood.isfinite()]
    values, width = values - values.max(), math.log(left / TINY)
    if Weights(left * values).relative_size >= KEPT_FRACTION:
        return left
    low, steps = values.new_full((), math.log(TINY)), torch.arange(1, GRID, device=values.device)
    for _ in range(GRIDS):
        width /= GRID
        increments = (low + width * steps.double()).exp()
        weights = torch.outer(increments, values).clamp_(min=LEAST_EXPONENT).exp_()
        sizes = weights.sum(1).square() / weights.square_().sum(1)
        low = low + width * (sizes >= KEPT_FRACTION * len(values)).double().sum()
    return float(low.exp())
