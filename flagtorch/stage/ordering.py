"""Work on one order of a mixture's components, and give the result every order again."""

import math
from dataclasses import replace

from flagtorch.models.problem import Problem
from flagtorch.models.relabelling import Ordering, Symmetry
from flagtorch.numerics.random import Random
from flagtorch.sampling.state import State
from flagtorch.sampling.tempering import Start
from flagtorch.stage.request import Request

MARK = "components"  # in a stage's settings: how many, if its draws have every order alike


def _may_order(request: Request, problem: Problem) -> bool:
    plain = problem.width == problem.continuous and not (problem.skipped or request.gibbs)
    return plain and not (request.max_evaluations or problem.model.counts_calls)


def log_orders(symmetry: Symmetry | None) -> float:
    return math.lgamma(symmetry.count + 1) if symmetry else 0.0


def ordered_start(
    request: Request, problem: Problem, start: Start
) -> tuple[Problem, Start, Symmetry | None]:
    """A first stage's particles sorted, and the problem with walls that keep them so."""
    rows = start.state.position
    ordering = Ordering.find(problem, rows) if _may_order(request, problem) else None
    if ordering is None or not (rows := ordering.sorted(rows)).isfinite().all():
        return problem, start, None
    problem = problem.within(ordering.walls(rows))
    state = State(rows, start.state.anchor, problem.evaluate(rows))
    evidence = start.log_evidence - log_orders(ordering.symmetry)
    return problem, replace(start, state=state, log_evidence=evidence), ordering.symmetry


def ordered_prior(
    request: Request, problem: Problem, rng: Random
) -> tuple[Request, Symmetry | None]:
    """The reservoir sorted, if its stage gave it every order and this model is symmetric too."""
    prior = request.prior
    count = request.history[-1].settings.get(MARK) if request.history else None
    if prior is None or not count or request.widen != 1 or not _may_order(request, problem):
        return request, None
    rows = problem.complete(problem.unconstrain({name: prior[name] for name in prior}), rng)
    ordering = Ordering.find(problem, rows)
    if ordering is None or ordering.symmetry.count != count:
        return request, None
    values = problem.constrain(ordering.sorted(rows))
    if any(values[name].shape != prior[name].shape for name in prior):  # there are new groups
        return request, None
    prior = replace(prior, draws={name: values[name] for name in prior})
    return replace(request, prior=prior), ordering.symmetry
