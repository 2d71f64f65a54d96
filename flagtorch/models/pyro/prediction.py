"""Posterior prediction from a Pyro model."""

import random
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from flagtorch import runtime
from flagtorch.batching.batched import Batched, width_of
from flagtorch.calls.budget import Budget
from flagtorch.errors import FlagtorchError, listing
from flagtorch.models import new_groups
from flagtorch.models.pyro.arguments import first_that_runs
from flagtorch.models.pyro.execution import (
    BatchedNoise,
    BoundModel,
    Site,
    plates_of,
    plates_of_value,
)
from flagtorch.models.torch_tools import flat, unflat
from flagtorch.reservoir import Reservoir
from flagtorch.variables.labelling import Labelling

REPEATS = 16  # runs of the model that must agree before it is batched


class _Forward(Messenger):
    """Gives each latent site its value from one draw, and draws whatever that lacks."""

    def __init__(self, given: Mapping[str, Tensor], new: Mapping[str, Tensor], row: Tensor) -> None:
        super().__init__()
        self.given, self.new, self.row = given, new, row
        self.sites: dict[str, Site] = {}

    def _pyro_sample(self, site: Site) -> None:
        name, fn = site["name"], site["fn"]
        if site["value"] is not None or poutine.util.site_is_subsample(site):
            return
        site["value"] = self.given.get(name)
        if name not in self.given or name in self.new:
            with BatchedNoise(self.row):
                drawn = fn.sample()
            if name in self.new:
                drawn = new_groups.conditioned(fn, self.given[name], self.new[name], drawn)
            site["value"] = drawn

    def _pyro_post_sample(self, site: Site) -> None:
        self.sites[site["name"]] = site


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
        labelling.site_plates = {
            name: (plates_of_value if site["infer"].get("_deterministic") else plates_of)(site)
            for name, site in sites.items()
        }
        # A factor has nothing to draw.
        wanted = [n for n in sites if (n not in given or n in new) and _shape(sites[n]).numel()]

        def run(values: Mapping[str, Tensor], row: Tensor) -> dict[str, Site]:
            with _Forward(values, new, row) as forward, _Unobserved():
                model(*args, **kwargs)
            return {name: forward.sites[name] for name in wanted}

        return _for_each_draw(run, given) if wanted else {}


def _for_each_draw(
    run: Callable[[Mapping[str, Tensor], Tensor], dict[str, Site]], given: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Map `run` over the draws: in batches if it is repeatable, and otherwise one by one."""
    rows = torch.cat([values.reshape(len(values), -1).double() for values in given.values()], 1)

    def sites(row: Tensor) -> dict[str, Site]:
        # A copy, since a model may change its values in place.
        parts = unflat(row.clone(), [values.shape[1:] for values in given.values()])
        values = {
            name: part if own.is_floating_point() else part.to(own.dtype)
            for (name, own), part in zip(given.items(), parts, strict=True)
        }
        return run(values, row)

    def joined(row: Tensor) -> Tensor:
        return flat((torch.as_tensor(site["value"]) for site in sites(row).values()), row.dtype)

    first = {name: torch.as_tensor(site["value"]) for name, site in sites(rows[0]).items()}
    if len(rows) > REPEATS and _repeatable(sites, rows[0]):
        found = Batched.at_random(joined, rows, Batched.rows_for(width_of(joined, rows[0]), rows))
    else:
        found = torch.stack([joined(row) for row in rows])
    parts = unflat(found, [own.shape for own in first.values()])
    return {
        name: part.to(own.dtype) for (name, own), part in zip(first.items(), parts, strict=True)
    }


def _repeatable(sites: Callable[[Tensor], dict[str, Site]], row: Tensor) -> bool:
    """Whether torch's seed fixes the run. A batch would share any other random numbers.

    Discrete values can agree by chance, so their log densities are compared too.
    """

    def outcome() -> Tensor:
        with runtime.aside(row.device):
            found = sites(row).values()
        parts = [torch.as_tensor(site["value"]) for site in found]
        for site in found:
            with suppress(Exception):  # a distribution that is only sampled may have no density
                parts.append(site["fn"].log_prob(site["value"]))
        return flat(parts, row.dtype).nan_to_num()

    def global_states() -> tuple[Any, ...]:
        return random.getstate(), *map(np.ndarray.tobytes, map(np.asarray, np.random.get_state()))

    before, first = global_states(), outcome()
    return all(first.equal(outcome()) for _ in range(REPEATS)) and before == global_states()
