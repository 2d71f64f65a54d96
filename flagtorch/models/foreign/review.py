"""Find the faults and likely mistakes of a bound program, by perturbing its variables."""

from collections.abc import Iterator

import torch
from torch import Tensor

from flagtorch.batching.batched import PROBES, over_rows
from flagtorch.errors import FlagtorchError, listing
from flagtorch.models import mistakes, refusals
from flagtorch.models.foreign.model import ForeignModel
from flagtorch.models.foreign.program import Key
from flagtorch.models.interface import Binding
from flagtorch.models.rescaling import rescaling_of

# Unconstrained values, at one of which a likelihood is finite even if the probes overflow.
FAR_VALUES = (0.0, 3.0, -3.0, 30.0, -30.0)


def check(model: ForeignModel, binding: Binding) -> None:
    binding.ledger.budget.spend(2 * PROBES + len(FAR_VALUES))
    try:
        if binding.power:
            _check_observed(model)
    except FlagtorchError:
        raise
    except (IndexError, RuntimeError, TypeError, ValueError) as error:
        raise refusals.failure(error) from error
    model.program.check_indices(model.first)
    _check_parents(model, binding)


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
    """Return the first probe row, with the named variables' columns taken from the second.

    Inherited columns are changed only if `inherited`.
    """
    layout = model.layout
    chosen = [
        label in names and (inherited or column >= layout.inherited)
        for column, label in enumerate(layout.labels)
    ]
    return model.probes[1].where(model.probes.new_tensor(chosen).bool(), model.probes[0])


def _differ(a: Tensor, b: Tensor) -> Tensor:
    return ~a.isclose(b, 1e-12, 0, True)


def _check_parents(model: ForeignModel, binding: Binding) -> None:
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

    refusals.check_parents(layout, children, binding.new_parents)


def notices(
    model: ForeignModel, shared: list[str], own: list[str], binding: Binding
) -> Iterator[str]:
    program, variables = model.program, model.layout.variables
    data = {name: list(program.constants(name)) for name in program.observed}

    def reached_by(names: list[str]) -> dict[str, tuple[int, ...]]:
        """Return the observed sites that depend on those variables, with their terms' shapes."""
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

    for seen, arrays in data.items():
        if how := rescaling_of(arrays, binding.data, centred=program.design.centred):
            bambi = (
                " Bambi centres its predictors: pass the bambi.Model itself, which is put right."
            )
            if names := [name for name in shared if seen in reached_by([name])]:
                yield mistakes.rescaled([seen], names, how) + bambi * (
                    "__obs__" in program.plates and how == "mean"
                )
    if not binding.power:
        return
    if rows := list(filter(is_by_row, shared)):
        yield mistakes.rows_not_local(rows)
    blind = [n for n, site in program.observed.items() if site.factor and not data[n]]
    if blind and model.layout.inherited and any(data.values()):
        others = reached_by([name for name, v in variables.items() if not v.inherited])
        if priors := [name for name in blind if name not in others]:
            yield mistakes.priors_as_factors(priors)
    if single := [n for n in own if variables[n].bounds is not None and not variables[n].shape]:
        yield mistakes.enumerated_alone(single)
    if flat := [name for name in model.drawer.stand_ins if program.latent[name].drawn == "never"]:
        yield (
            f"The prior of {listing(flat)} cannot be drawn from. If it is flat, the data alone "
            "must pin it down, and the log evidence means nothing."
        )
