"""Find a Pyro model's variables, and refuse any site that cannot be sampled correctly."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError
from flagtorch.models import new_groups, refusals
from flagtorch.models.interface import Binding
from flagtorch.models.pyro.densities import has_moving_bounds, site_log_prob, support_of
from flagtorch.models.pyro.execution import BoundModel, Site, plates_of
from flagtorch.models.torch_tools import unwrap
from flagtorch.variables import supports
from flagtorch.variables.labelling import require_whole_events
from flagtorch.variables.layout import Layout, Variable

Sites = tuple[dict[str, Site], dict[str, Site]]  # the latent and the observed ones of a run


def prior_draw(site: Site) -> Tensor:
    fn = unwrap(site["fn"])
    if isinstance(fn, dist.ImproperUniform) or getattr(fn, "_mask", None) is False:
        raise FlagtorchError(
            f"{site['name']!r} has a flat or masked prior, which cannot be sampled. Give it a "
            "proper prior; a very wide one will do."
        )
    try:
        return site["fn"].sample()
    except NotImplementedError:
        raise FlagtorchError(
            f"The prior of {site['name']!r} cannot be sampled. Use one that can, and put the "
            "difference in a pyro.factor."
        ) from None


def trace_at(program: BoundModel, values: Mapping[str, Tensor]) -> Sites:
    def supply(site: Site) -> Tensor:
        if site["name"] not in values:
            raise changing_site(site["name"])
        return values[site["name"]]

    with program.context():
        return program.run(supply)


def trace_at_draw(program: BoundModel, binding: Binding, place: float) -> Sites:
    """Run the model at the draw that lies the fraction `place` through the reservoir.

    Whatever the reservoir lacks is drawn from the prior.
    """

    def supply(site: Site) -> Tensor:
        name, fn = site["name"], site["fn"]
        if (draws := (binding.inherited or {}).get(name)) is None:
            return prior_draw(site)
        found = binding.labelling.match(name, tuple(fn.shape()), plates_of(site))
        # A copy, since a view would keep all the draws alive for as long as the trace.
        value = found.in_model(draws[None, int(place * len(draws))].clone())[0].double()
        if value.shape != fn.shape():
            raise changing_site(name)
        if found.new is None:
            return value
        if not place:
            require_whole_events(describe(site | {"value": value}, True, False), found)
            _require_plain_prior(site)
            new_groups.check(name, fn, found)
        return new_groups.conditioned(fn, value, found.new.to(value.device), prior_draw(site))

    with program.context():
        return program.run(supply)


def _require_plain_prior(site: Site) -> None:
    if site["mask"] is not None or isinstance(site["scale"], Tensor) or site["scale"] != 1:
        raise FlagtorchError(
            f"{site['name']!r} has new groups, and its prior is scaled or masked. Put the scale or "
            "the mask on the observed site alone."
        )


def layout_of(traces: list[Sites], binding: Binding) -> Layout:
    variables = []
    for name, site in traces[0][0].items():
        inherited = name in (binding.inherited or ())
        variable = replace(describe(site, inherited, name in binding.local), plates=plates_of(site))
        if variable.bounds is None:
            seen = [support_of(trace[0][name]["fn"]) for trace in traces if name in trace[0]]
            variable = replace(variable, fixed_support=supports.fixed(*seen))
        if inherited and (new := binding.labelling.matches[name].new) is not None:
            variable = replace(variable, new=new.to(binding.device))
        variables.append(variable)
    return Layout(variables)


def describe(site: Site, inherited: bool, local: bool) -> Variable:
    name, shape, support = site["name"], tuple(site["value"].shape), support_of(site["fn"])
    if support is None or dist.constraints.is_dependent(support):
        raise FlagtorchError(f"The distribution of {name!r} declares no support. Give it one.")
    if not support.is_discrete:
        return Variable.continuous(name, shape, support, inherited)
    base = supports.base_of(support)
    if not local:
        raise refusals.discrete_shared(name)
    low: Any
    high: Any
    if base is dist.constraints.boolean or base is dist.constraints.one_hot:
        low, high = 0, 1
    elif hasattr(base, "lower_bound") and base.event_dim == 0:
        low, high = base.lower_bound, getattr(base, "upper_bound", math.inf)
    else:
        raise refusals.no_steps(name, base)
    return Variable.discrete(name, shape, (low, high), site["value"].device, base.event_dim)


def require_steppable(layout: Layout) -> None:
    """Refuse to sample a one-hot variable, which any change of one column takes off its support."""
    for name, variable in layout.variables.items():
        if variable.bounds is not None and variable.event_dim:
            raise refusals.no_steps(name, dist.constraints.one_hot)


def check_observed(traces: list[Sites]) -> None:
    """Raise unless the data fit their distributions, in support and in shape."""
    if not traces[0][1]:
        raise refusals.no_observations(
            "Pass the data to pyro.sample as obs=, or add a pyro.factor."
        )
    for name, site in traces[0][1].items():
        fn, value, support = site["fn"], site["value"], support_of(site["fn"])
        refusals.check_rows(name, tuple(value.shape), tuple(fn.shape()))
        if support is None or vars(unwrap(fn)).get("_validate_args") is False:
            continue
        if dist.constraints.is_dependent(support) or isinstance(fn, dist.MaskedDistribution):
            continue
        if has_moving_bounds(support) and not _same_bounds([t[1][name] for t in traces]):
            continue
        missing = value.isnan()[..., None].flatten(-1 - support.event_dim).any(-1)
        outside = ~support.check(value) & ~missing
        if site["mask"] is not None:
            outside = outside & site["mask"]
        if outside.any():
            raise FlagtorchError(
                f"The data at {name!r} lie outside the support of {type(unwrap(fn)).__name__}, "
                f"first at index {outside.nonzero()[0].tolist()}, so the likelihood is zero for "
                "every draw. Recode them, or choose another distribution."
            )


def _same_bounds(sites: list[Site]) -> bool:
    bases = [supports.base_of(support_of(site["fn"])) for site in sites]
    return all(
        torch.equal(*(torch.as_tensor(getattr(each, end, 0)) for each in (base, bases[0])))
        for base in bases
        for end in ("lower_bound", "upper_bound")
    )


def check_structure(traces: list[Sites]) -> None:
    """Raise unless every run has the same latent sites, with the same shapes."""
    shapes = [{name: site["value"].shape for name, site in trace[0].items()} for trace in traces]
    for other in shapes[1:]:
        for name in shapes[0].keys() | other.keys():
            if shapes[0].get(name) != other.get(name):
                raise changing_site(name)


def changing_site(name: str) -> FlagtorchError:
    return FlagtorchError(
        f"The site {name!r} comes and goes, or changes shape, with other variables. Sample it "
        "in every run, with one shape."
    )


def values_of(trace: Sites) -> dict[str, Tensor]:
    return {name: site["value"] for name, site in trace[0].items()}


def log_probs(
    program: BoundModel, values: Mapping[str, Tensor], new: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Return each site's log density; for a variable with `new` elements, that of the old ones."""
    latent, observed = trace_at(program, values)
    with program.context():
        found = {
            name: site_log_prob(site["fn"], site["value"], site["scale"], site["mask"], True)
            for name, site in (latent | observed).items()
        }
        for name, mask in new.items():
            found[name] = new_groups.log_probs(latent[name]["fn"], values[name], mask)[0].sum()
    return found


