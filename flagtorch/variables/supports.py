"""Bijections from unconstrained vectors to each kind of support."""

import math
from typing import Any

import numpy as np
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import StickBreakingTransform, Transform, biject_to
from torch.nn.functional import logsigmoid, pad

from flagtorch.errors import FlagtorchError, listing
from flagtorch.variables.box import Box, BoxTransform

SIMPLEX_ROUNDING = 1e-4  # how far from 1 a simplex may sum in a file of rounded draws
EDGE_REACH = 2  # standard deviations; a bound further than this from every draw is not inferred


class _ZeroSum(constraints.Constraint):
    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return value.sum(-1).abs() <= SIMPLEX_ROUNDING * value.abs().sum(-1)


NAMED = {
    name: getattr(constraints, name)
    for name in (
        "real",
        "positive",
        "unit_interval",
        "simplex",
        "ordered_vector",
        "positive_ordered_vector",
        "corr_cholesky",
        "corr_matrix",
        "lower_cholesky",
        "positive_definite",
    )
} | {"zero_sum": _ZeroSum()}


class _ZeroSumTransform(Transform):
    """Maps n numbers to n + 1 that sum to zero, by a reflection, which preserves lengths."""

    domain = constraints.real_vector
    codomain = NAMED["zero_sum"]
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        total, root = x.sum(-1, keepdim=True), math.sqrt(x.shape[-1] + 1)
        return torch.cat([x - total / (root * (root + 1)), -total / root], -1)

    def _inverse(self, y: Tensor) -> Tensor:
        return y[..., :-1] - y[..., -1:] / (math.sqrt(y.shape[-1]) + 1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])

    def inverse_shape(self, shape: Any) -> Any:
        return (*shape[:-1], shape[-1] - 1)


