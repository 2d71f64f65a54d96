"""Work on one order of a mixture's components, and give the result every order again."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from flagtorch.models.problem import Problem
from flagtorch.models.relabelling import Ordering, Symmetry
from flagtorch.numerics.random import Random
from flagtorch.sampling.start import Start
from flagtorch.sampling.state import State
from flagtorch.stage.request import Request
from flagtorch.stage.view import View

MARK = "components"  # in a stage's settings: how many, if its draws have every order alike


def log_orders(symmetry: Symmetry | None) -> float:
    return math.lgamma(symmetry.count + 1) if symmetry else 0.0


def ordered_start(view: View, start: Start) -> tuple[View, Start, Symmetry | None]:
    """Sort a first stage's particles, and add the walls that keep them sorted."""
    ordering = Ordering.find(view.likelihood, rows := start.state.position)
    if ordering is None or not (rows := ordering.sorted(rows)).isfinite().all():
        return view, start, None
    view = view.within(ordering.walls(rows))
    state = State(rows, start.state.anchor, view.evaluate(rows))
    evidence = start.log_evidence - log_orders(ordering.symmetry)
    return view, replace(start, state=state, log_evidence=evidence), ordering.symmetry


def matched_start(
    start: Start, symmetry: Symmetry, may_order: bool
) -> tuple[Start, Symmetry | None]:
    """Take chains that the warm-up has given one order. Return the symmetry to shuffle them by.

    The result gets every order only if sorting by a key brings this one back. Otherwise the next
    holder could not undo the shuffle, so the draws keep their order.
    """
    rows = start.state.position
    if may_order and (ordering := Ordering.find(symmetry.problem, rows)):
        orders = rows[:, ordering.key].argsort(1)
        if ordering.symmetry.count == symmetry.count and (orders == orders[0]).all():
            return start, symmetry
    labels = {"labels": f"one order of {symmetry.count} components"}
    return replace(start, settings=start.settings | labels), None


def ordered_prior(
    request: Request, problem: Problem, rng: Random
) -> tuple[Request, Symmetry | None]:
    """Sort the reservoir, if its stage gave it every order and this model is symmetric too."""
    prior = request.prior
    count = request.history[-1].settings.get(MARK) if request.history else None
    if prior is None or not count:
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


class Relabeller:
    """Gives the chains of a windowed warm-up one order, once it finds that a model has several."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.found: Symmetry | None = None
        self.log_modes = 0.0  # of which the relabelled chains see only one
        self.searched = problem.inherited > 0  # a reservoir's draws have fixed the order already

    @property
    def symmetry(self) -> Symmetry | None:
        """The model's symmetry, if its orders were separate modes in the last window."""
        return self.found if self.log_modes else None

    def __call__(self, seen: Tensor, now: Tensor) -> tuple[Tensor, Tensor] | None:
        if not self.searched:
            self.found, self.searched = Symmetry.find(self.problem, now), True
        self.log_modes = self.found.log_modes(seen) if self.found else 0.0
        if self.symmetry is None:
            return None
        rows = self.symmetry.matched(torch.cat([seen.flatten(0, 1), now]), seen[0])
        return rows[: -len(now)].view_as(seen), rows[-len(now) :]
