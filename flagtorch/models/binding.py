"""Join a user's model, data and reservoir into one problem."""

from collections.abc import Sequence
from typing import Any

import torch

from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.models.interface import Binding
from flagtorch.models.languages import language_of
from flagtorch.models.problem import Distribute, Problem
from flagtorch.reservoir import Reservoir
from flagtorch.variables.draws import Draws
from flagtorch.variables.static import StaticVariables

CPU = torch.device("cpu")


def bind(
    model: Any,
    data: Any,
    prior: Reservoir | None = None,
    *,
    local: Sequence[str] = (),
    new: Sequence[str] = (),
    keep: Sequence[str] = (),
    power: float = 1.0,
    device: torch.device = CPU,
    distribute: Distribute | None = None,
) -> Problem:
    held, kinds = (dict(prior.draws), prior.supports) if prior else ({}, {})
    if stray := [name for name in keep if name not in held]:
        raise FlagtorchError(f"keep names {listing(stray)}; the reservoir holds {listing(held)}.")
    if prior and prior.imported:
        # Another tool's file has the old study's own local variables too.
        held = {name: values for name, values in held.items() if name not in local}
    binding = Binding(
        model=model,
        data=data,
        device=device,
        inherited=held if prior else None,
        supports=kinds,
        local=local,
        new=new,
    )
    bound = language_of(model, data).bind(binding)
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
    return Problem(bound, carried, power, device, distribute)


def inherited_draws(problem: Problem, prior: Reservoir, widen: float = 1.0) -> Draws:
    """The reservoir in the problem's unconstrained columns, chain by chain."""
    variables = problem.carried.layout.variables | problem.model.layout.variables
    values = {name: prior[name] for name, variable in variables.items() if variable.inherited}
    points = problem.unconstrain(values)
    draws = Draws.from_rows(points, prior.weights, prior.chains, problem.labels)
    return draws if widen == 1 else draws.widened(widen)
