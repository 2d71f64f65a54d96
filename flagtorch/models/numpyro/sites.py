"""Run a NumPyro model with its latent values supplied, and describe its sites."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import torch
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger

from flagtorch.errors import FlagtorchError
from flagtorch.models import data as holder_data
from flagtorch.models import refusals
from flagtorch.models.foreign.program import Site, continuous, discrete
from flagtorch.synthetic.likelihood import Bounds
from flagtorch.variables import supports

Message = dict[str, Any]
Supplier = Callable[[Message], Any]  # None leaves an observed site as it is


class _Refusals(Messenger):
    def process_message(self, site: Message) -> None:
        if site["type"] in ("param", "mutable"):
            raise FlagtorchError(
                f"{site['name']!r} is a numpyro.{site['type']}, which has no prior. Make it a "
                "numpyro.sample with a prior, or a constant."
            )
        if site["type"] == "prng_key":
            raise FlagtorchError(
                "The model calls numpyro.prng_key, which makes the likelihood random. Draw all "
                "randomness through numpyro.sample."
            )
        if site["type"] == "plate" and (site["args"][1] or site["args"][0]) < site["args"][0]:
            raise refusals.subsampling(site["name"])


def run(
    model: Callable[..., Any], data: Mapping[str, Any], supply: Supplier
) -> tuple[dict[str, Message], list[str]]:
    """Run the model with values from `supply`, and return all sites and the latent ones' names.

    In a scan, `supply` is asked step by step.
    """
    latent: set[str] = set()

    def substitute(site: Message) -> Any:
        if site["type"] != "sample" or site["name"] in seen:
            return None
        if site["value"] is None and isinstance(base_of(site["fn"]), dist.Delta):
            return jnp.broadcast_to(base_of(site["fn"]).v, shape_of(site))
        if site["value"] is None:
            latent.add(site["name"])
        if "_scan_current_index" in site["infer"]:
            scanned.add(site["name"])
        elif site["name"] in scanned:  # now as a whole, with its values
            return None
        return supply(site)

    scanned: set[str] = set()
    with handlers.trace() as seen, handlers.substitute(substitute_fn=substitute), _Refusals():
        holder_data.run(model, data)
    return dict(seen), [name for name in seen if name in latent]


def step_of(site: Message) -> Any:
    """Return the site's step in a scan, or None outside one."""
    return site["infer"].get("_scan_current_index")


def shape_of(site: Message) -> tuple[int, ...]:
    return (*site["kwargs"].get("sample_shape", ()), *site["fn"].shape())


def base_of(fn: Any) -> Any:
    wrappers = dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution
    while isinstance(fn, wrappers):
        fn = fn.base_dist
    return fn


def masks_of(fn: Any) -> list[Any]:
    own = [fn._mask] if isinstance(fn, dist.MaskedDistribution) and fn._mask is not True else []
    return own if fn is base_of(fn) else own + masks_of(fn.base_dist)


def support_of(site: Message) -> Any:
    """Return the site's support, without any `independent` wrappers."""
    support = site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def bijection(site: Message) -> Any:
    try:
        return biject_to(support_of(site))
    except NotImplementedError:
        raise FlagtorchError(
            f"{site['name']!r} has the support {support_of(site)}, which has no unconstrained "
            "form. Sample an unconstrained variable and compute this one from it."
        ) from None


def feasible(site: Message) -> Any:
    if site["fn"].support.is_discrete:
        return support_of(site).feasible_like(jnp.zeros(shape_of(site))).astype(int)
    transform = bijection(site)
    return transform(jnp.zeros(transform.inverse_shape(shape_of(site))))


def plates_of(site: Message) -> tuple[str | None, ...]:
    events = site["fn"].event_dim
    names = {frame.dim: frame.name for frame in site["cond_indep_stack"]}
    batch = (names.get(dim) for dim in range(events - jnp.ndim(site["value"]), 0))
    return (*batch, *[None] * events)


def _ends(support: Any) -> tuple[Any, Any]:
    """Return a support's lower and upper bounds, with None for one that depends on variables."""
    ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    low, high = (None if isinstance(end, jax.core.Tracer) else np.asarray(end) for end in ends)
    return low, high


def bounds_of(site: Message) -> Bounds:
    """Say whether an observed site is discrete. Its density shows where its support ends."""
    return Bounds(discrete=bool(site["fn"].support.is_discrete))


def has_fixed_support(site: Message) -> bool:
    support = site["fn"].support
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(support))