class _TriangleTransform(Transform):
    """Maps a vector to a lower triangular L with a positive diagonal or, with `square`, to L L'."""

    domain = constraints.real_vector
    bijective = True

    def __init__(self, square: bool) -> None:
        super().__init__()
        self.square = square
        self.codomain = constraints.positive_definite if square else constraints.lower_cholesky

    @staticmethod
    def _side(x: Tensor) -> int:
        return math.isqrt(2 * x.shape[-1])

    def _call(self, x: Tensor) -> Tensor:
        side = self._side(x)
        i, j = torch.tril_indices(side, side, -1, device=x.device)
        slots = torch.eye(side * side, dtype=x.dtype, device=x.device)[i * side + j]
        lower = (x[..., side:] @ slots).unflatten(-1, (side, side))
        lower = lower + x[..., :side].exp().diag_embed()
        return lower @ lower.mT if self.square else lower

    def _inverse(self, y: Tensor) -> Tensor:
        lower = torch.linalg.cholesky_ex(y).L if self.square else y
        i, j = torch.tril_indices(y.shape[-1], y.shape[-1], -1, device=y.device)
        return torch.cat([lower.diagonal(dim1=-2, dim2=-1).log(), lower[..., i, j]], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        side = self._side(x)
        if not self.square:
            return x[..., :side].sum(-1)
        powers = torch.arange(side + 1, 1, -1, dtype=x.dtype, device=x.device)
        return (x[..., :side] * powers).sum(-1) + side * math.log(2)

    def inverse_shape(self, shape: Any) -> Any:
        return (*shape[:-2], shape[-1] * (shape[-1] + 1) // 2)


class _SimplexTransform(StickBreakingTransform):
    """Torch's stick-breaking map, kept accurate for shares too small to change a rounded sum."""

    @staticmethod
    def _offsets(x: Tensor) -> Tensor:
        return torch.arange(x.shape[-1], 0, -1, dtype=x.dtype, device=x.device).log()

    def _logs(self, x: Tensor) -> Tensor:
        logits = x - self._offsets(x)
        taken = logsigmoid(logits)
        return pad(taken, (0, 1)) + pad((taken - logits).cumsum(-1), (1, 0))

    def _call(self, x: Tensor) -> Tensor:
        return self._logs(x).exp().clamp(min=torch.finfo(x.dtype).tiny)

    def _inverse(self, y: Tensor) -> Tensor:
        first, last = y[..., :-1], y[..., -1:]
        last = last.where(last != 0, (1 - first.sum(-1, keepdim=True)).abs())  # lost to rounding
        left = torch.cat([first[..., 1:], last], -1).flip(-1).cumsum(-1).flip(-1)
        return first.log() - left.log() + self._offsets(first)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._logs(x).sum(-1)


def base_of(support: Any) -> Any:
    """Return the constraint on one event, without the wrappers that only group or mix events."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def bijection(name: str, support: Any) -> Transform:
    base = base_of(support)
    if isinstance(base, Box):
        return BoxTransform(base)
    if base is constraints.simplex:
        return _SimplexTransform()
    if base is NAMED["zero_sum"]:
        return _ZeroSumTransform()
    if base is constraints.positive_definite or base is constraints.lower_cholesky:
        return _TriangleTransform(square=base is constraints.positive_definite)
    try:
        return biject_to(base)
    except NotImplementedError:
        raise FlagtorchError(
            f"{name!r} has the support {base}, which has no unconstrained form. Sample an "
            "unconstrained variable and compute this one from it."
        ) from None


def _between(low: float, high: float) -> Any:
    if math.isinf(low):
        return constraints.real if math.isinf(high) else constraints.less_than(high)
    return constraints.greater_than(low) if math.isinf(high) else constraints.interval(low, high)


def _of_bounds(name: str, pair: Any, shape: tuple[int, ...], device: torch.device | None) -> Any:
    """Build a constraint from (low, high). Each may vary by element, or be None or infinite."""
    try:
        if isinstance(pair, list) and any(isinstance(end, tuple) for end in pair):
            raise ValueError("a list of pairs")
        ends = (np.array(e.tolist() if hasattr(e, "tolist") else e, float) for e in pair)
        low, high = (np.broadcast_to(end, shape) for end in ends)
    except (TypeError, ValueError):
        raise FlagtorchError(
            f"The bounds of {name!r} do not fit its shape, {shape}. Give (low, high), each a "
            "number or one number an element, as in ([0, 0], [1, 10])."
        ) from None
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    if not (low < high).all():
        raise FlagtorchError(f"A lower bound of {name!r} is not below its upper bound. Swap them.")
    if all((end == end.flat[0]).all() for end in (low, high)):
        return _between(float(low.flat[0]), float(high.flat[0]))
    return Box(*(torch.tensor(end, device=device) for end in (low, high)))


def parse(
    name: str, support: Any, shape: tuple[int, ...] = (), device: torch.device | None = None
) -> Any:
    """Return the constraint that `support` gives: itself, a name, or a (low, high) pair."""
    if isinstance(support, tuple | list) and len(support) == 2:
        return _of_bounds(name, support, shape, device)
    if isinstance(support, constraints.Constraint):
        return support
    if isinstance(support, str) and support in NAMED:
        return NAMED[support]
    raise FlagtorchError(
        f"The support of {name!r} is {support!r}. Give a torch constraint, a (low, high) pair, or "
        f"one of {listing(NAMED, 12)}."
    )


def kind_of(support: Any) -> str:
    """Return the name of the support, to be stored with a reservoir.

    Bounds other than 0 and 1 may come from the data, so they are not stored.
    """
    base = base_of(support)
    if not hasattr(base, "lower_bound") and not hasattr(base, "upper_bound"):
        return next((name for name, known in NAMED.items() if type(base) is type(known)), "bounded")

    def equals(bound: str, value: float) -> bool:
        return bool((torch.as_tensor(getattr(base, bound, math.inf)) == value).all())

    if equals("lower_bound", 0) and equals("upper_bound", math.inf):
        return "positive"
    return "unit_interval" if equals("lower_bound", 0) and equals("upper_bound", 1) else "bounded"


def fixed(*seen: Any) -> Any:
    """Return the support of one event if the bounds in `seen` never vary, and otherwise None."""
    bases = [base_of(support) for support in seen]
    ends = []
    for end, default in (("lower_bound", -math.inf), ("upper_bound", math.inf)):
        bounds = [torch.as_tensor(getattr(base, end, default)).double().cpu() for base in bases]
        ends.append(torch.cat([bound.flatten() for bound in bounds]).unique().tolist())
    if any(len(values) > 1 for values in ends):
        return None
    low, high = (values[0] for values in ends)
    return bases[0] if math.isinf(low) and math.isinf(high) else _between(low, high)


def infer(kind: str | None, draws: Tensor) -> Any:
    """Infer the support of a variable that the model lacks, from its stored kind or its draws."""
    if kind in NAMED:
        return NAMED[kind]
    low, high = draws.amin(0).double(), draws.amax(0).double()
    if kind == "bounded":
        margin = 1e-9 * (high - low) + 1e-12 * high.abs()
        return constraints.interval(low - margin, high + margin)
    if draws.ndim > 1 and draws.shape[-1] > 1 and low.min() > 0:
        if (draws.sum(-1) - 1).abs().max() < SIMPLEX_ROUNDING:
            return constraints.simplex
    reach = EDGE_REACH * draws.std(0)
    if low.min() > 0 and high.max() < 1 and (1 - high < reach).any():
        return constraints.unit_interval
    return constraints.positive if low.min() > 0 and (low < reach).any() else constraints.real
