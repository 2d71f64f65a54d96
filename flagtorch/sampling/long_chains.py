"""Run a few Hamiltonian chains, for models with too many columns for thousands of particles."""

import math
from dataclasses import replace

import torch

from flagtorch.numerics.random import Random
from flagtorch.sampling import annealing
from flagtorch.sampling.run import Length, Run, run_chains
from flagtorch.sampling.samplers import AutoSampler
from flagtorch.sampling.schedule import Sweeps
from flagtorch.sampling.state import Target
from flagtorch.sampling.windows import LongChainSettings, Warm

MOST_COPIES = 8  # a long run is cut into copies of each chain, for the batch's sake
PARTING = 4  # trajectories, after which copies have little in common


def run_long_chains(
    warm: Warm,
    target: Target,
    sampler: AutoSampler,
    draws: int,
    settings: LongChainSettings,
    rng: Random,
) -> Run:
    """Draw from chains that `warm_up` has prepared, and anneal for the evidence."""
    count, schedule = len(warm.state), warm.schedule()
    copies = min(max(draws // (count * settings.least_length), 1), MOST_COPIES)
    state = warm.state.take(torch.arange(count, device=rng.device).repeat_interleave(copies))
    sweeps = Sweeps(schedule, state, target, rng)
    for _ in range(PARTING * (copies > 1)):
        state = next(sweeps)
    # Chains that never came to rest are unreliable however long they run.
    budget = sampler.budget * max(settings.least_budgeted / draws, 1) if warm.arrived else 0
    length = Length(
        draws=max(math.ceil(draws / len(state)), settings.least_length),
        most_thin=budget / schedule.cost,
        aim=min(sampler.share, settings.enough / draws),
    )
    evidence, error = annealing.log_evidence(
        warm.move, warm.state, target, settings.temperatures, rng
    )
    run = run_chains(schedule, state, target, length, lambda: evidence, rng)
    steps = round(sum(warm.lengths) / len(warm.lengths))
    run = run.described(sampler="auto", temperatures=0, leaps=steps, restarts=warm.restarts)
    return replace(run, checks={"log_evidence_error": error})
