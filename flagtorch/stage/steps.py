"""A stage from top to bottom: check, choose the prior, sample, judge, record."""

import math
import os
import warnings
from contextlib import suppress
from dataclasses import replace

import torch

from flagtorch import runtime
from flagtorch.calls.budget import Budget, OutOfCalls
from flagtorch.calls.journal import Journal
from flagtorch.calls.ledger import Ledger
from flagtorch.errors import FlagtorchError, FlagtorchWarning, listing, notice
from flagtorch.models.interface import NotIntegrable
from flagtorch.models.problem import Problem
from flagtorch.numerics.random import Random
from flagtorch.progress import phase
from flagtorch.reservoir import Reservoir
from flagtorch.sampling.processes import Processes, under_torchrun
from flagtorch.sampling.samplers import AutoSampler
from flagtorch.stage.emulation import MOST_CALLS, emulated_posterior
from flagtorch.stage.outcome import Outcome, blend
from flagtorch.stage.posterior import posterior
from flagtorch.stage.record import record
from flagtorch.stage.request import Request, bound_problem
from flagtorch.verdict.misuse import notice_changed_links


def run_stage(
    request: Request, seed: int | None, device: torch.device | str | None, distributed: bool | None
) -> Reservoir:
    shard = under_torchrun() if distributed is None else distributed
    if shard and (request.one_by_one or request.max_evaluations):
        raise FlagtorchError(
            "A cap, or a likelihood of one draw, runs in one process. Leave torchrun out, and give "
            "LogLikelihood a pool."
        )
    if shard and str(device) == "cuda":
        device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    where = runtime.resolve_device(device, request.default_device())
    journal = Journal(request.resume)
    seed = runtime.resolve_seed(journal.seed if seed is None else seed)
    processes = Processes(where) if shard else None
    seed = processes.common_seed(seed) if processes else seed
    ledger = Ledger(Budget(request.max_evaluations or math.inf), journal, seed)
    with runtime.isolated(seed, len(request.history), where) as rng, ledger.kept():
        try:
            return _stage(replace(request, ledger=ledger), processes, rng)
        except OutOfCalls:
            raise FlagtorchError(
                f"max_evaluations={request.max_evaluations} is used up before any result: "
                f"{ledger.budget.spent:,} calls are spent, and more are needed. Raise it."
            ) from None


def _stage(request: Request, processes: Processes | None, rng: Random) -> Reservoir:
    phase("checking the model")
    placed = replace(request, prior=request.prior.to(rng.device)) if request.prior else request
    problem = bound_problem(placed, rng.device, processes)
    for text in problem.model.notices:
        notice(text)
    notice_changed_links(problem.model.links, request.history)
    placed = replace(placed, local=(*request.local, *problem.model.own_locals))
    budget = request.ledger.budget
    with budget.reserving(budget.left // 2 if request.robust and request.max_evaluations else 0):
        problem, outcome = _within_budget(placed, problem, rng)
    if request.robust is not None:
        outcome = blend(outcome, _under_own_prior(placed, problem, rng), request.robust, rng)
    request.ledger.notice_failures()
    return record(replace(request, local=placed.local), problem, outcome)


def _within_budget(request: Request, problem: Problem, rng: Random) -> tuple[Problem, Outcome]:
    """Chains that run out of calls leave enough for a surrogate."""
    if request.affords_chains:
        with suppress(OutOfCalls), request.ledger.budget.reserving(MOST_CALLS):
            return _summed_where_possible(request, problem, rng)
        if any(variable.bounds is None for variable in problem.model.hidden.values()):
            raise OutOfCalls
    return problem, emulated_posterior(request, problem, rng)


def _summed_where_possible(
    request: Request, problem: Problem, rng: Random
) -> tuple[Problem, Outcome]:
    """Only at the posterior can it be told whether local variables were rightly integrated out."""
    try:
        return problem, posterior(request, problem, rng)
    except NotIntegrable:
        hidden = problem.model.hidden
        continuous = [name for name, variable in hidden.items() if variable.bounds is None]
        request = replace(request, sampled=(*request.sampled, *(continuous or hidden)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FlagtorchWarning)  # binding has given them once
        again = bound_problem(request, rng.device, problem.distribute)
    return _summed_where_possible(request, again, rng)


def _under_own_prior(request: Request, inherited: Problem, rng: Random) -> Outcome:
    """The same data as a first stage."""
    first = replace(request, prior=None, new=(), keep=(), robust=None, sampler=AutoSampler())
    first = replace(first, data=inherited.data, coords=None, dims=None)
    problem = bound_problem(first, rng.device, inherited.distribute)
    if missing := inherited.kinds.keys() - problem.kinds.keys():
        raise FlagtorchError(f"robust needs a prior for {listing(sorted(missing))}.")
    return _within_budget(first, problem, rng)[1]
