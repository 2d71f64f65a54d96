"""Join a user's model, data and reservoir into one problem."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.models.function import FunctionModel, LogLikelihood
from flagtorch.models.layout import Model
from flagtorch.models.problem import Problem
from flagtorch.models.pyro_model import PyroModel
from flagtorch.models.static import StaticVariables
from flagtorch.priors.draws import Draws
from flagtorch.reservoir import Reservoir


def bind(
    model: Any,
    data: Any,
    prior: Reservoir | None,
    local: Sequence[str],
    new: Sequence[str],
    keep: Sequence[str],
    power: float,
    device: torch.device,
    share: Callable[[Callable[[Tensor], Tensor], Tensor], Tensor] | None = None,
) -> Problem:
    held, kinds = (dict(prior.draws), prior.supports) if prior else ({}, {})
    if stray := [name for name in keep if name not in held]:
        raise FlagtorchError(f"keep names {listing(stray)}; the reservoir holds {listing(held)}.")
    if prior and prior.imported:
        # Another tool's file has the old study's own local variables too.
        held = {name: values for name, values in held.items() if name not in local}
    inherited = held if prior else None
    bound: Model
    if isinstance(model, LogLikelihood):
        bound = FunctionModel(model, data, inherited, kinds, local, new, device)
    elif callable(model):
        bound = PyroModel(model, data, inherited, local, new, device)
    else:
        raise FlagtorchError(f"model must be a Pyro model or a LogLikelihood, not {model!r}.")
    unused = [name for name in held if name not in bound.layout.variables]
    if prior and prior.imported:
        unused = [name for name in unused if name in keep]
        used = [name for name, variable in bound.layout.variables.items() if variable.inherited]
        if dropped := [name for name in prior if name not in (*used, *unused)]:
            notice(
                f"Left out the imported {listing(dropped)}, which the model does not share. To "
                "carry a variable along, name it in keep."
            )
    carried = StaticVariables.carried({name: held[name] for name in unused}, kinds)
    return Problem(bound, carried, power, device, share)


def inherited_draws(problem: Problem, prior: Reservoir, widen: float = 1.0) -> Draws:
    """The reservoir in the problem's unconstrained columns, chain by chain."""
    variables = problem.carried.layout.variables | problem.model.layout.variables
    values = {name: prior[name] for name, variable in variables.items() if variable.inherited}
    points = problem.unconstrain(values)
    draws = Draws.from_rows(points, prior.weights, prior.chains, problem.labels)
    return draws if widen == 1 else draws.widened(widen)
