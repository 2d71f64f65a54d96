"""Give a program's variables their roles, check it, and sum out what can be."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from flagtorch.batching.batched import PROBES, over_rows
from flagtorch.errors import FlagtorchError, listing
from flagtorch.models import mistakes, refusals
from flagtorch.models.foreign.model import ForeignModel
from flagtorch.models.foreign.priors import Drawer
from flagtorch.models.foreign.program import Key, Program
from flagtorch.models.interface import Binding, Model
from flagtorch.models.roles import check_roles
from flagtorch.models.summing.choice import summed_out
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import checked_coords
from flagtorch.variables.labelling import Labelling, require_whole_events
from flagtorch.variables.layout import Layout

# Unconstrained values, at one of which a likelihood is finite even if the probes overflow.
FAR_VALUES = (0.0, 3.0, -3.0, 30.0, -30.0)
LEAST_CENTRED_ROWS = 8
ROUNDING = 1e-9  # in standard deviations


def _match_inherited(program: Program, held: dict[str, Tensor], labelling: Labelling) -> None:
    for name in held:
        variable = program.latent[name].variable
        require_whole_events(variable, labelling.match(name, variable.shape, variable.plates))


def _adopt_coords(program: Program, shared: list[str], labelling: Labelling) -> None:
    """The model's own labels for the axes of shared variables, where the user gave none."""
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
    check_roles(latent, binding)
    for name, site in latent.items():
        if site.variable.bounds is not None and name not in binding.local:
            raise refusals.discrete_shared(name)
        if site.refusal:
            raise site.refusal
    if not program.observed:
        raise FlagtorchError(
            "The model observes nothing, so the data would have no effect. Give a variable its "
            "data, with obs= in NumPyro or observed= in PyMC."
        )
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
    binding.ledger.budget.spend(2 * PROBES + len(FAR_VALUES))
    try:
        _check_observed(whole)
    except FlagtorchError:
        raise
    except (IndexError, RuntimeError, TypeError, ValueError) as error:
        raise refusals.failure(error) from error
    program.check_indices(whole.first)
    _check_parents(whole)
    notices = [*program.notices, *_notices(whole, shared, own, binding)]
    model = summed_out(whole, binding, None)
    model.plates, model.notices, model.own_locals = program.plates, notices, tuple(own)
    return model


def _likelihoods(model: ForeignModel, rows: Tensor) -> dict[str, Tensor]:
    keys = [Key(name, "likelihood") for name in model.program.observed]
    found = model.program.at(keys, model.layout.split(rows, raw=True))
    return {key.site: terms for key, terms in zip(keys, found, strict=True)}


def _check_observed(model: ForeignModel) -> None:
    far = model.probes[:1].repeat(len(FAR_VALUES), 1)
    far[:, : model.layout.continuous] = far.new_tensor(FAR_VALUES)[:, None]
    smooth = model.layout.continuous == model.layout.width
    for name, terms in _likelihoods(model, torch.cat([model.probes, far])).items():
        site = model.program.observed[name]
        never = (~terms.isfinite() if smooth and site.fixed_support else terms.isnan()).all(0)
        if never.any():
            where = "" if never.all() else f", first at index {never.nonzero()[0].tolist()}"
            raise FlagtorchError(
                f"The likelihood of the data at {name!r} is zero or NaN at every draw{where}. Look "
                "for values outside the support of their distribution, for missing values in them "
                "or in a predictor, and for a parameter that is always out of range."
            )


def _moved(model: ForeignModel, names: list[str], inherited: bool) -> Tensor:
    """The first probe, with the second's columns of those variables."""
    layout = model.layout
    chosen = [
        label in names and (inherited or column >= layout.inherited)
        for column, label in enumerate(layout.labels)
    ]
    return model.probes[1].where(model.probes.new_tensor(chosen).bool(), model.probes[0])


def _differ(a: Tensor, b: Tensor) -> Tensor:
    return ~a.isclose(b, 1e-12, 0, True)


