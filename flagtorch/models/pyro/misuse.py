"""Warn of Pyro models that run, but probably mean something unintended in a relay."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from flagtorch.models import mistakes
from flagtorch.models.data import map_tensors
from flagtorch.models.interface import Binding
from flagtorch.models.pyro import inspection
from flagtorch.models.pyro.execution import BoundModel, plates_of
from flagtorch.models.pyro.flow import Flow, Origin

NUDGE = 0.9375  # a factor on each number of the data; it keeps a sign, and most bounds


class Review(NamedTuple):
    notices: list[str]
    links: dict[str, str]  # for each latent variable in use, the functions that it goes through


def review(program: BoundModel, traces: list[inspection.Sites], binding: Binding) -> Review:
    values = {name: value.clone() for name, value in inspection.values_of(traces[0]).items()}
    with program.context(), (flow := Flow(program.data, values)):
        latent, observed = program.run(lambda site: values[site["name"]])
    origins = {name: flow.at(site) for name, site in (latent | observed).items()}
    origins |= {name: origins[name] | flow.of(site["value"]) for name, site in observed.items()}
    # A factor's arithmetic is a density written out, and no link.
    factors = {name for name, site in observed.items() if site["infer"].get("is_auxiliary")}
    paths = {path for name in origins.keys() - factors for path in origins[name].paths}
    shared = [name for name in latent if name not in binding.local]
    notices: list[str] = []
    if binding.power:
        notices += _rows_not_local(traces[0], shared, origins, binding)
        notices += _priors_as_factors(program, traces[0], origins, binding)
    rescaled = [name for name in observed if origins[name].rescaled]
    if reached := [n for n in shared if any(n in origins[seen].variables for seen in rescaled)]:
        notices.append(mistakes.rescaled(rescaled, reached))
    links = {
        name: " ".join(sorted(link for own, link in paths if own == name and link))
        for name in shared
        if (name, "") in paths
    }
    return Review(notices, links)


def _rows_not_local(
    trace: inspection.Sites, shared: list[str], origins: Mapping[str, Origin], binding: Binding
) -> Iterator[str]:
    """Yield a notice if a shared variable seems to have an element for each observed row.

    Such a variable feeds an observed site, and either lies in its plates, or has its shape and a
    prior with hyperparameters.
    """
    latent, observed = trace
    found = []
    for name in shared:
        site, plates = latent[name], set(plates_of(latent[name])) - {None}
        if not mistakes.merged_by_position(name, site["value"].shape, plates_of(site), binding):
            continue
        for seen, other in observed.items():
            own = set(plates_of(other)) - {None}
            alike = site["value"].shape == other["value"].shape and origins[name].paths
            if name in origins[seen].variables and ((own and own <= plates) or alike):
                found.append(name)
    if found:
        yield mistakes.rows_not_local(found)


def _nudged(value: Any) -> Any:
    """Perturb the data's floating-point values, to see which sites depend on them.

    This finds data that reach a site as Python numbers, which `Flow` misses. Integers may be sizes,
    so they stay.
    """
    if isinstance(value, Mapping):
        return {key: _nudged(item) for key, item in value.items()}

    def nudge(tensor: Tensor) -> Tensor:
        return tensor * NUDGE if tensor.is_floating_point() else tensor

    return value * NUDGE if isinstance(value, float) else map_tensors(nudge, value)


def _priors_as_factors(
    program: BoundModel, trace: inspection.Sites, origins: Mapping[str, Origin], binding: Binding
) -> Iterator[str]:
    """Yield a notice if an observed site acts as a prior on inherited variables.

    Such a site depends on inherited variables alone and on no data, while other sites do depend on
    data.
    """
    observed, inherited = trace[1], set(binding.inherited or ())
    blind = [name for name in observed if not origins[name].data]
    suspects = [name for name in blind if set() < origins[name].variables <= inherited]
    if not suspects or len(observed) < 2:
        return
    values, moved = inspection.values_of(trace), set(observed) - set(blind)
    with suppress(Exception):  # the model need not run on other data
        other = replace(program, data=_nudged(program.data))
        before, after = (inspection.log_probs(each, values, {}) for each in (program, other))
        moved |= {name for name in observed if not before[name].equal(after[name])}
    if moved and (priors := [name for name in suspects if name not in moved]):
        yield mistakes.priors_as_factors(priors)