def _named(support: Any) -> Any:
    if isinstance(support, constraints.zero_sum):
        return "zero_sum" if support.event_dim == 1 else None
    if hasattr(support, "lower_bound") or hasattr(support, "upper_bound"):
        return None if any(end is None for end in _ends(support)) else _ends(support)
    known = (name for name in supports.NAMED if type(getattr(constraints, name)) is type(support))
    return next(known, None)


def describe(site: Message, device: torch.device, unmasked: bool) -> Site:
    """Describe a latent site. With `unmasked`, ignore any mask on it."""
    name, base, support = site["name"], base_of(site["fn"]), support_of(site)
    shape, family = jnp.shape(site["value"]), type(base).__name__
    own = name.endswith("_unobserved") or site["infer"].get("enumerate") is not None
    masks = [] if unmasked else masks_of(site["fn"])
    if support.is_discrete:
        low, high = (0, 1) if support is constraints.boolean else _ends(support)
        steps = low is not None and np.isfinite(low).all() and not support.event_dim
        ends = (low, math.inf if high is None else high) if steps else (0, 0)
        return Site(
            variable=discrete(name, shape, ends, plates_of(site), device),
            family=family,
            transformed=False,
            own_local=own,
            cancelled=bool(masks),
            refusal=None if steps else refusals.no_steps(name, support),
        )
    flat = bool(masks) or type(base).sample is dist.Distribution.sample
    flat = flat or isinstance(base, dist.ImproperUniform)
    in_part = FlagtorchError(
        f"A mask leaves part of {name!r} without a prior, though the model uses that part. Put the "
        "mask on the observed site alone."
    )
    shapes, named = (shape, bijection(site).inverse_shape(shape)), _named(support)
    return Site(
        variable=continuous(name, shapes, named, support.event_dim, plates_of(site)),
        family=family,
        transformed=support is not constraints.real,
        drawn="never" if flat else "exactly" if site["scale"] is None else "roughly",
        normal=isinstance(base, dist.MultivariateNormal | dist.LowRankMultivariateNormal),
        own_local=own,
        refusal=in_part if any(mask is not False for mask in masks) else None,
    )


def mask_of(site: Message) -> Any:
    """Return a mask of the innermost distribution's events that count, or True if all do."""
    fn, base = site["fn"], base_of(site["fn"])
    mask: Any = True
    while fn is not base:
        if isinstance(fn, dist.MaskedDistribution):
            own = jnp.asarray(fn._mask, bool)
            mask = mask & own.reshape(own.shape + (1,) * (fn.event_dim - base.event_dim))
        fn = fn.base_dist
    return mask


def whole_shape(site: Message) -> tuple[int, ...]:
    return jnp.broadcast_shapes(jnp.shape(site["value"]), site["fn"].shape())


def events_of(site: Message) -> tuple[int, ...]:
    shape = whole_shape(site)
    return shape[: len(shape) - base_of(site["fn"]).event_dim]


def log_prob(site: Message, unmasked: bool = False) -> Any:
    """Return the site's log density, with a term for each event of the innermost distribution."""
    value, base = site["value"], base_of(site["fn"])
    extra, mask = site["fn"].event_dim - base.event_dim, unmasked or mask_of(site)
    if mask is not True:  # a missing value would spoil the gradient
        harmless = base.support.feasible_like(jnp.asarray(value))
        value = jnp.where(mask.reshape(mask.shape + (1,) * base.event_dim), value, harmless)
    if not base._validate_args and "_validate_args" not in vars(base):
        base = copy.copy(base)  # before NumPyro 0.22, a value outside the support has a density
        base._validate_args = True
    terms = base.log_prob(value)
    if site["scale"] is not None:
        terms = terms * jnp.reshape(site["scale"], jnp.shape(site["scale"]) + (1,) * extra)
    return jnp.broadcast_to(terms if mask is True else jnp.where(mask, terms, 0.0), events_of(site))


def in_range(site: Message) -> dict[str, Any]:
    """Return, for each parameter of the site's distribution, whether it meets its constraint."""
    base = base_of(site["fn"])
    if masks_of(site["fn"]) or vars(base).get("_validate_args") is False:
        return {}
    return {
        f"{name} of {site['name']}": jnp.all(constraint(vars(base)[name]))
        for name, constraint in base.arg_constraints.items()
        if name in vars(base) and not constraints.is_dependent(constraint)
    }
