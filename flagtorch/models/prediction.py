"""Posterior prediction, in whichever language the model is written."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from flagtorch import runtime
from flagtorch.errors import FlagtorchError, require_count
from flagtorch.models.languages import language_of
from flagtorch.models.table_labels import with_table_labels
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims
from flagtorch.reservoir.contents import with_rows
from flagtorch.variables.labelling import Labelling
from flagtorch.variables.site_axes import SiteAxes, for_matching


def predict(
    reservoir: Reservoir,
    model: Any,
    data: Mapping[str, Any] | None = None,
    *,
    num_draws: int = 1000,
    seed: int | None = None,
    coords: Coords | None = None,
    dims: Dims | None = None,
    labelled: bool = False,
) -> Any:
    """Draw from the posterior predictive distribution.

    The model is run forward at draws from the reservoir. It gives every site that the reservoir
    does not hold, observed and deterministic ones too. Local variables come from `local_draws` if
    they were kept, and otherwise from their prior, as for a new holder. A new group is drawn from
    its prior, and its variable is then in the result.

    Args:
        reservoir: The posterior to predict from.
        model: A Pyro, NumPyro or PyMC model.
        data: The model's arguments. Observed values only set the shapes.
        num_draws: How many draws to make.
        seed: The same seed gives the same draws. The default is a fresh random seed.
        coords: The labels along each named axis, by which groups are matched, as in `update`. They
            may label a plate of rows too.
        dims: For a variable, the names of its axes that are not plates. With `labelled` it may name
            the axes of any site.
        labelled: Whether to return an xarray `Dataset` with named axes, which ArviZ takes too.

    Returns:
        A dict with a tensor of shape `[num_draws, ...]` for each site or, if `labelled`, a
            `Dataset` of one chain.
    """
    require_count("num_draws", num_draws)
    language, device = language_of(model, data), reservoir.device
    if language.predict is None:
        raise FlagtorchError(
            f"predict needs a Pyro model, or one in PyMC or NumPyro: {language.name} cannot "
            "simulate data."
        )
    with runtime.isolated(runtime.resolve_seed(seed), -1, device) as rng:
        even = torch.ones(len(reservoir), dtype=torch.float64, device=device)
        weights = even if reservoir.weights is None else reservoir.weights
        index = rng.resample(weights, num_draws)[rng.permutation(num_draws)]
        local = {name: values[index] for name, values in reservoir.local_draws.items()}
        draws = replace(with_rows(reservoir, index), local_draws=local)
        matching = for_matching(reservoir, coords, dims) if labelled else (coords, dims)
        drawn, labelling = simulated(draws, model, data, *matching)
    return SiteAxes(labelling, coords, dims, drawn).dataset(drawn, 1) if labelled else drawn


def simulated(
    reservoir: Reservoir, model: Any, data: Any, coords: Coords | None, dims: Dims | None
) -> tuple[dict[str, Tensor], Labelling]:
    """Run the model forward once for each draw, with its local variables if it has them."""
    simulate = language_of(model, data).predict
    assert simulate is not None
    given = {**reservoir.draws, **reservoir.local_draws}
    draws = Reservoir(
        given, history=reservoir.history, coords=reservoir.coords, dims=reservoir.dims
    )
    data, coords, dims = with_table_labels(model, data, reservoir, coords, dims)
    labelling = Labelling(draws, coords, dims)
    return simulate(model, data, draws, labelling), labelling
