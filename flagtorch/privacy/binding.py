"""Join the draws that are to be sent with the holder's model and rows."""

import math
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import torch

from flagtorch.errors import FlagtorchError
from flagtorch.models.binding import inherited_draws
from flagtorch.models.own_prior import model_prior_of
from flagtorch.models.problem import Problem
from flagtorch.models.roles import NoRole
from flagtorch.models.template import task_of
from flagtorch.priors.interface import Options
from flagtorch.priors.kernels import LocalKernel
from flagtorch.privacy.search import row_count
from flagtorch.stage.binding import bound_problem
from flagtorch.stage.rehearsal import split_rows
from flagtorch.stage.request import Request
from flagtorch.synthetic.pair import Task


def bound(request: Request, device: torch.device) -> tuple[Request, Problem]:
    """Bind the model with all that the draws lack as local, and with only its own variables."""
    try:
        problem = bound_problem(request, device, None)
    except NoRole as error:
        problem = bound_problem(request := replace(request, local=tuple(error.names)), device, None)
    assert request.prior is not None
    shared = [name for name in request.prior if name in problem.model.layout.variables]
    if len(shared) < len(request.prior.names):
        return bound(replace(request, prior=request.prior.select(*shared)), device)
    return request, problem


def task_for(request: Request, problem: Problem) -> Task:
    """Take any number of rows. The learned ones may be doubled only within the usual limit."""
    assert request.prior is not None
    draws, settings = inherited_draws(problem, request.prior), request.settings.learning
    options = Options(kernel=LocalKernel(), known=model_prior_of(problem, draws.points))
    task = task_of(problem, draws, options, replace(settings, most_terms=sys.maxsize))
    if isinstance(task, Task) and row_count(task.columns) == 1 < len(
        task.template.likelihood.outcomes
    ):
        task = "the model observes one value at each site, and no array of rows"
    if isinstance(task, str):
        raise FlagtorchError(
            f"What these draws give away cannot be measured, since {task}. That does not make "
            "them safe. It takes a Pyro, NumPyro or PyMC model that observes an array of rows."
        )
    return replace(task, settings=replace(task.settings, most_terms=settings.most_terms))


def with_fewer_rows(task: Task, request: Request, problem: Problem) -> Task:
    """Let some of the rows serve as the pattern, if they are many and give the same columns."""
    parts = math.ceil(row_count(task.columns) / task.settings.most_rows)
    if parts > 1 and isinstance(request.data, Mapping):
        with suppress(FlagtorchError):
            fewer = replace(request, data=split_rows(request.data, parts, True, 0)[0])
            other = bound_problem(fewer, task.draws.points.device, None)
            pattern = task_for(fewer, other)
            places, others = ([column.place for column in own.columns] for own in (task, pattern))
            if other.labels == problem.labels and places == others:
                return replace(task, template=pattern.template, columns=pattern.columns)
    return task
