"""`disclosure`: what a holder's draws give away of the rows that made them."""

import sys
import warnings
from dataclasses import replace
from typing import Any

import torch

from flagtorch import runtime
from flagtorch.batching.capture import released
from flagtorch.errors import FlagtorchError, FlagtorchWarning, notice
from flagtorch.models.binding import inherited_draws
from flagtorch.models.own_prior import model_prior_of
from flagtorch.models.problem import Problem
from flagtorch.models.roles import NoRole
from flagtorch.models.template import task_of
from flagtorch.priors.interface import Options
from flagtorch.priors.kernels import LocalKernel
from flagtorch.privacy import findings
from flagtorch.privacy.groups import Dependence
from flagtorch.privacy.relay import after_prior
from flagtorch.privacy.result import Disclosure
from flagtorch.progress import phase
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims
from flagtorch.stage.request import Request, bound_problem
from flagtorch.stage.transfer import ModelLike, require_reservoir
from flagtorch.synthetic.pair import Task


def disclosure(
    reservoir: Reservoir,
    model: ModelLike,
    data: Any = None,
    *,
    prior: Reservoir | None = None,
    coords: Coords | None = None,
    dims: Dims | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
) -> Disclosure:
    """Find the rows that a recipient of these draws could recover. It is a lower bound.

    Args:
        reservoir: The draws that are about to be sent. Variables that they lack count as local.
        model: The Pyro, NumPyro or PyMC model that made them.
        data: This holder's own rows.
        prior: The reservoir that this holder updated, if a recipient may have that too.
        coords, dims, seed, device: As in `update`.
    """
    require_reservoir("reservoir", reservoir)
    if prior is not None:
        require_reservoir("prior", prior)
        if reservoir.report and reservoir.report.parent != prior.fingerprint():
            notice("The reservoir's history does not name prior as its parent. Check the files.")
    used = reservoir.report.settings if reservoir.report else {}
    request = Request(
        prior=reservoir,
        model=model,
        data=data,
        num_draws=2,
        coords=coords,
        dims=dims,
        power=used.get("power", 1.0),
    )
    where = runtime.resolve_device(device, request.default_device())
    with (
        runtime.isolated(runtime.resolve_seed(seed), -2, where) as rng,
        released(),
        warnings.catch_warnings(action="ignore", category=FlagtorchWarning),  # they are a stage's
    ):
        phase("checking the model")
        request, problem = _bound(replace(request, prior=reservoir.to(where)), where)
        task = _task(request, problem)
        dependence = Dependence(problem, task, rng)
        relayed = prior is not None or any(
            stage.parent or stage.parts for stage in reservoir.history
        )
        found = [
            *findings.small_groups(dependence, relayed),
            *findings.labels(dependence, reservoir),
            *findings.unexamined([name for name in reservoir if name not in problem.kinds]),
        ]
        if prior is not None:
            phase("fitting the prior")
            update = replace(request, widen=used.get("widen", 1.0))
            task = after_prior(task, problem, update, prior.to(where), rng)
        elif relayed:
            found.append((None, findings.EARLIER))
        phase("searching for the rows")
        found = [*findings.near_rows(task, prior is not None, rng), *found]
    exposed = torch.zeros(dependence.count, dtype=torch.bool, device="cpu")
    for rows, _ in found:
        exposed |= False if rows is None else rows.cpu()
    return Disclosure(exposed, tuple(finding for _, finding in found))


def _bound(request: Request, device: torch.device) -> tuple[Request, Problem]:
    """Bind the model with all that the draws lack as local, and with only its own variables."""
    try:
        problem = bound_problem(request, device, None)
    except NoRole as error:
        problem = bound_problem(request := replace(request, local=tuple(error.names)), device, None)
    assert request.prior is not None
    shared = [name for name in request.prior if name in problem.model.layout.variables]
    if len(shared) < len(request.prior.names):
        return _bound(replace(request, prior=request.prior.select(*shared)), device)
    return request, problem


def _task(request: Request, problem: Problem) -> Task:
    """Take any number of rows. Their number may double only within the usual limit."""
    assert request.prior is not None
    draws, settings = inherited_draws(problem, request.prior), request.settings.learning
    options = Options(kernel=LocalKernel(), known=model_prior_of(problem, draws.points))
    task = task_of(problem, draws, options, replace(settings, most_terms=sys.maxsize))
    if isinstance(task, str):
        raise FlagtorchError(
            f"What these draws give away cannot be measured, since {task}. That does not make "
            "them safe. It takes a Pyro, NumPyro or PyMC model that observes its rows one by one."
        )
    return replace(task, settings=replace(task.settings, most_terms=settings.most_terms))