def _changed(before: Mapping[str, Tensor], after: Mapping[str, Tensor]) -> list[str]:
    return [n for n in before if n in after and not before[n].allclose(after[n], 1e-12, 0, True)]


def check_dependence(
    program: BoundModel, traces: list[Sites], layout: Layout, new_parents: Collection[str]
) -> None:
    """Check what each density depends on, by perturbing values.

    Raise if a density is random, if an inherited variable's prior depends on what is not inherited,
    or if the model uses masked elements of a latent site.
    """
    inherited = {name for name, variable in layout.variables.items() if variable.inherited}
    new = {name: v.new for name, v in layout.variables.items() if v.new is not None}
    values = values_of(traces[0])
    before = log_probs(program, values, new)
    for name in _changed(before, log_probs(program, values, new)):
        raise FlagtorchError(
            f"The density at {name!r} differs between two runs with the same values. Draw all "
            "randomness through pyro.sample, and do not change the data in place."
        )
    others = values_of(traces[1])
    others |= {name: torch.where(mask, others[name], values[name]) for name, mask in new.items()}
    parents = [name for name in values if name not in inherited or name in new]

    def children(names: list[str]) -> set[str]:
        moved = values | {name: others[name] for name in names}
        return inherited.intersection(_changed(before, log_probs(program, moved, new)))

    refusals.check_parents(layout, children, new_parents)
    masked = {}
    for name, site in ((name, traces[0][0][name]) for name in parents):
        if site["mask"] is not None:
            mask = torch.as_tensor(site["mask"])[(..., *[None] * site["fn"].event_dim)]
            masked[name] = torch.where(mask, values[name], others[name])
    if masked and _changed(before, log_probs(program, values | masked, new)):
        for name, value in masked.items():
            if _changed(before, log_probs(program, values | {name: value}, new)):
                raise FlagtorchError(
                    f"A mask leaves part of {name!r} without a prior, and the model uses that "
                    "part. Put the mask on the observed site alone."
                )


def invalid_parameters(sites: Mapping[str, Site]) -> list[str]:
    """Return the parameters that are out of range, which Pyro's validation would reject."""
    found = []
    for name, site in sites.items():
        fn = unwrap(site["fn"])
        if site["mask"] is not None or vars(fn).get("_validate_args") is False:
            continue
        try:
            limits = fn.arg_constraints
        except (NotImplementedError, AttributeError):
            continue
        for argument, constraint in limits.items():
            value = vars(fn).get(argument)
            if isinstance(value, Tensor) and not dist.constraints.is_dependent(constraint):
                if not constraint.check(value).all():
                    found.append(f"{argument} of {name}")
    return found
