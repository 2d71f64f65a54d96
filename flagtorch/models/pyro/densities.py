"""The log density of one sample site, with short cuts for the commonest distributions."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.distributions.utils import probs_to_logits
from torch.nn.functional import logsigmoid, softplus

from flagtorch.models.torch_tools import unwrap
from flagtorch.numerics.gaussians import LOG_SQRT_2PI
from flagtorch.variables.supports import base_of

LONG_BERNOULLI = 256  # rows; with fewer, the extra operations cost more than the logs they save
LONG_SERIES = 2000  # steps; with more, a chunk has so few draws that a loop is all overhead
LARGEST_LOG = 1e30  # stands for infinity, so that a count of 0 times it is 0


def _compact(values: Tensor, events: int = 0) -> Tensor:
    """Undo broadcasting, so that a shared scale is logged once and not once a row."""
    for axis in range(values.ndim - events):
        if values.stride(axis) == 0 and values.shape[axis] > 1:
            values = values.narrow(axis, 0, 1)
    return values


def _with_slope(
    total: Callable[[Tensor], Tensor], slope: Callable[[Tensor], Tensor], argument: Tensor
) -> Tensor:
    """Return `total(argument)`, whose gradient autograd is told to be `slope(argument)`.

    Autograd's own way back through a short cut takes several times longer. Second derivatives of
    the result are wrong.
    """
    if not torch.is_grad_enabled():
        return total(argument)
    fixed = argument.detach()
    tangent = (argument * slope(fixed).detach()).sum()
    return total(fixed) + (tangent - tangent.detach()).nan_to_num(0.0)


def _half_squares(values: Tensor) -> Tensor:
    return _with_slope(lambda x: 0.5 * (x * x).sum(), lambda x: x, values)


def _normal(fn: Any, value: Tensor) -> Tensor:
    residual, scale = fn.loc - value, _compact(fn.scale)
    if scale.numel() == 1:
        half = _half_squares(residual) / scale.square().sum()
    else:
        half = _half_squares(residual / scale)
    repeats = residual.numel() // max(scale.numel(), 1)
    return -half - repeats * scale.log().sum() - residual.numel() * LOG_SQRT_2PI


def _bernoulli(fn: Any, value: Tensor) -> Tensor:
    logits, value = (part.flatten() for part in torch.broadcast_tensors(fn.logits, value))
    if len(value) < LONG_BERNOULLI:
        return -softplus(logits * (1 - 2 * value), threshold=40).sum()
    return _with_slope(partial(_long_bernoulli, value), lambda x: value - x.sigmoid(), logits)


def _long_bernoulli(value: Tensor, logits: Tensor) -> Tensor:
    """Sum the Bernoulli log densities, with one logarithm for every 8 rows.

    For a logit l, y l - softplus(l) = (y - 1/2) l - |l| / 2 + log sigmoid(|l|). The sigmoids are
    multiplied together before their logarithm is taken.
    """
    size = logits.abs()
    chances, logs = size.sigmoid(), []
    for _ in range(3):  # each chance is at least 1/2, so these products cannot underflow
        half = len(chances) // 2
        logs += [chances[-1].log()] if len(chances) % 2 else []
        chances = chances[:half] * chances[half : 2 * half]
    return logits @ (value - 0.5) - 0.5 * size.sum() + sum(logs, chances.log().sum())


def _poisson(fn: Any, value: Tensor) -> Tensor:
    """Sum the Poisson log densities without torch's xlogy, which is not vectorised.

    Where the count is 0, any finite logarithm of the rate will do.
    """
    rate, value = (part.flatten() for part in torch.broadcast_tensors(fn.rate, value))
    finite = (rate + (value == 0).to(rate.dtype)).clamp(max=torch.finfo(rate.dtype).max)
    return finite.log() @ value - rate.sum() - (value + 1).lgamma().sum()


def _multinomial(fn: Any, value: Tensor) -> Tensor:
    """Sum the multinomial log densities. torch's version writes in place, which vmap refuses."""
    powers = torch.where(value == 0, 0.0, fn.logits * value).sum(-1)
    return (powers + (value.sum(-1) + 1).lgamma() - (value + 1).lgamma().sum(-1)).sum()


SHORT_CUTS: dict[type, Callable[[Any, Tensor], Tensor]] = {
    dist.Normal: _normal,
    dist.Bernoulli: _bernoulli,
    dist.Poisson: _poisson,
    dist.Multinomial: _multinomial,
    torch.distributions.Normal: _normal,
    torch.distributions.Bernoulli: _bernoulli,
}


def _logits(fn: Any, binary: bool) -> Tensor:
    if "logits" in vars(fn):
        return _compact(fn.logits, not binary)
    return probs_to_logits(_compact(fn.probs, not binary), binary)


def _each_normal(fn: Any, value: Tensor) -> Tensor:
    scale = _compact(fn.scale)
    white = (value - _compact(fn.loc)) * (0.5**0.5 / scale)
    return (-LOG_SQRT_2PI - scale.log()) - white * white


def _each_bernoulli(fn: Any, value: Tensor) -> Tensor:
    return logsigmoid(_logits(fn, True) * (2 * value - 1))


def _each_poisson(fn: Any, value: Tensor) -> Tensor:
    rate = _compact(fn.rate)
    log_rate = rate.log().clamp(-LARGEST_LOG, LARGEST_LOG)
    return log_rate * value - rate - (value + 1).lgamma()


def _each_categorical(fn: Any, value: Tensor) -> Tensor:
    """Return categorical log probabilities, looked up in the table before it is broadcast.

    torch gathers from the broadcast table, which makes the gradient as large as that table.
    """
    logits = _logits(fn, False)
    starts = torch.arange(0, logits.numel(), logits.shape[-1], device=logits.device)
    index = starts.view(logits.shape[:-1]) + value.long()
    return logits.flatten().index_select(0, index.flatten()).view(index.shape)


