"""A stage from top to bottom: check, choose the prior, sample, judge, record."""

import os
import warnings
from dataclasses import replace

import torch

from flagtorch import runtime
from flagtorch.errors import FlagtorchError, FlagtorchWarning, listing, notice
from flagtorch.models.interface import NotIntegrable
from flagtorch.models.problem import Problem
from flagtorch.numerics.random import Random
from flagtorch.reservoir import Reservoir
from flagtorch.sampling.processes import Processes, under_torchrun
from flagtorch.sampling.samplers import AutoSampler
from flagtorch.stage.chains import sample
from flagtorch.stage.judgement import judge, judge_weights
from flagtorch.stage.outcome import Outcome, blend, kept_rows, named_draws
from flagtorch.stage.prior import Choice, choose_prior
from flagtorch.stage.record import record
from flagtorch.stage.request import Request, bound_problem
from flagtorch.stage.reweighting import reweighted
from flagtorch.stage.steadying import steadied, steadying_draws
from flagtorch.verdict.misuse import notice_changed_links

LEAST_WEIGHTS = 100  # effective draws, with which reweighting beats chains that hardly move
ERROR_OF_GAP = 0.7  # in standard deviations, at least; reweighting serves if its noise is less
STUCK = 0.06  # an effective fraction of the draws at which the chains have hardly moved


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
        for text in problem.model.notices:
            notice(text)
        notice_changed_links(problem.model.links, request.history)
        placed = replace(placed, local=(*request.local, *problem.model.own_locals))
        problem, outcome = _summed_where_possible(placed, problem, rng)
        if request.robust is not None:
            outcome = blend(outcome, _under_own_prior(placed, problem, rng), request.robust, rng)
        return record(replace(request, local=placed.local), problem, outcome)


def _summed_where_possible(
    request: Request, problem: Problem, rng: Random
) -> tuple[Problem, Outcome]:
    """Only at the posterior can it be told whether local variables were rightly integrated out."""
    try:
        return problem, _posterior(request, problem, rng)
    except NotIntegrable:
        hidden = problem.model.hidden
        continuous = [name for name, variable in hidden.items() if variable.bounds is None]
        request = replace(request, sampled=(*request.sampled, *(continuous or hidden)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FlagtorchWarning)  # binding has given them once
        again = bound_problem(request, rng.device, problem.distribute)
    again.count.evaluations = problem.count.evaluations
    return _summed_where_possible(request, again, rng)


def _posterior(request: Request, problem: Problem, rng: Random) -> Outcome:
    choice = choose_prior(request, problem, rng)
    if choice.free and choice.trial and not choice.faithful:
        least = (ERROR_OF_GAP * choice.trial.fidelity.gap) ** -2
        if outcome := _by_weights(request, problem, choice, least, rng):
            return outcome
    chains = sample(request, problem, choice, rng)
    findings = judge(request, problem, choice, chains, rng)
    if (
        choice.prior
        and choice.prior.standalone
        and findings.effective_size < STUCK * request.num_draws
    ):
        least = max(findings.effective_size, LEAST_WEIGHTS)
        if outcome := _by_weights(request, problem, choice, least, rng):
            return outcome
    earlier = steadying_draws(request, choice)
    del choice  # the result takes the anchors' memory
    rows, chain = kept_rows(request, chains)
    if earlier is not None:
        rows, findings = steadied(problem, earlier, chains, rows, findings, rng)
    values = named_draws(request, chains.view, chains.run.trace.position, rows, rng)
    return Outcome(values=values, chains=chain, findings=findings)


def _by_weights(
    request: Request, problem: Problem, choice: Choice, least: float, rng: Random
) -> Outcome | None:
    """The real draws resampled, if they are then worth at least so many."""
    assert choice.prior is not None
    found = reweighted(problem, choice.prior.real_draws(), request.num_draws, rng)
    if not found.effective >= least:
        return None
    rows = rng.resample(found.weights, request.num_draws)
    values = named_draws(request, problem, found.position, rows, rng)
    return Outcome(values=values, chains=None, findings=judge_weights(problem, choice, found, rows))


def _under_own_prior(request: Request, inherited: Problem, rng: Random) -> Outcome:
    """The same data as a first stage."""
    first = replace(request, prior=None, new=(), keep=(), robust=None, sampler=AutoSampler())
    first = replace(first, data=inherited.data, coords=None, dims=None)
    problem = bound_problem(first, rng.device, inherited.distribute)
    if missing := inherited.kinds.keys() - problem.kinds.keys():
        raise FlagtorchError(f"robust needs a prior for {listing(sorted(missing))}.")
    return _summed_where_possible(first, problem, rng)[1]
