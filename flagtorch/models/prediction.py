"""Posterior prediction through Pyro's `Predictive`."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro import poutine
from pyro.infer import Predictive
from torch import Tensor

from flagtorch import runtime
from flagtorch.errors import FlagtorchError, listing, require_count
from flagtorch.models.data import check_arguments, prepare
from flagtorch.models.execution import Program
from flagtorch.reservoir import Reservoir


def predict(
    reservoir: Reservoir,
    model: Callable[..., Any],
    data: Mapping[str, Any] | None = None,
    *,
    num_draws: int = 1000,
    seed: int | None = None,
) -> dict[str, Tensor]:
    """Draws of every site that the reservoir does not hold, observed and deterministic ones too.

    Local variables come from `local_draws` if they were kept, and otherwise from their prior, as
    for a new holder.
    """
    require_count("num_draws", num_draws)
    if not callable(model):
        raise FlagtorchError("predict needs a Pyro model: a LogLikelihood cannot simulate data.")
    device = reservoir.device
    program = Program(model, prepare(data, device), device, lenient=True)
    check_arguments(model, program.data)
    with runtime.isolated(runtime.resolve_seed(seed), -1, device) as rng, program.context():
        even = torch.ones(len(reservoir), device=device)
        weights = even if reservoir.weights is None else reservoir.weights
        index = rng.resample(weights, num_draws)[rng.permutation(num_draws)]
        given = {n: v[index] for n, v in {**reservoir.draws, **reservoir.local_draws}.items()}
        trace = poutine.util.prune_subsample_sites(poutine.trace(model).get_trace(**program.data))
        sites: dict[str, Any] = {
            name: site for name, site in trace.nodes.items() if site["type"] == "sample"
        }
        given = {name: values for name, values in given.items() if name in trace.stochastic_nodes}
        for name, values in given.items():
            if values.shape[1:] != sites[name]["value"].shape:
                raise FlagtorchError(
                    f"{name!r} has shape {tuple(values.shape[1:])} in the reservoir but "
                    f"{tuple(sites[name]['value'].shape)} in the model. Use the same columns."
                )
        if not given:
            raise FlagtorchError(f"The model samples none of {listing(reservoir.names)}.")
        wanted = [name for name in sites if name not in given]
        drawn = Predictive(poutine.uncondition(model), given, return_sites=wanted)(**program.data)
    # Predictive pads shapes with axes of length 1; factors have nothing to draw.
    shapes = {name: sites[name]["fn"].shape() for name in wanted}
    return {n: v.reshape(num_draws, *shapes[n]) for n, v in drawn.items() if v.numel()}
