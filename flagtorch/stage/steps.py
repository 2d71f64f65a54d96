"""A stage from top to bottom: check, choose the prior, sample, judge, record."""

import math
import os
import warnings
from dataclasses import replace
from functools import partial

import torch

from flagtorch import runtime
from flagtorch.batching.capture import released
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
from flagtorch.stage.binding import bound_problem, placed_on, plausible_rows
from flagtorch.stage.emulation import emulated_posterior
from flagtorch.stage.outcome import Outcome, blend
from flagtorch.stage.plan import Fallback
from flagtorch.stage.posterior import posterior, quantities_of
from flagtorch.stage.record import record
from flagtorch.stage.request import Request
from flagtorch.stage.ties import tie_doubts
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
    with runtime.isolated(seed, len(request.history), where) as rng, ledger.kept(), released():
        try:
            return _stage(replace(request, ledger=ledger), processes, rng)
        except OutOfCalls:
            raise FlagtorchError(
                f"max_evaluations={request.max_evaluations} is used up before any result: "
                f"{ledger.budget.spent:,} calls are spent, and more are needed. Raise it."
            ) from None


def _stage(request: Request, processes: Processes | None, rng: Random) -> Reservoir:
    phase("checking the model")
    placed = placed_on(request, rng.device)
    problem = bound_problem(placed, rng.device, processes)
    for text in problem.model.notices:
        notice(text)
    notice_changed_links(problem.model.links, request.history)
    placed = replace(placed, local=(*request.local, *problem.model.own_locals))
    rows = partial(plausible_rows, placed, problem)
    quantities_of(placed, problem).try_out(rows)
    ties = list(tie_doubts(problem, rows, request.has_scarce_calls(problem)))
    budget = request.ledger.budget
    with budget.reserving(budget.left // 2 if request.robust and request.max_evaluations else 0):
        problem, outcome = _with_fallbacks(placed, problem, rng)
    if request.robust is not None:
        outcome = blend(outcome, _under_own_prior(placed, problem, rng), request.robust, rng)
    request.ledger.notice_failures()
    findings = replace(
        outcome.findings,
        doubts=[*ties, request.revision.doubt(request.history), *outcome.findings.doubts],
    )
    return record(
        replace(request, local=placed.local), problem, replace(outcome, findings=findings)
    )


def _with_fallbacks(request: Request, problem: Problem, rng: Random) -> tuple[Problem, Outcome]:
    """Attempt the stage until no fall-back is left to take. The report names those that were."""
    taken: list[Fallback] = []
    found = _by_chains(request, problem, rng) if request.affords_chains else None
    while found is Fallback.NOT_INTEGRABLE:  # each time, fewer variables are hidden
        taken.append(found)
        request, problem = _with_sampled_locals(request, problem, rng)
        found = _by_chains(request, problem, rng)
    if found is Fallback.OUT_OF_CALLS:
        taken.append(found)
        if any(variable.bounds is None for variable in problem.model.hidden.values()):
            raise OutOfCalls
    outcome = found if isinstance(found, Outcome) else emulated_posterior(request, problem, rng)
    if not taken:
        return problem, outcome
    text = "; ".join(dict.fromkeys(fallback.value for fallback in taken))
    findings = replace(outcome.findings, settings=outcome.findings.settings | {"fallback": text})
    return problem, replace(outcome, findings=findings)


def _by_chains(request: Request, problem: Problem, rng: Random) -> Outcome | Fallback:
    """Sample with the likelihood itself, and keep back enough calls for a surrogate.

    A cap, or an integral that proves wrong at the posterior, interrupts the chains from within an
    evaluation. Here alone is that caught, and turned into a value.
    """
    try:
        with request.ledger.budget.reserving(request.settings.surrogate_calls):
            return posterior(request, problem, rng)
    except NotIntegrable:
        return Fallback.NOT_INTEGRABLE
    except OutOfCalls:
        return Fallback.OUT_OF_CALLS


def _with_sampled_locals(
    request: Request, problem: Problem, rng: Random
) -> tuple[Request, Problem]:
    """Bind again, with columns for the hidden continuous variables, or else for all the hidden."""
    hidden = problem.model.hidden
    continuous = [name for name, variable in hidden.items() if variable.bounds is None]
    request = replace(request, sampled=(*request.sampled, *(continuous or hidden)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FlagtorchWarning)  # binding has given them once
        return request, bound_problem(request, rng.device, problem.distribute)


def _under_own_prior(request: Request, inherited: Problem, rng: Random) -> Outcome:
    """Fit the same data as a first stage."""
    first = replace(request, prior=None, new=(), keep=(), robust=None, sampler=AutoSampler())
    first = replace(first, data=inherited.data, coords=None, dims=None)
    problem = bound_problem(first, rng.device, inherited.distribute)
    if missing := inherited.kinds.keys() - problem.kinds.keys():
        raise FlagtorchError(f"robust needs a prior for {listing(sorted(missing))}.")
    return _with_fallbacks(first, problem, rng)[1]