def _each_hidden_markov(fn: Any, value: Tensor) -> Tensor:
    """Return a hidden Markov model's log likelihood, by the forward algorithm.

    Pyro's parallel scan multiplies matrices, which pays only on few draws. It is kept for long
    series.
    """
    emission = fn.observation_dist
    seen = each_log_prob(emission, value.unsqueeze(-1 - emission.event_dim), 1, None, False)
    moves, steps = fn.transition_logits, seen.shape[-2]
    if steps > LONG_SERIES or moves.shape[-3:-2] not in ((), (1,), (steps,)):
        return fn.log_prob(value)
    moves, state = moves.expand(*moves.shape[:-3], steps, -1, -1), fn.initial_logits
    for move, row in zip(moves.unbind(-3), seen.unbind(-2), strict=True):
        state = (state[..., None] + move).logsumexp(-2) + row
    return state.logsumexp(-1)


def _each_compact(fn: Any, value: Tensor) -> Tensor:
    small = copy.copy(fn)
    vars(small).update({n: _compact(v) for n, v in vars(fn).items() if isinstance(v, Tensor)})
    return small.log_prob(value)


# These give each element's log density, and may leave out axes along which it does not change.
EACH: dict[type, Callable[[Any, Tensor], Tensor]] = {
    dist.Normal: _each_normal,
    dist.Bernoulli: _each_bernoulli,
    dist.Poisson: _each_poisson,
    dist.Categorical: _each_categorical,
    dist.DiscreteHMM: _each_hidden_markov,
    **dict.fromkeys([dist.Gamma, dist.StudentT, dist.Exponential, dist.Laplace], _each_compact),
    **dict.fromkeys([dist.Cauchy, dist.NegativeBinomial], _each_compact),
}


def support_of(fn: Any) -> Any:
    """Return the support, or None for a distribution that declares none."""
    if isinstance(unwrap(fn), torch.distributions.VonMises):
        return dist.constraints.interval(-math.pi, math.pi)  # one period; torch says the real line
    try:
        return fn.support
    except (NotImplementedError, AttributeError):
        return None


def has_moving_bounds(support: Any) -> bool:
    """Whether the support's edges are tensors, and so may depend on latent variables."""
    base = base_of(support)
    return any(isinstance(getattr(base, b, None), Tensor) for b in ("lower_bound", "upper_bound"))


def some_log_probs(fn: Any, value: Tensor, most: int) -> Tensor:
    """Return the log densities of at most `most` of a site's observations, evenly spaced.

    Any mask or scale is ignored.
    """
    while isinstance(fn, torch.distributions.Independent | dist.MaskedDistribution):
        fn = fn.base_dist
    batch = torch.Size(fn.batch_shape)
    if batch.numel() > most and value.shape == batch + fn.event_shape:
        some = torch.arange(0, batch.numel(), -(-batch.numel() // most), device=value.device)
        with suppress(Exception):  # a distribution may keep its parameters in any way
            index = torch.unravel_index(some, batch)
            return _elements(fn, index).log_prob(value[index]).reshape(len(some))
    each = fn.log_prob(value).flatten()
    return each[:: max(1, -(-len(each) // most))]


def _elements(fn: Any, index: tuple[Tensor, ...]) -> Any:
    """Return the distribution of only those elements of its batch."""
    part, batch = copy.copy(fn), torch.Size(fn.batch_shape)
    for name, item in vars(fn).items():
        if isinstance(item, Tensor) and item.shape[: len(batch)] == batch:
            vars(part)[name] = item[index]
        elif isinstance(item, torch.distributions.Distribution) and item.batch_shape == batch:
            vars(part)[name] = _elements(item, index)
    part._batch_shape = index[0].shape
    return part


def site_log_prob(fn: Any, value: Tensor, scale: Any, mask: Any, plain: bool) -> Tensor:
    """Return a site's total log density, as Pyro's `log_prob_sum` does.

    It is minus infinity outside a support with variable bounds. `plain` turns the short cuts off.
    """
    short_cut = SHORT_CUTS.get(type(unwrap(fn)))
    if short_cut and not plain and mask is None and not isinstance(scale, Tensor):
        total = short_cut(unwrap(fn), value)
        return total if scale == 1 else total * scale
    return each_log_prob(fn, value, scale, mask, plain).sum()


def each_log_prob(
    fn: Any, value: Tensor, scale: Any, mask: Any, plain: bool, split: bool = False
) -> Tensor:
    """Return a site's log density for each element of its batch.

    With `split`, the axes under `to_event` are kept too.
    """
    base = unwrap(fn)
    events = len(fn.event_shape) - len(base.event_shape) if base is not fn else 0
    if events and not split:
        each = each_log_prob(base, value, 1, None, plain)
        return scale_and_mask(each.sum(tuple(range(-events, 0))), scale, mask)
    scale, mask = (p[(..., *[None] * events)] if torch.is_tensor(p) else p for p in (scale, mask))
    fn = base
    if not plain and type(fn) in EACH:
        shape = np.broadcast_shapes(fn.batch_shape, value.shape[: value.ndim - fn.event_dim])
        return scale_and_mask(EACH[type(fn)](fn, value).expand(shape), scale, mask)
    log_prob, support = fn.log_prob(value), support_of(fn)
    if has_moving_bounds(support) and not isinstance(fn, dist.MaskedDistribution):
        inside = support.check(value)
        if inside.ndim <= log_prob.ndim:
            log_prob = torch.where(inside, log_prob, -math.inf)
    return scale_and_mask(log_prob, scale, mask)
