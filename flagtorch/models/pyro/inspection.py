"""Find a Pyro model's variables, and refuse by site name what cannot be sampled rightly."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError
from flagtorch.models.pyro.densities import has_moving_bounds, site_log_prob, support_of, unwrap
from flagtorch.models.pyro.execution import Program, Site
from flagtorch.variables import supports
from flagtorch.variables.layout import Variable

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


def trace_at(program: Program, values: Mapping[str, Tensor], validate: bool = False) -> Sites:
    """Run with these values, and with prior draws for the other latent variables."""

    def supply(site: Site) -> Tensor:
        name, shape = site["name"], tuple(site["fn"].shape())
        if name not in values:
            return prior_draw(site)
        if tuple(values[name].shape) != shape:
            raise FlagtorchError(
                f"{name!r} has shape {tuple(values[name].shape)} in the reservoir but {shape} in "
                "the model. Use the same columns, in the same order, at every holder."
            )
        return values[name]

    with program.context(validate):
        return program.run(supply)


def describe(site: Site, inherited: bool, local: bool) -> Variable:
    name, shape, support = site["name"], tuple(site["value"].shape), support_of(site["fn"])
    if support is None or dist.constraints.is_dependent(support):
        raise FlagtorchError(f"The distribution of {name!r} declares no support. Give it one.")
    if not support.is_discrete:
        return Variable.continuous(name, shape, support, inherited)
    base = supports.base_of(support)
    if not local:
        raise FlagtorchError(
            f"{name!r} is discrete, and a kernel needs continuous shared variables. List it in "
            "local, or sum it out of the model."
        )
    low: Any
    high: Any
    if base is dist.constraints.boolean:
        low, high = 0, 1
    elif hasattr(base, "lower_bound") and base.event_dim == 0:
        low, high = base.lower_bound, getattr(base, "upper_bound", math.inf)
    else:
        raise FlagtorchError(
            f"{name!r} has the discrete support {base}. Use a Categorical or a count instead."
        )
    device = site["value"].device
    ends = [torch.as_tensor(end, device=device).double().expand(shape) for end in (low, high)]
    bounds = torch.stack(ends).reshape(2, -1)
    return Variable(
        name=name, shape=shape, raw_shape=shape, kind="discrete", inherited=False, bounds=bounds
    )


def check_observed(traces: list[Sites]) -> None:
    """The data must fit their distributions, in support and in shape."""
    if not traces[0][1]:
        raise FlagtorchError(
            "The model observes nothing, so the data would have no effect. Pass the data to "
            "pyro.sample as obs=, or add a pyro.factor."
        )
    for name, site in traces[0][1].items():
        fn, value, support = site["fn"], site["value"], support_of(site["fn"])
        try:
            joint = np.broadcast_shapes(value.shape, fn.shape())
        except ValueError:
            raise FlagtorchError(
                f"The data at {name!r} have shape {tuple(value.shape)}, but their distribution "
                f"has {tuple(fn.shape())}. Check that the arguments have the same rows."
            ) from None
        if math.prod(joint) > max(value.numel(), math.prod(fn.shape())):
            raise FlagtorchError(
                f"The data at {name!r} have shape {tuple(value.shape)} and their distribution "
                f"{tuple(fn.shape())}, so every row would meet every other. Squeeze one of them."
            )
        if support is None or vars(unwrap(fn)).get("_validate_args") is False:
            continue
        if dist.constraints.is_dependent(support) or isinstance(fn, dist.MaskedDistribution):
            continue
        if has_moving_bounds(support) and not _same_bounds([t[1][name] for t in traces]):
            continue
        outside = ~support.check(value)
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
    """The same sites, with the same shapes, in every run."""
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


def log_probs(program: Program, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    latent, observed = trace_at(program, values)
    with program.context():
        return {
            name: site_log_prob(site["fn"], site["value"], site["scale"], site["mask"], True)
            for name, site in (latent | observed).items()
        }


def _changed(before: Mapping[str, Tensor], after: Mapping[str, Tensor]) -> list[str]:
    return [n for n in before if n in after and not before[n].allclose(after[n], 1e-12, 0, True)]


def check_dependence(program: Program, traces: list[Sites], inherited: set[str]) -> None:
    """Find out what depends on what by changing some values and watching the densities."""
    values = values_of(traces[0])
    before = log_probs(program, values)
    for name in _changed(before, log_probs(program, values)):
        raise FlagtorchError(
            f"The density at {name!r} differs between two runs with the same values. Draw all "
            "randomness through pyro.sample, and do not change the data in place."
        )
    others = values_of(traces[1])
    parents = [name for name in values if name not in inherited]

    def children(names: list[str]) -> set[str]:
        moved = values | {name: others[name] for name in names}
        return inherited.intersection(_changed(before, log_probs(program, moved)))

    suspect = bool(inherited and parents and children(parents))
    for parent in parents:
        for child in children([parent]) if suspect else ():
            raise FlagtorchError(
                f"The prior of the shared {child!r} depends on {parent!r}, which is not in the "
                f"reservoir. The reservoir replaces that prior, so share {parent!r} from the "
                f"first stage on, or make {child!r} local too."
            )
        mask: Any = traces[0][0][parent]["mask"]
        if mask is not None:
            mask = torch.as_tensor(mask)
            mask = mask.reshape(mask.shape + (1,) * traces[0][0][parent]["fn"].event_dim)
            hidden = {parent: torch.where(mask, values[parent], others[parent])}
            if _changed(before, log_probs(program, values | hidden)):
                raise FlagtorchError(
                    f"A mask leaves part of {parent!r} without a prior, and the model uses that "
                    "part. Put the mask on the observed site alone."
                )


def invalid_parameters(sites: Mapping[str, Site]) -> list[str]:
    """Parameters out of range, which Pyro would reject with its validation on."""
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
