"""Posterior prediction through Pyro's `Predictive`."""

from collections.abc import Callable, Mapping
from typing import Any

from pyro import poutine
from pyro.infer import Predictive
from pyro.poutine.messenger import Messenger
from torch import Tensor

from flagtorch.calls.budget import Budget
from flagtorch.errors import FlagtorchError, listing
from flagtorch.models import new_groups
from flagtorch.models.pyro.arguments import first_that_runs
from flagtorch.models.pyro.execution import BoundModel, Site, plates_of
from flagtorch.reservoir import Reservoir
from flagtorch.variables.labelling import Labelling


class _NewGroups(Messenger):
    """Draws the new elements of variables whose other elements are given."""

    def __init__(self, new: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.new = new

    def _pyro_sample(self, site: Site) -> None:
        if site["name"] in self.new and site["value"] is not None:
            fn, new = site["fn"], self.new[site["name"]]
            site["value"] = new_groups.conditioned(fn, site["value"], new, fn.sample())


def simulate(
    model: Callable[..., Any],
    data: Mapping[str, Any] | None,
    draws: Reservoir,
    labelling: Labelling,
) -> dict[str, Tensor]:
    """Simulate every site that `draws` lacks in whole or in part, once for each draw."""
    device = draws.device

    def trace_of(program: BoundModel) -> Any:
        args, kwargs = program.arguments
        with program.context():
            return poutine.trace(model).get_trace(*args, **kwargs)

    program, trace = first_that_runs(trace_of, model, data, device, Budget(), casts=[True])
    args, kwargs = program.arguments
    with program.context():
        trace = poutine.util.prune_subsample_sites(trace)
        sites: dict[str, Any] = {
            name: site for name, site in trace.nodes.items() if site["type"] == "sample"
        }
        given, new = {}, {}
        for name in (name for name in trace.stochastic_nodes if name in draws.draws):
            site = sites[name]
            found = labelling.match(name, tuple(site["value"].shape), plates_of(site))
            new_groups.check(name, site["fn"], found)
            given[name] = found.in_model(draws[name])
            if found.new is not None:
                new[name] = found.new.to(device)
        if not given:
            raise FlagtorchError(f"The model samples none of {listing(draws.names)}.")
        plates = {frame.name for site in sites.values() for frame in site["cond_indep_stack"]}
        labelling.check_names(sites, plates)
        wanted = [name for name in sites if name not in given or name in new]
        predictive = Predictive(poutine.uncondition(model), given, return_sites=wanted)
        with _NewGroups(new):
            drawn = predictive(*args, **kwargs)
    # Predictive pads shapes with axes of length 1; factors have nothing to draw.
    shapes = {name: sites[name]["fn"].shape() for name in wanted}
    return {n: v.reshape(len(draws), *shapes[n]) for n, v in drawn.items() if v.numel()}
