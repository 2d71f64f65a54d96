"""A bound model as the template of synthetic rows."""

import math

import torch
from torch import Tensor

from flagtorch.models.problem import Problem
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.priors.interface import Options
from flagtorch.synthetic.columns import find_columns
from flagtorch.synthetic.likelihood import OpenLikelihood, Template
from flagtorch.synthetic.pair import Task
from flagtorch.synthetic.settings import LearningSettings
from flagtorch.synthetic.start import page_count
from flagtorch.variables.draws import Draws
from flagtorch.variables.labelling import absent_name

FILLER_DRAWS = 63
MODEL_ERRORS = (RuntimeError, ValueError, IndexError, TypeError)  # on rows that it was not made for
# One reason serves for all, since a report must not tell whether the holder has many rows.
UNSUITED = "the model has no rows or too many, no gradient, or discrete local variables"


def failure(error: Exception) -> str:
    """Name an error by its type alone. Its message could quote the holder's data."""
    return f"the model fails on other rows, with a {type(error).__name__}"


def task_of(
    problem: Problem,
    draws: Draws,
    options: Options,
    settings: LearningSettings,
    held: Tensor | None = None,
) -> Task | str:
    """Return the task of learning rows like the holder's from the draws, or why there is none.

    `held` are the inherited columns that the draws have, if not all.
    """
    held = torch.arange(draws.dim, device=draws.points.device) if held is None else held
    labels = [problem.labels[column] for column in held.tolist()]
    known = {*problem.model.layout.variables, *map(absent_name, problem.labelling.absent)}
    if not known.issuperset(labels):
        return "the reservoir has variables that the model lacks"
    try:
        if not problem.differentiable or (likelihood := problem.model.opened()) is None:
            return UNSUITED
        if (terms := likelihood.cost) > settings.most_terms:
            return UNSUITED
        template = _template(problem, likelihood, draws.even_points(FILLER_DRAWS), held)
        columns = find_columns(template, draws.points[0])
    except Exception as error:
        return failure(error)
    if not columns or page_count(template, columns, 1) * terms > settings.most_terms:
        return UNSUITED
    assert options.known is not None
    return Task(
        template=template,
        columns=columns,
        draws=draws,
        labels=labels,
        base=options.base or options.known.log_prior,
        prior_terms=options.known.terms,
        settings=settings.for_model(draws.dim, bool(problem.model.hidden)),
    )


def _template(
    problem: Problem, likelihood: OpenLikelihood, points: Tensor, held: Tensor
) -> Template:
    theta = points.new_zeros(len(points), problem.inherited).index_copy(1, held, points)
    others = torch.ones(problem.width, dtype=torch.bool, device=held.device).index_fill(
        0, held, False
    )
    order = torch.cat([held, others.nonzero()[:, 0]])
    return Template(
        likelihood=likelihood,
        places=order.argsort()[_places(problem, held.device)],
        fillers=median(problem.complete(theta, Random(0, held.device)))[others],
        continuous=problem.continuous - len(held),
    )


def _places(problem: Problem, device: torch.device) -> Tensor:
    """Say for each turn which of the problem's columns fills each of the model's.

    Along an axis with absent groups, all the old groups fill the model's places in rotation. Any
    other axis keeps its order, which may be that of time.
    """
    layout, labelling = problem.model.layout, problem.labelling
    own = torch.arange(problem.skipped, problem.width, device=device)
    rotated = [a for n in labelling.absent for a in labelling.matches[n].along if a.has_absent]
    olds = (sum(source is not None for source in a.sources) / a.length for a in rotated)
    places = own.repeat(math.ceil(max(olds, default=1)), 1)
    for name, absent in labelling.absent.items():
        columns = layout.split(own - problem.skipped, raw=True)[name]
        model_part = tuple(slice(length) for length in columns.shape[: absent.ndim])
        union = columns.new_zeros(*absent.shape, *columns.shape[absent.ndim :])
        union[model_part] = columns + problem.skipped
        first, absent = problem.labels.index(absent_name(name)), absent.to(device)
        union[absent] = first + torch.arange(union[absent].numel(), device=device).view_as(
            union[absent]
        )
        for turn, row in enumerate(places):
            chosen = union
            for axis, along in enumerate(labelling.matches[name].along[: absent.ndim]):
                old = [place for place, source in enumerate(along.sources) if source is not None]
                slots = range(turn * along.length, (turn + 1) * along.length)
                if along.has_absent:
                    chosen = chosen.index_select(
                        axis, own.new_tensor([old[s % len(old)] for s in slots])
                    )
            row[columns.flatten()] = chosen.flatten()
    return places
