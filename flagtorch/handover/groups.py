"""Evaluate a holder's model at a reservoir's draws, for each of ArviZ's groups."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from flagtorch import runtime
from flagtorch.batching.batched import Batched
from flagtorch.errors import (
    FlagtorchError,
    FlagtorchWarning,
    listing,
    notice,
    require_count,
    require_positive,
)
from flagtorch.models.binding import bind_rest_as_local
from flagtorch.models.interface import Factor, Factored, NotIntegrable
from flagtorch.models.prediction import simulated
from flagtorch.models.problem import Problem
from flagtorch.models.torch_tools import flat, unflat
from flagtorch.numerics.random import Random
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims, collect
from flagtorch.reservoir.contents import with_rows
from flagtorch.stage.transfer import require_reservoir
from flagtorch.variables.labelling import Labelling
from flagtorch.variables.site_axes import for_matching

Groups = dict[str, dict[str, Tensor]]

CHAINS = 4
# Unless asked for more: so many draws, and so many elements in a group that has one for each row.
MOST_DRAWS, MOST_ELEMENTS, LEAST_DRAWS = 20_000, 2**25, 1000


class Evaluated(NamedTuple):
    groups: Groups
    draws: Reservoir  # the reservoir's draws at which they were evaluated
    chains: int
    labelling: Labelling


def of(
    reservoir: Reservoir,
    model: Any,
    data: Any,
    coords: Coords | None,
    dims: Dims | None,
    num_draws: int | None,
    seed: int | None,
) -> Evaluated:
    """Return the groups as tensors. The arguments are those of `inference_data`."""
    require_reservoir("reservoir", reservoir)
    if num_draws is not None:
        require_count("num_draws", num_draws)
    matched, shared = for_matching(reservoir, coords, dims)
    with runtime.isolated(runtime.resolve_seed(seed), -1, reservoir.device) as rng:
        problem = bound(reservoir, model, data, matched, shared)
        whole, labelling = problem.model.whole, problem.labelling
        likelihood = whole.opened()
        rows = likelihood.observations if likelihood else 0
        draws, chains = in_chains(reservoir, rows, num_draws, rng)
        found = evaluated(problem, draws, model, data, matched, shared, rng)
    labelling.site_plates = {
        **{name: variable.plates for name, variable in whole.layout.variables.items()},
        **{name: site.plates for name, site in whole.observed.items()},
        **whole.deterministic_sites,
    }
    labelling.model_coords = whole.coords
    return Evaluated(found, draws, chains, labelling)


def bound(
    reservoir: Reservoir, model: Any, data: Any, coords: Coords | None, dims: Dims | None
) -> Problem:
    """Every variable that the reservoir lacks is local. The update has given the notices."""
    options: dict[str, Any] = {"coords": coords, "dims": dims, "device": reservoir.device}
    options["sampled"] = tuple(reservoir.local_draws)
    options["power"] = reservoir.report.settings.get("power", 1.0) if reservoir.report else 1.0
    require_positive("The stage's power", options["power"])
    with warnings.catch_warnings(
        action="ignore" if reservoir.history else None, category=FlagtorchWarning
    ):
        return bind_rest_as_local(model, data, reservoir, **options)


def in_chains(
    reservoir: Reservoir, rows: int, count: int | None, rng: Random
) -> tuple[Reservoir, int]:
    """Return evenly spaced draws, chain after chain, and the number of chains.

    A stage has thousands of short chains, whose related draws lie side by side. Cutting that order
    in four keeps their correlation in sight of ArviZ's R-hat and effective size.
    """
    index, chains = torch.arange(len(reservoir), device=rng.device), CHAINS
    if reservoir.chains is not None:
        index, lengths = reservoir.chains.argsort(stable=True), reservoir.chains.bincount()
        if reservoir.weights is None and len(lengths) > 1 and (lengths == lengths[0]).all():
            chains = len(lengths)
    if reservoir.weights is not None:
        notice("The draws have weights, so they were resampled in proportion to those.")
        index = index[rng.resample(reservoir.weights[index], len(index))]
    affordable = min(MOST_DRAWS, max(MOST_ELEMENTS // max(rows, 1), LEAST_DRAWS))
    if count is not None and count > len(index):
        notice(f"The reservoir has only {len(index):,} draws, so all of them are used.")
    count = min(count or affordable, len(index))
    chains = chains if count >= CHAINS * chains else min(CHAINS, count)
    count -= count % chains
    index = index[torch.arange(count, device=rng.device) * len(index) // count]
    local = {name: values[index] for name, values in reservoir.local_draws.items()}
    return replace(with_rows(reservoir, index), weights=None, local_draws=local), chains


def latent_draws(problem: Problem, draws: Reservoir, rng: Random) -> dict[str, Tensor]:
    """Return every latent variable in the model's own shape, with its own groups alone."""
    model, given = problem.model, problem.labelling.split(draws.draws)
    variables = model.layout.variables
    if new := [name for name, variable in variables.items() if variable.new is not None]:
        raise FlagtorchError(
            f"{listing(new)} has groups that the reservoir lacks, so these are not its rows. "
            "Update with them first, or use predict."
        )
    given |= {n: values for n, values in draws.local_draws.items() if n not in given}
    lacking = [
        n for n, own in variables.items() if n not in given or given[n].shape[1:] != own.shape
    ]
    values = {name: given[name] for name in variables if name not in lacking}
    if not lacking and model.hidden:
        position = model.unconstrain(values)
        try:
            model.speed_up(position, len(position))
            values |= model.draw_hidden(position, rng)
        except NotIntegrable:
            lacking = list(model.hidden)
    if lacking:
        raise FlagtorchError(
            f"The reservoir has no draws of this holder's own {listing(lacking)}. Run the stage "
            "with keep_local=True, and use its result before you save it. On the command line, "
            "give --inference-data or --report to fit or update."
        )
    return values


