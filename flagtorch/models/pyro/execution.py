"""Run a Pyro model once, with its latent values supplied and all global settings put back."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pyro.distributions as dist
import torch
from pyro.ops import special
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.overrides import TorchFunctionMode

from flagtorch.calls.budget import Budget
from flagtorch.errors import FlagtorchError
from flagtorch.models import data as holder_data
from flagtorch.models import refusals
from flagtorch.models.torch_tools import CastTensors, torch_settings, unwrap

Site = Any  # a Pyro message
Supplier = Callable[[Site], Tensor]

_FILLS_AT_RANDOM = {"normal_", "uniform_", "cauchy_", "exponential_", "log_normal_", "random_"}


def plates_of(site: Site) -> tuple[str | None, ...]:
    """Return the plate of each axis of a site's value, or None for an axis in no plate."""
    fn = site["fn"]
    names = {frame.dim: frame.name for frame in site["cond_indep_stack"] if frame.vectorized}
    batch = (names.get(dim) for dim in range(-len(fn.batch_shape), 0))
    return (*batch, *[None] * len(fn.event_shape))


def plates_of_value(site: Site) -> tuple[str | None, ...]:
    """Return the plates of a deterministic site, whose value need not fill them.

    Pyro takes all of such a value's axes for one event, unless it is told otherwise. An axis is
    then given the plate that would lie there, if their lengths agree.
    """
    shape = torch.as_tensor(site["value"]).shape
    frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
    batch = len(shape) - len(site["fn"].event_shape) or max((-f.dim for f in frames), default=0)
    names = {(batch + frame.dim, frame.size): frame.name for frame in frames}
    return tuple(names.get(axis) for axis in enumerate(shape))


def filled(values: Tensor, shift: float = 0.0) -> Tensor:
    """Replace NaN, which would spoil a gradient, by the other values' median plus `shift`."""
    if not values.is_floating_point() or not values.numel():
        return values
    return values.where(~values.isnan(), values.nanmedian().nan_to_num(1.0) + shift)


def _unvalidated(fn: Any) -> Any:
    """Turn off the checks of a distribution made outside the run, as a `PyroModule`'s priors are.

    Such a check reads values back, and no tape could replay it.
    """
    own = getattr(fn, "__dict__", {})
    base = _unvalidated(own["base_dist"]) if "base_dist" in own else None
    if not own.get("_validate_args") and base is own.get("base_dist"):
        return fn
    fn = copy.copy(fn)
    vars(fn).update({} if base is None else {"base_dist": base})
    if own.get("_validate_args"):
        del fn._validate_args
    return fn


class _Enough(Exception):
    """Every latent site has been seen."""


class _Sites(Messenger):
    """Collects the latent and the observed sites. It is the outermost handler the model meets."""

    def __init__(self, supply: Supplier, until: int | None) -> None:
        super().__init__()
        self.supply, self.until = supply, until
        self.latent: dict[str, Site] = {}
        self.observed: dict[str, Site] = {}

    def _pyro_param(self, site: Site) -> None:
        raise FlagtorchError(
            f"{site['name']!r} is a pyro.param, which has no prior. Make it a pyro.sample with a "
            "prior, or a constant."
        )

    def _pyro_sample(self, site: Site) -> None:
        name, fn = site["name"], site["fn"]
        site["stop"] = True
        if site_is_subsample(site):
            if site["value"] is None and (fn.subsample_size or fn.size) < fn.size:
                raise refusals.subsampling(name)
            return
        if site["infer"].get("_deterministic"):
            return
        if name in self.latent or name in self.observed:
            raise FlagtorchError(f"The model has two sites named {name!r}. Rename one.")
        if not hasattr(fn, "log_prob"):
            raise FlagtorchError(f"The site {name!r} has no density. Give it a distribution.")
        site["fn"] = _unvalidated(fn)
        if site["value"] is None and isinstance(unwrap(fn), dist.Delta):
            site["value"] = unwrap(fn).v
        if site["value"] is None or "_enumerate_dim" in site["infer"]:
            site["value"] = self.supply(site) if site["value"] is None else site["value"]
            self.latent[name] = site
            if len(self.latent) == self.until:
                raise _Enough
        else:
            self.observed[name] = site


class DeterministicSites(Messenger):
    """Collects the values of `pyro.deterministic`, which no other handler is told of."""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, Tensor] = {}
        self.plates: dict[str, tuple[str | None, ...]] = {}

    def _pyro_sample(self, site: Site) -> None:
        if site["infer"].get("_deterministic"):
            self.plates[site["name"]] = plates_of_value(site)
            self.values[site["name"]] = torch.as_tensor(site["value"])


class BatchedNoise(TorchFunctionMode):
    """Lets samplers that fill a fresh tensor in place draw different noise under vmap."""

    def __init__(self, row: Tensor) -> None:
        super().__init__()
        self.row = row

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _FILLS_AT_RANDOM:
            args = (self.row.new_zeros(args[0].shape, dtype=args[0].dtype), *args[1:])
        elif func is torch.binomial:  # it sizes its result by the counts, so they must be batched
            args = (args[0] + self.row.new_zeros((), dtype=args[0].dtype), *args[1:])
        return func(*args, **(kwargs or {}))


@contextmanager
def _plain_safe_log() -> Iterator[None]:
    """Replace Pyro's `safe_log`, which `DiscreteHMM` uses and vmap refuses, by `torch.log`."""
    function = getattr(special, "_SafeLog", None)
    if function is None or "apply" in vars(function):
        yield
        return
    function.apply = torch.log
    try:
        yield
    finally:
        del function.apply


@dataclass(frozen=True, kw_only=True)
class BoundModel:
    """A model with its data, at one precision on one device."""

    model: Callable[..., Any]
    data: Mapping[str, Any]
    device: torch.device
    dtype: torch.dtype = torch.float64
    casts: bool = False  # whether it runs under `CastTensors`
    fills: bool = False  # whether observed NaNs are all masked, and so may take any value
    handler: Callable[[], AbstractContextManager[Any]] = nullcontext  # of Pyro's, around the model
    budget: Budget = field(default_factory=Budget)  # charged for each complete run of the model

    @cached_property
    def arguments(self) -> tuple[tuple, dict[str, Any]]:
        return holder_data.as_call(self.model, self.data)

    @contextmanager
    def context(self, validate: bool = False) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(torch_settings(self.dtype, validate))
            stack.enter_context(_plain_safe_log())
            if self.device.type != "cpu":
                stack.enter_context(self.device)
            if self.casts:
                stack.enter_context(CastTensors(self.dtype, self.device))
            yield

    def run(
        self, supply: Supplier, until: int | None = None
    ) -> tuple[dict[str, Site], dict[str, Site]]:
        """Run the model inside `context`, and return its latent and its observed sites.

        The run stops at the `until`-th latent site, if that is given.
        """
        self.budget.spend(until is None)
        sites, (args, kwargs) = _Sites(supply, until), self.arguments
        with suppress(_Enough), sites, self.handler():
            self.model(*args, **kwargs)
        for site in sites.observed.values():
            value = torch.as_tensor(site["value"])
            value = filled(value) if self.fills else value
            indexes = isinstance(unwrap(site["fn"]), torch.distributions.Categorical)
            site["value"] = value if indexes else value.to(self.dtype)
        return sites.latent, sites.observed
