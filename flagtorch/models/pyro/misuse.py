"""Warn of Pyro models that run, and most likely do not mean what a relay makes of them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from flagtorch.errors import listing
from flagtorch.models.data import map_tensors
from flagtorch.models.interface import Binding
from flagtorch.models.pyro import inspection
from flagtorch.models.pyro.execution import Program, plates_of
from flagtorch.models.pyro.flow import Flow, Origin

NUDGE = 0.9375  # a factor on each number of the data; it keeps a sign, and most bounds


class Review(NamedTuple):
    notices: list[str]
    links: dict[str, str]  # for each latent variable in use, the functions that it goes through


def review(program: Program, traces: list[inspection.Sites], binding: Binding) -> Review:
    values = {name: value.clone() for name, value in inspection.values_of(traces[0]).items()}
    with program.context(), (flow := Flow(program.data, values)):
        latent, observed = program.run(lambda site: values[site["name"]])
    origins = {name: flow.at(site) for name, site in (latent | observed).items()}
    origins |= {name: origins[name] | flow.of(site["value"]) for name, site in observed.items()}
    # A factor's arithmetic is a density written out, and no link.
    factors = {name for name, site in observed.items() if site["infer"].get("is_auxiliary")}
    paths = {path for name in origins.keys() - factors for path in origins[name].paths}
    shared = [name for name in latent if name not in binding.local]
    notices = [
        *_rows_not_local(traces[0], shared, origins, binding),
        *_priors_as_factors(program, traces[0], origins, binding),
    ]
    if rescaled := [name for name in observed if origins[name].rescaled and origins[name].paths]:
        notices.append(
            f"The model centres or scales the data behind {listing(rescaled)} by their own mean, "
            "spread or range. Each holder's differ, so the shared parameters would change their "
            "meaning. Agree on fixed constants, and use those."
        )
    links = {
        name: " ".join(sorted(link for own, link in paths if own == name and link))
        for name in shared
        if (name, "") in paths
    }
    return Review(notices, links)


def _rows_not_local(
    trace: inspection.Sites, shared: list[str], origins: Mapping[str, Origin], binding: Binding
) -> Iterator[str]:
    """Effects in an observed site's plate, or of its shape and under a prior that is learned."""
    latent, observed = trace
    labelling, found = binding.labelling, []
    for name in shared:
        site, plates = latent[name], set(plates_of(latent[name])) - {None}
        grouped = name in binding.new or (labelling.prior and name in labelling.prior.dims)
        held = (binding.inherited or {}).get(name)  # another size gets its own notice, or an error
        resized = held is not None and held[0].numel() != site["value"].numel()
        if site["value"].numel() < 2 or grouped or resized:
            continue
        if any(labelling.model_axes(name, site["value"].ndim, plates_of(site))):
            continue
        for seen, other in observed.items():
            own = set(plates_of(other)) - {None}
            alike = site["value"].shape == other["value"].shape and origins[name].paths
            if name in origins[seen].variables and ((own and own <= plates) or alike):
                found.append(name)
    if found:
        yield (
            f"{listing(dict.fromkeys(found))} has an element for each observed row, and is shared. "
            "Its draws are sent on, and merged with other holders' rows by position. If the rows "
            "are this holder's own, list it in local. If every holder measures the same units, "
            "label them with coords."
        )


def _nudged(value: Any) -> Any:
    """For data that reach a site as Python numbers. Whole ones may be sizes, so they stay."""
    if isinstance(value, Mapping):
        return {key: _nudged(item) for key, item in value.items()}

    def nudge(tensor: Tensor) -> Tensor:
        return tensor * NUDGE if tensor.is_floating_point() else tensor

    return value * NUDGE if isinstance(value, float) else map_tensors(nudge, value)


def _priors_as_factors(
    program: Program, trace: inspection.Sites, origins: Mapping[str, Origin], binding: Binding
) -> Iterator[str]:
    """Observed sites of inherited variables alone that no datum reaches, where it does others."""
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
        yield (
            f"{listing(priors)} does not depend on the data, so it acts as a prior. If an earlier "
            "model had it, the reservoir holds it already, and it now counts again. Make it part "
            "of a pyro.sample prior, or give it to the first holder alone."
        )