def _check_parents(model: ForeignModel) -> None:
    layout = model.layout

    def children(names: list[str]) -> set[str]:
        rows = torch.stack([model.probes[0], _moved(model, names, False)])
        changed = _differ(*over_rows(model.own_prior_row)(rows)).any(0)[: layout.inherited]
        found = {layout.labels[column] for column in changed.nonzero()[:, 0].tolist()}
        for name, values in model.constrain(rows).items():
            variable, moved = layout.variables[name], _differ(*values)
            if (
                variable.inherited
                and (moved if variable.new is None else moved & ~variable.new).any()
            ):
                found.add(name)
        return found

    refusals.check_parents(layout, children)


def _is_centred(values: np.ndarray) -> bool:
    """Whether a column's mean is zero to rounding, and not by symmetry as in a designed grid."""
    if values.dtype.kind != "f" or values.ndim > 2 or values.size < LEAST_CENTRED_ROWS:
        return False
    values = np.squeeze(values)
    with np.errstate(all="ignore"):
        white = values / values.std(0)
        level, skewed = abs(white.mean(0)) < ROUNDING, abs((white**3).mean(0)) > ROUNDING**0.5
    return len(values) >= LEAST_CENTRED_ROWS and bool((level & skewed).any())


def _notices(
    model: ForeignModel, shared: list[str], own: list[str], binding: Binding
) -> Iterator[str]:
    program, variables = model.program, model.layout.variables
    data = {name: list(program.constants(name)) for name in program.observed}

    def reached_by(names: list[str]) -> dict[str, tuple[int, ...]]:
        """The observed sites that change with those variables, and the shapes of their terms."""
        binding.ledger.budget.spend(2)
        found = _likelihoods(model, torch.stack([model.probes[0], _moved(model, names, True)]))
        return {name: terms.shape[1:] for name, terms in found.items() if _differ(*terms).any()}

    def has_learned_prior(name: str) -> bool:
        rows = torch.stack([model.probes[0], _moved(model, [*{*variables} - {name}], True)])
        terms = program.at([Key(name, "prior")], model.layout.split(rows, raw=True))[0]
        return bool(_differ(*terms).any())

    def is_by_row(name: str) -> bool:
        plates, shape = variables[name].plates, variables[name].shape
        return mistakes.merged_by_position(name, shape, plates, binding) and any(
            set() < set(program.observed[seen].plates) - {None} <= set(plates)
            or (terms == shape and has_learned_prior(name))
            for seen, terms in reached_by([name]).items()
        )

    if rows := list(filter(is_by_row, shared)):
        yield mistakes.rows_not_local(rows)
    blind = [n for n, site in program.observed.items() if site.factor and not data[n]]
    if blind and model.layout.inherited and any(data.values()):
        others = reached_by([name for name, v in variables.items() if not v.inherited])
        if priors := [name for name in blind if name not in others]:
            yield mistakes.priors_as_factors(priors)
    centred = [name for name, arrays in data.items() if any(map(_is_centred, arrays))]
    if centred and not program.undoes_centring:
        bambi = " Bambi centres its predictors: pass the bambi.Model itself, which is put right."
        yield mistakes.rescaled(centred) + bambi * ("__obs__" in program.plates)
    if single := [n for n in own if variables[n].bounds is not None and not variables[n].shape]:
        yield mistakes.enumerated_alone(single)
    if flat := [name for name in model.drawer.stand_ins if program.latent[name].drawn == "never"]:
        yield (
            f"The prior of {listing(flat)} cannot be drawn from. If it is flat, the data alone "
            "must pin it down, and the log evidence means nothing."
        )


def predict(program: Program, draws: Reservoir, labelling: Labelling) -> dict[str, Tensor]:
    held = {name: draws[name] for name in draws if name in program.latent}
    if not held:
        raise FlagtorchError(f"The model samples none of {listing(draws.names)}.")
    _adopt_coords(program, [name for name in held if name in draws.dims], labelling)
    _match_inherited(program, held, labelling)
    labelling.check_names([*program.latent, *program.observed], program.plates)
    given = {name: labelling.matches[name].in_model(values) for name, values in held.items()}
    return Drawer(program, labelling.matches).predicted(given, len(draws))
