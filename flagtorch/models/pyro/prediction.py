"""Posterior prediction through Pyro's `Predictive`."""

from collections.abc import Callable, Mapping
from typing import Any

from pyro import poutine
from pyro.infer import Predictive
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing
from flagtorch.models.data import check_arguments, prepare
from flagtorch.models.pyro.execution import Program


def simulate(
    model: Callable[..., Any], data: Mapping[str, Any] | None, draws: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Every site that `draws` lacks, once for each draw."""
    first = next(iter(draws.values()))
    program = Program(
        model=model, data=prepare(data, first.device), device=first.device, casts=True
    )
    check_arguments(model, program.data)
    with program.context():
        trace = poutine.util.prune_subsample_sites(poutine.trace(model).get_trace(**program.data))
        sites: dict[str, Any] = {
            name: site for name, site in trace.nodes.items() if site["type"] == "sample"
        }
        given = {name: values for name, values in draws.items() if name in trace.stochastic_nodes}
        for name, values in given.items():
            if values.shape[1:] != sites[name]["value"].shape:
                raise FlagtorchError(
                    f"{name!r} has shape {tuple(values.shape[1:])} in the reservoir but "
                    f"{tuple(sites[name]['value'].shape)} in the model. Use the same columns."
                )
        if not given:
            raise FlagtorchError(f"The model samples none of {listing(draws)}.")
        wanted = [name for name in sites if name not in given]
        drawn = Predictive(poutine.uncondition(model), given, return_sites=wanted)(**program.data)
    # Predictive pads shapes with axes of length 1; factors have nothing to draw.
    shapes = {name: sites[name]["fn"].shape() for name in wanted}
    return {n: v.reshape(len(first), *shapes[n]) for n, v in drawn.items() if v.numel()}
