"""The prior that a holder updated, which a recipient who has both reservoirs can divide out."""

from dataclasses import replace

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError
from flagtorch.models.own_prior import OwnPrior
from flagtorch.models.problem import Problem
from flagtorch.numerics.random import Random
from flagtorch.reservoir import Reservoir
from flagtorch.stage.binding import bound_problem
from flagtorch.stage.prior import choose_prior
from flagtorch.stage.request import Request
from flagtorch.synthetic.pair import Task

NO_UPDATE = (
    "The reservoir has other variables or groups than an update of that prior with these data "
    "would have. Give as prior the reservoir that this holder updated."
)


def after_prior(
    task: Task, problem: Problem, request: Request, prior: Reservoir, rng: Random
) -> Task:
    """Return the task of explaining only what the holder's update added to `prior`.

    `problem` and `request` have the update's result in the place of that. New groups and variables
    keep the model's prior.
    """
    assert request.prior is not None
    names = request.prior.names
    if not (shared := [name for name in prior if name in names]):
        raise FlagtorchError(NO_UPDATE)
    new = tuple(name for name in names if name not in shared)
    update = replace(request, prior=prior.select(*shared), new=new)
    earlier = bound_problem(update, rng.device, None)
    sources = _sources(earlier, problem, update)
    fitted = choose_prior(update, earlier, update.plan(earlier), rng).prior
    assert fitted is not None
    old, added = sources.argsort().tensor_split([earlier.inherited])
    own = OwnPrior(problem, task.draws.points)

    def base(theta: Tensor) -> Tensor:
        values = fitted.smooth.log_prob(theta.index_select(1, old))
        if not len(added):
            return values
        return values + own.by_column(own.filled(theta)).index_select(2, added).sum((1, 2))

    return replace(task, base=base, draws=replace(task.draws, log_density=None))


def _sources(earlier: Problem, later: Problem, update: Request) -> Tensor:
    """Return the earlier problem's column for each that the later one inherits.

    They are found by passing a different value in each column through the variables' names.
    """
    marks = torch.arange(earlier.width, device=earlier.discrete_bounds.device).double()
    values, result = earlier.constrain(marks[None] / earlier.width), later.labelling.prior
    assert result is not None
    local = (*update.local, *earlier.model.own_locals)
    shapes = {name: tuple(own.shape[1:]) for name, own in values.items() if name not in local}
    if shapes != result.shapes:
        raise FlagtorchError(NO_UPDATE)
    return (later.unconstrain({name: values[name] for name in shapes})[0] * earlier.width).round()