def evaluated(
    problem: Problem,
    draws: Reservoir,
    model: Any,
    data: Any,
    coords: Coords | None,
    dims: Dims | None,
    rng: Random,
) -> Groups:
    whole, latent = problem.model.whole, latent_draws(problem, draws, rng)
    position = whole.unconstrain(latent)
    derived = whole.deterministic_values(position) if whole.deterministic_sites else {}
    names = [name for name, site in whole.observed.items() if not site.factor]
    if not names or (likelihood := whole.opened()) is None:
        return {"posterior": latent | derived}
    observed = dict(zip(whole.observed, likelihood.arrays, strict=False))
    local = {name: values for name, values in latent.items() if name not in draws.draws}
    axes = {name: draws.axes(name) for name in draws}
    for name in local:
        variable = whole.layout.variables[name]
        axes[name] = problem.labelling.checked_axes(name, variable.shape, variable.plates)
    with warnings.catch_warnings(action="ignore", category=FlagtorchWarning):
        given = replace(draws, local_draws=local, **collect(axes))
        predictions = simulated(given, model, data, coords, dims)[0]
    return {
        "posterior": latent | derived,
        "log_likelihood": _log_likelihoods(cast(Factored, whole), names, position),
        "posterior_predictive": {name: predictions[name] for name in names},
        "observed_data": {name: observed[name] for name in names},
    }


def _log_likelihoods(model: Factored, names: list[str], position: Tensor) -> dict[str, Tensor]:
    def at(row: Tensor) -> list[Tensor]:
        factors = model.factors(model.layout.split(row, raw=True))
        return [factors[Factor(name, "likelihood")] for name in names]

    def joined(row: Tensor) -> Tensor:
        return flat(at(row), row.dtype)

    batched = Batched(joined, model.probes, torch.stack([joined(row) for row in model.probes]))
    parts = unflat(batched(position), [terms.shape for terms in at(model.probes[0])])
    return dict(zip(names, parts, strict=True))
