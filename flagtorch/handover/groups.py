"""Evaluate a holder's model at a reservoir's draws, for each of ArviZ's groups."""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, FlagtorchWarning, listing, notice
from flagtorch.models.binding import bind
from flagtorch.models.interface import NotIntegrable
from flagtorch.models.prediction import simulated
from flagtorch.models.problem import Problem
from flagtorch.models.roles import NoRole
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims
from flagtorch.reservoir.contents import with_rows

Groups = dict[str, dict[str, Tensor]]

CHAINS = 4
# Unless asked for more: so many draws, and so many elements in a group that has one for each row.
MOST_DRAWS, MOST_ELEMENTS, LEAST_DRAWS = 20_000, 2**25, 1000


def bound(
    reservoir: Reservoir, model: Any, data: Any, coords: Coords | None, dims: Dims | None
) -> Problem:
    """Every variable that the reservoir lacks is local. The update has given the notices."""
    options: dict[str, Any] = {"coords": coords, "dims": dims, "device": reservoir.device}
    options["sampled"] = tuple(reservoir.local_draws)
    with warnings.catch_warnings(
        action="ignore" if reservoir.history else None, category=FlagtorchWarning
    ):
        try:
            return bind(model, data, reservoir, **options)
        except NoRole as error:
            return bind(model, data, reservoir, local=list(error.names), **options)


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
        notice("ArviZ has no weights, so the draws were resampled in proportion to theirs.")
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
            "with keep_local=True (--inference-data), and use its result before you save it."
        )
    return values


def evaluated(
    problem: Problem,
    draws: Reservoir,
    model: Any,
    coords: Coords | None,
    dims: Dims | None,
    rng: Random,
) -> Groups:
    whole, latent = problem.model.whole, latent_draws(problem, draws, rng)
    if not whole.observed or (likelihood := whole.opened()) is None:
        return {"posterior": latent}
    names = [name for name, site in whole.observed.items() if not site.factor]
    observed = dict(
        zip(whole.observed, likelihood.arrays[: len(likelihood.outcomes)], strict=False)
    )
    given = {0: likelihood.arrays[0][None, None]}
    terms = linalg.map_rows(
        lambda rows: likelihood.terms(rows[:, None], given)[:, 0],
        whole.unconstrain(latent),
        likelihood.observations,
    ).split([math.prod(shape) for shape in likelihood.shapes], 1)
    sites = zip(whole.observed, terms, likelihood.shapes, strict=False)
    local = {name: values for name, values in latent.items() if name not in draws.draws}
    with warnings.catch_warnings(action="ignore", category=FlagtorchWarning):
        others = simulated(replace(draws, local_draws=local), model, problem.data, coords, dims)
    return {
        "posterior": latent | {name: v for name, v in others.items() if name not in whole.observed},
        "log_likelihood": {
            n: own.reshape(len(own), *shape) for n, own, shape in sites if n in names
        },
        "posterior_predictive": {name: others[name] for name in names},
        "observed_data": {name: observed[name] for name in names},
    }
