"""Join a user's model, data and reservoir into one problem."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import torch

from flagtorch.calls.ledger import Ledger
from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.models.interface import Binding
from flagtorch.models.languages import language_of
from flagtorch.models.problem import Distribute, Problem
from flagtorch.models.roles import NoRole
from flagtorch.models.table_labels import with_table_labels
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims
from flagtorch.variables.draws import Draws
from flagtorch.variables.labelling import Labelling, absent_name
from flagtorch.variables.rounded import unrounded
from flagtorch.variables.static import StaticVariables

CPU = torch.device("cpu")


def bind(
    model: Any,
    data: Any,
    prior: Reservoir | None = None,
    *,
    local: Sequence[str] = (),
    new: Sequence[str] = (),
    new_parents: Collection[str] = (),
    keep: Sequence[str] = (),
    sampled: Collection[str] = (),
    integrate: bool = True,
    coords: Coords | None = None,
    dims: Dims | None = None,
    power: float = 1.0,
    device: torch.device = CPU,
    distribute: Distribute | None = None,
    ledger: Ledger | None = None,
    labelled: Callable[[Reservoir | None, Coords | None, Dims | None], Labelling] = Labelling,
) -> Problem:
    ledger = ledger or Ledger.unlimited()
    held, kinds = (dict(prior.draws), prior.supports) if prior else ({}, {})
    if stray := [name for name in keep if name not in held]:
        raise FlagtorchError(f"keep names {listing(stray)}; the reservoir holds {listing(held)}.")
    if prior and prior.imported:
        # Another tool's file has the old study's own local variables too.
        held = {name: values for name, values in held.items() if name not in local}
    data, coords, dims = with_table_labels(model, data, prior, coords, dims)
    labelling = labelled(prior, coords, dims)
    binding = Binding(
        model=model,
        data=data,
        device=device,
        inherited=held if prior else None,
        labelling=labelling,
        supports=kinds,
        local=local,
        new=[name for name in new if name not in held],
        new_parents=[name for name in new_parents if name not in held],
        sampled=sampled,
        integrate=integrate,
        power=power,
        ledger=ledger,
    )
    bound = language_of(model, data).bind(binding)
    if bound.unbatched:
        notice(
            "The model runs one draw at a time: still right, but far slower. It could not be "
            f"batched, since {bound.unbatched}"
        )
    variables = bound.layout.variables
    labelling.settle({**variables, **bound.hidden}, [*local, *bound.own_locals], bound.plates)
    for name in (name for name in new if name in held):
        if name not in variables or variables[name].new is None:
            raise FlagtorchError(
                f"{name!r} is in the reservoir and also new, yet it has no new groups. Drop it "
                "from new, or from the reservoir with Reservoir.select."
            )
    unused = [name for name in held if name not in variables]
    if prior and prior.imported:
        unused = [name for name in unused if name in keep]
        used = [name for name, variable in variables.items() if variable.inherited]
        if dropped := [name for name in prior if name not in (*used, *unused)]:
            notice(
                f"Left out the imported {listing(dropped)}, which the model does not share. To "
                "carry a variable along, name it in keep."
            )
    absent = {absent_name(name): variables[name] for name in labelling.absent}
    values = labelling.split({name: held[name] for name in (*unused, *labelling.absent)})
    carried = StaticVariables.carried(
        {name: values[name] for name in (*unused, *absent)},
        {**kinds, **{name: variable.kind for name, variable in absent.items()}},
        {name: v.fixed_support for name, v in absent.items() if v.fixed_support is not None},
    )
    return Problem(
        model=bound,
        carried=carried,
        labelling=labelling,
        data=dict(data) if isinstance(data, dict) else data,
        power=power,
        device=device,
        distribute=distribute,
        budget=ledger.budget,
    )


def bind_rest_as_local(model: Any, data: Any, prior: Reservoir | None, **options: Any) -> Problem:
    """Bind as `bind` does, and make local every variable that has no role."""
    try:
        return bind(model, data, prior, **options)
    except NoRole as error:
        local = [*options.pop("local", ()), *error.names]
        return bind(model, data, prior, local=local, **options)


def inherited_draws(problem: Problem, prior: Reservoir, widen: float = 1.0) -> Draws:
    """Return the reservoir's draws in the problem's unconstrained columns, chain by chain."""
    variables = problem.carried.layout.variables | problem.model.layout.variables
    names = [name for name in prior if name in variables and variables[name].inherited]
    prior, rounded = unrounded(prior, {name: problem.kinds[name] for name in names})
    values = {name: prior[name] for name in names}
    points = problem.unconstrain(values)
    given = prior.weights, prior.chains, problem.labels, prior.log_density, prior.components
    draws = replace(Draws.from_rows(points, *given), rounded=rounded)
    return draws if widen == 1 else draws.widened(widen)
