"""Posterior prediction through Pyro's `Predictive`."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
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


class _Unobserved(Messenger):
    """Draws each observed site afresh, in the shape of its data. A deterministic one stays."""

    def _pyro_sample(self, site: Site) -> None:
        if site["is_observed"] and not site["infer"].get("_deterministic"):
            fn = site["fn"]
            whole = _shape(site)[: -len(fn.event_shape) or None]
            fn = fn if whole == fn.batch_shape else fn.expand(whole)
            site.update({"fn": fn, "value": None, "is_observed": False, "done": False})


def _shape(site: Site) -> torch.Size:
    """The data's shape counts only if it extends the distribution's. They may be placeholders."""
    given, own = torch.as_tensor(site["value"]).shape, site["fn"].shape()
    pairs = zip(own[::-1], given[::-1], strict=False)
    extends = len(given) >= len(own) and all(length in (1, other) for length, other in pairs)
    events = site["fn"].event_shape
    extends &= given[len(given) - len(events) :] == events
    return given if extends or site["infer"].get("_deterministic") else own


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
        predictive = Predictive(_Unobserved()(model), given, return_sites=wanted)
        with _NewGroups(new):
            drawn = predictive(*args, **kwargs)
    # Predictive pads shapes with axes of length 1; factors have nothing to draw.
    shapes = {name: _shape(sites[name]) for name in wanted}
    return {n: v.reshape(len(draws), *shapes[n]) for n, v in drawn.items() if v.numel()}
