"""Draw from chains that are warmed up, and estimate the evidence."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from flagtorch.diagnostics.convergence import AGREED
from flagtorch.numerics import linalg
from flagtorch.numerics.centring import Centring
from flagtorch.numerics.gaussians import LOG_SQRT_2PI
from flagtorch.numerics.random import Random
from flagtorch.sampling.moves.hamiltonian import GRADIENT_COST
from flagtorch.sampling.samplers import NEARLY, AutoSampler, Run
from flagtorch.sampling.schedule import drift
from flagtorch.sampling.state import State
from flagtorch.sampling.trace import Trace
from flagtorch.sampling.wide.dynamics import Point, transition
from flagtorch.sampling.wide.warmup import Ensemble

LEAST_LENGTH = 100  # draws of a chain, for its mean to show what the chain has not forgotten
MOST_COPIES = 8  # a long run is cut into copies of each chain, for the batch's sake
LEAST_BUDGETED = 20_000  # draws that the budget counts for, since a short run needs no less mixing
PARTING = 4  # trajectories, after which copies have little in common
ENOUGH = 1000  # an effective size of the slowest column, beyond which no more is paid for
ANNEALING_STEPS, ANNEALING_LEAPS = 100, 3


def _state(chains: Ensemble) -> State:
    anchor = torch.zeros_like(chains.sizes, dtype=torch.long)
    return State(chains.point.position, anchor, chains.point.terms)


def _onward(chains: Ensemble, rng: Random) -> Iterator[State]:
    while True:
        yield _state(chains := chains.moved(rng))


def run_wide(warm: Ensemble, sampler: AutoSampler, draws: int, rng: Random) -> Run:
    count = len(warm.sizes)
    copies = min(max(draws // (count * LEAST_LENGTH), 1), MOST_COPIES)
    chains = warm.take(torch.arange(count, device=rng.device).repeat_interleave(copies))
    for _ in range(PARTING * (copies > 1)):
        chains = chains.moved(rng)
    first, length = _state(chains), max(math.ceil(draws / len(chains.sizes)), LEAST_LENGTH)
    trace, sweeps, thin = Trace.blank(first, length), _onward(chains, rng), 1
    last = trace.fill(0, sweeps, thin)
    most = sampler.budget * max(LEAST_BUDGETED / draws, 1) / (GRADIENT_COST * chains.leaps)
    aim = min(sampler.share, ENOUGH / draws)
    while True:
        size, rhat = trace.summary(first.position.shape[1])
        if (size >= NEARLY * aim * trace.index.numel() and rhat <= AGREED) or 2 * thin > most:
            break
        trace, thin = trace.halved(), 2 * thin
        last = trace.fill(length // 2, sweeps, thin)
    log_evidence, error = _log_evidence(warm, rng)
    centred = not any(isinstance(bend, Centring) for bend in chains.space.bends)
    move = "hamiltonian" if centred else "non-centred hamiltonian"
    settings = {"sampler": "auto", "moves": move, "chains": len(first), "temperatures": 0}
    return Run(
        trace=trace,
        last=last,
        log_evidence=log_evidence,
        effective_size=size,
        rhat=rhat,
        drift=drift(first, last),
        settings=settings | {"thin": thin, "leaps": round(chains.leaps), "restarts": warm.restarts},
        aim=aim,
        checks={"log_evidence_error": error},
    )


def _log_evidence(chains: Ensemble, rng: Random) -> tuple[float, float]:
    """By annealing from a standard normal, which errs low, and back to it, which errs high.

    Returns the middle, and its error (Grosse, Ghahramani and Adams, "Sandwiching the Marginal
    Likelihood Using Bidirectional Monte Carlo", 2015).
    """
    white, space = chains.point.white, chains.space
    count, constant = len(white), white.shape[1] * LOG_SQRT_2PI
    point = space.at(torch.cat([rng.normal(*white.shape), white]))
    heat = torch.arange(2, device=rng.device).double().repeat_interleave(count)
    rise, work = (1 - 2 * heat) / ANNEALING_STEPS, torch.zeros_like(heat)

    def gap(at: Point) -> Tensor:
        return at.log_density + 0.5 * linalg.squared_norm(at.white) + constant

    def energy(at: Point) -> tuple[Tensor, Tensor]:
        return heat * gap(at) - 0.5 * linalg.squared_norm(at.white), (-at.white).lerp(
            at.force, heat[:, None]
        )

    for _ in range(ANNEALING_STEPS):
        work, heat = work + rise * gap(point), heat + rise
        point, _ = transition(point, space, chains.sizes.repeat(2), ANNEALING_LEAPS, rng, energy)
    ways = work.nan_to_num(-math.inf, neginf=-math.inf).view(2, count)
    low, high = (ways.logsumexp(1) - math.log(count)).tolist()
    low, high = low if math.isfinite(low) else -high, -high
    noise = (
        sum(1 / linalg.effective_count(way.softmax(0).nan_to_num(1.0)) for way in ways) - 2 / count
    )
    return (low + high) / 2, math.sqrt((high - low) ** 2 + max(noise, 0)) / 2
