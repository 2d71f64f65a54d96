"""Assign roles to a program's variables, check it, and marginalise its locals where possible."""

from dataclasses import replace

from torch import Tensor

from flagtorch.batching.batched import PROBES
from flagtorch.errors import FlagtorchError, listing
from flagtorch.models import refusals
from flagtorch.models.foreign import review
from flagtorch.models.foreign.model import ForeignModel
from flagtorch.models.foreign.priors import Drawer
from flagtorch.models.foreign.program import Program
from flagtorch.models.interface import Binding, Model
from flagtorch.models.roles import check_roles
from flagtorch.models.summing.choice import summed_out
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import checked_coords
from flagtorch.variables.labelling import Labelling, require_whole_events
from flagtorch.variables.layout import Layout


def _match_inherited(program: Program, held: dict[str, Tensor], labelling: Labelling) -> None:
    for name in held:
        variable = program.latent[name].variable
        require_whole_events(variable, labelling.match(name, variable.shape, variable.plates))


def _adopt_coords(program: Program, shared: list[str], labelling: Labelling) -> None:
    """Use the model's own labels for the axes of shared variables, where the user gave none."""
    prior, own = labelling.prior, {}
    for name in shared:
        old = prior.axes(name) if prior and name in prior.draws else None
        numbered = old is None or any(axis and axis.labels[0].isdecimal() for axis in old)
        for axis in program.coords.keys() & program.latent[name].variable.plates:
            # The whole numbers from 0 may be no more than positions.
            if numbered or list(program.coords[axis]) != list(range(len(program.coords[axis]))):
                own[axis] = program.coords[axis]
    labelling.coords = checked_coords(own) | labelling.coords


def bind(program: Program, binding: Binding) -> Model:
    latent, labelling = program.latent, binding.labelling
    named = (*binding.local, *binding.new, *(binding.inherited or ()))
    own = [name for name, site in latent.items() if site.own_local and name not in named]
    binding = replace(binding, local=(*binding.local, *own))
    if not program.observed and binding.power:
        raise refusals.no_observations(
            "Give a variable its data, with obs= in NumPyro or observed= in PyMC."
        )
    check_roles(latent, binding)
    for name, site in latent.items():
        if site.variable.bounds is not None and name not in binding.local:
            raise refusals.discrete_shared(name)
        if site.refusal:
            raise site.refusal
    shared = [name for name in latent if name not in binding.local]
    held = {name: v for name, v in (binding.inherited or {}).items() if name in latent}
    _adopt_coords(program, shared, labelling)
    _match_inherited(program, held, labelling)
    drawer, few = Drawer(program, {name: labelling.matches[name] for name in held}), {}
    for name, draws in held.items():
        rows = [place * len(draws) // PROBES for place in range(PROBES)]
        few[name] = labelling.matches[name].in_model(draws[rows]).double()
    drawer.fit_stand_ins(few)
    layout = Layout(
        [
            replace(site.variable, inherited=name in held, new=drawer.new.get(name))
            for name, site in latent.items()
        ]
    )
    whole = ForeignModel(drawer, layout, drawer.latent(few, PROBES), binding.power)
    review.check(whole, binding)
    notices = [*program.notices, *review.notices(whole, shared, own, binding)]
    model = summed_out(whole, binding, None)
    model.plates, model.notices, model.own_locals = program.plates, notices, tuple(own)
    model.design = program.design
    return model


def predict(program: Program, draws: Reservoir, labelling: Labelling) -> dict[str, Tensor]:
    held = {name: draws[name] for name in draws if name in program.latent}
    if not held:
        raise FlagtorchError(f"The model samples none of {listing(draws.names)}.")
    _adopt_coords(program, [name for name in held if name in draws.dims], labelling)
    _match_inherited(program, held, labelling)
    labelling.check_names([*program.latent, *program.observed], program.plates)
    labelling.site_plates = {
        **{name: site.variable.plates for name, site in program.latent.items()},
        **{name: site.plates for name, site in program.observed.items()},
        **program.derived_plates,
    }
    labelling.model_coords = program.coords
    given = {name: labelling.matches[name].in_model(values) for name, values in held.items()}
    return Drawer(program, labelling.matches).predicted(given, len(draws))
