"""What a PyMC variable's distribution and transform say of its support."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pymc.distributions import transforms
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import IntervalTransform
from pytensor.tensor.random.op import RandomVariable

from flagtorch.errors import FlagtorchError
from flagtorch.models import refusals
from flagtorch.models.foreign.program import Site, continuous, discrete
from flagtorch.variables.labelling import Plates

Fold = Callable[[Any], Any]  # a graph's value, or None if a latent variable reaches it

NAMED = {
    "LogTransform": "positive",
    "LogExpM1": "positive",
    "LogOddsTransform": "unit_interval",
    "SimplexTransform": "simplex",
    "SumTo1": "simplex",
    "CholeskyCorrTransform": "corr_cholesky",
}
COUNTS = ("poisson", "negative_binomial", "geometric", "discrete_weibull", "mixture")
FIXED_SUPPORTS = """bernoulli beta categorical dirichlet exponential gamma geometric halfnormal
invgamma lognormal negative_binomial normal poisson t""".split()
TRIALS = {"binomial": 0, "beta_binomial": 0, "hypergeometric": 2}  # the parameter that bounds them


def family_of(rv: Any) -> str:
    op = rv.owner.op
    return str(getattr(op, "name", None) or type(op).__name__)


def transform_of(rv: Any, own: Any) -> Any:
    """Return the variable's transform: the model's `own`, or else PyMC's default.

    The default applies even if the transform was turned off, and an angle is confined to one
    period. An inherited variable's prior is not there to keep it within its support.
    """
    transform = own or _default_transform(rv.owner.op, rv)
    circular = isinstance(transform, transforms.CircularTransform)
    return transforms.Interval(-math.pi, math.pi) if circular else transform


def _support(rv: Any, transform: Any, fold: Fold) -> Any:
    kind = type(transform).__name__
    if transform is None or kind in NAMED:
        return NAMED.get(kind, "real")
    if kind == "ZeroSumTransform":
        return "zero_sum" if len(transform.zerosum_axes) == 1 else None
    if kind == "Ordered" and transform.ascending:
        return "positive_ordered_vector" if transform.positive else "ordered_vector"
    if kind in ("Interval", "IntervalTransform") and isinstance(transform, IntervalTransform):
        ends = [fold(end) for end in transform.get_a_and_b(rv.owner.inputs)[:2]]
        return None if any(end is None for end in ends) else tuple(ends)
    return None


def _tied_axes(transform: Any) -> int:
    """Return the number of trailing axes that a transform ties together."""
    if parts := getattr(transform, "transform_list", None):
        return max(map(_tied_axes, parts))
    if isinstance(transform, transforms.ZeroSumTransform):
        return len(transform.zerosum_axes)
    whole = ("Ordered", "SumTo1", "SimplexTransform", "CholeskyCovPacked")
    tied = type(transform).__name__ in (*whole, "MultivariateIntervalTransform")
    return 1 if tied else getattr(transform, "ndim_supp", None) or 0


def _ends(rv: Any, fold: Fold) -> tuple[Any, Any] | None:
    op = rv.owner.op
    family = family_of(rv).lower()
    given = list(op.dist_params(rv.owner)) if isinstance(op, RandomVariable) else []
    if family == "bernoulli":
        return 0, 1
    if family == "categorical":
        return None if (count := fold(given[0].shape[-1])) is None else (0, count - 1)
    if family == "discrete_uniform":
        low, high = map(fold, given)
        return None if low is None or high is None else (low, high)
    if family in TRIALS and given and (most := fold(given[TRIALS[family]])) is not None:
        return 0, most
    return (0, math.inf) if family in (*COUNTS, *TRIALS) else None


def site_of(
    rv: Any,
    transform: Any,
    shapes: tuple[Any, Any],
    plates: Plates,
    fold: Fold,
    device: torch.device,
) -> Site:
    name, op, family = rv.name, rv.owner.op, family_of(rv)
    missing = name.endswith("_unobserved")
    if np.dtype(rv.dtype).kind != "f":
        ends = _ends(rv, fold)
        variable = discrete(name, shapes[0], ends or (0, 0), plates, device)
        refusal: FlagtorchError | None = None if ends else refusals.no_steps(name, f"of {family}")
        return Site(
            variable=variable, family=family, transformed=False, own_local=missing, refusal=refusal
        )
    support = _support(rv, transform, fold)
    default = _default_transform(op, rv)
    exact = transform is None or transform is default or _same_support(rv, transform, default, fold)
    custom = type(op).__name__.startswith("CustomDist") and isinstance(op, RandomVariable)
    lacking = getattr(getattr(op, "_random_fn", None), "func", None) is not None and custom
    exact = exact and type(op).__name__ != "PartialObservedRV"  # drawn without the rest of its row
    flat = family in ("flat", "half_flat") or lacking
    return Site(
        variable=continuous(name, shapes, support, _tied_axes(transform), plates),
        family=family,
        transformed=transform is not None,
        drawn="never" if flat else "exactly" if exact else "roughly",
        normal=family == "multivariate_normal" and transform is None,
        walled=custom or not exact or not isinstance(op, RandomVariable),
        own_local=missing,
    )


def _same_support(rv: Any, transform: Any, default: Any, fold: Fold) -> bool:
    """Whether `transform` maps to the same support as the `default` one.

    A default transform that depends on the variable is made anew for each caller, so comparing the
    objects is not enough.
    """
    if isinstance(default, transforms.CircularTransform):
        return True
    if type(transform) is not type(default):
        return False
    if not isinstance(default, IntervalTransform):
        return True
    own, usual = (each.get_a_and_b(rv.owner.inputs)[:2] for each in (transform, default))
    return all(
        a is b or (fold(a) is not None and np.all(fold(a) == fold(b)))
        for a, b in zip(own, usual, strict=True)
    )
