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


def predict(
    reservoir: Reservoir,
    model: Any,
    data: Mapping[str, Any] | None = None,
    *,
    num_draws: int = 1000,
    seed: int | None = None,
    coords: Coords | None = None,
    dims: Dims | None = None,
) -> dict[str, Tensor]:
    """Draw every site that the reservoir does not hold, observed and deterministic ones too.

    Local variables come from `local_draws` if they were kept, and otherwise from their prior, as
    for a new holder. `coords` and `dims` are as in `update`: a new group is drawn from its prior,
    and its variable is then among the results.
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
        return simulated(
            replace(with_rows(reservoir, index), local_draws=local), model, data, coords, dims
        )


def simulated(
    reservoir: Reservoir, model: Any, data: Any, coords: Coords | None, dims: Dims | None
) -> dict[str, Tensor]:
    """Run the model forward once for each draw, with its local variables if it has them."""
    simulate = language_of(model, data).predict
    assert simulate is not None
    given = {**reservoir.draws, **reservoir.local_draws}
    draws = Reservoir(
        given, history=reservoir.history, coords=reservoir.coords, dims=reservoir.dims
    )
    data, coords, dims = with_table_labels(model, data, reservoir, coords, dims)
    return simulate(model, data, draws, Labelling(draws, coords, dims))
