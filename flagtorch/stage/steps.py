"""A stage from top to bottom: check, choose the prior, sample, judge, record."""

import os
from dataclasses import replace

import torch

from flagtorch import runtime
from flagtorch.errors import FlagtorchError, listing
from flagtorch.models.problem import Problem
from flagtorch.numerics.random import Random
from flagtorch.reservoir import Reservoir
from flagtorch.sampling.processes import Processes, under_torchrun
from flagtorch.sampling.samplers import AutoSampler
from flagtorch.stage.chains import sample
from flagtorch.stage.judgement import judge
from flagtorch.stage.outcome import Outcome, blend, named_draws
from flagtorch.stage.prior import choose_prior
from flagtorch.stage.record import record
from flagtorch.stage.request import Request, bound_problem


def run_stage(
    request: Request, seed: int | None, device: torch.device | str | None, distributed: bool | None
) -> Reservoir:
    shard = under_torchrun() if distributed is None else distributed
    if shard and str(device) == "cuda":
        device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    where = runtime.resolve_device(device, request.default_device())
    seed = runtime.resolve_seed(seed)
    processes = Processes(where) if shard else None
    seed = processes.common_seed(seed) if processes else seed
    with runtime.isolated(seed, len(request.history), where) as rng:
        placed = replace(request, prior=request.prior.to(where)) if request.prior else request
        problem = bound_problem(placed, where, processes)
        outcome = _posterior(placed, problem, rng)
        if request.robust is not None:
            outcome = blend(outcome, _under_own_prior(request, problem, rng), request.robust, rng)
        return record(request, problem, outcome)


def _posterior(request: Request, problem: Problem, rng: Random) -> Outcome:
    choice = choose_prior(request, problem, rng)
    chains = sample(request, problem, choice, rng)
    findings = judge(request, problem, choice.prior, chains, rng)
    del choice  # the result takes the anchors' memory
    values, chain = named_draws(request, chains)
    return Outcome(values=values, chains=chain, findings=findings)


def _under_own_prior(request: Request, inherited: Problem, rng: Random) -> Outcome:
    """The same data as a first stage."""
    first = replace(request, prior=None, new=(), keep=(), robust=None, sampler=AutoSampler())
    first = replace(first, data=inherited.data, coords=None, dims=None)
    problem = bound_problem(first, rng.device, inherited.distribute)
    if missing := inherited.kinds.keys() - problem.kinds.keys():
        raise FlagtorchError(f"robust needs a prior for {listing(sorted(missing))}.")
    return _posterior(first, problem, rng)
