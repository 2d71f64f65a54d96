"""Express a portable prior in another library's arrays, as a mixture and a transform of it.

The mixture is standardised, so a sampler starts on the right scale and meets no funnel. `xp` is
`jax.numpy` or `pytensor.tensor`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from flagtorch.models.portable import Portable
from flagtorch.numerics import linalg
from flagtorch.transforms.warp import Layer
from flagtorch.variables.box import BoxTransform, box_of
from flagtorch.variables.layout import Variable


class Mixture(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    centre: np.ndarray  # the warped value is centre + spread @ x
    spread: np.ndarray


def _array(tensor: Any) -> np.ndarray:
    return tensor.cpu().numpy()


def standardised(prior: Portable) -> Mixture:
    parts = prior.fit.regions
    centre, between = linalg.moments(parts.means, parts.weights)
    spread = linalg.cholesky(between + (parts.weights[:, None, None] * parts.covariances).sum(0))
    inverse = linalg.invert_lower(spread)
    white = parts.affine(inverse, -inverse @ centre)
    return Mixture(*map(_array, (white.weights, white.means, white.factors, centre, spread)))


def _unwarped(xp: Any, y: Any, layer: Layer) -> Any:
    shift, log_scale, skew, log_tail, log_reach = layer.shape.tolist()
    inner = (xp.arcsinh(y[layer.driver] / math.exp(log_reach)) + skew) / math.exp(log_tail)
    s = shift + math.exp(log_scale + log_reach) * xp.sinh(inner)
    residual = xp.dot(y, _array(layer.basis)) * xp.exp(s * _array(layer.growth))
    residual = xp.where(np.arange(len(layer.mean)) == layer.driver, s, residual)
    return _array(layer.mean) + xp.dot(residual, _array(layer.out_of))


def _placed(xp: Any, x: Any, places: Any, side: int) -> Any:
    """Put each row of `x` at `places` in a matrix of zeros, giving [events, side, side]."""
    return xp.dot(x, np.eye(side * side)[places[0] * side + places[1]]).reshape((-1, side, side))


def _simplex(xp: Any, x: Any, side: int) -> Any:
    logits = x - np.log(np.arange(side - 1, 0, -1))
    left = -xp.logaddexp(0.0, logits)
    taken, passed = np.eye(side - 1, side), np.triu(np.ones((side - 1, side)), 1)
    return xp.exp(xp.dot(left + logits, taken) + xp.dot(left, passed))


def _ordered(xp: Any, x: Any, side: int) -> Any:
    return xp.cumsum(xp.concatenate([x[:, :1], xp.exp(x[:, 1:])], axis=1), axis=1)


def _zero_sum(xp: Any, x: Any, side: int) -> Any:
    total, root = x.sum(axis=1, keepdims=True), math.sqrt(side)
    return xp.concatenate([x - total / (root * (root + 1)), -total / root], axis=1)


def _correlation_factor(xp: Any, x: Any, side: int) -> Any:
    partial = _placed(xp, xp.tanh(x), np.tril_indices(side, -1), side)
    logs = xp.log1p(-(partial**2)) / 2
    return (partial + np.eye(side)) * xp.exp(xp.cumsum(logs, axis=2) - logs)


def _factor(xp: Any, x: Any, side: int) -> Any:
    diagonal = _placed(xp, xp.exp(x[:, :side]), np.diag_indices(side), side)
    return diagonal + _placed(xp, x[:, side:], np.tril_indices(side, -1), side)


def _squared(factor: Callable[..., Any]) -> Callable[..., Any]:
    def square(xp: Any, x: Any, side: int) -> Any:
        lower = factor(xp, x, side)
        return xp.matmul(lower, xp.swapaxes(lower, 1, 2))

    return square


# For each support that ties elements together, its bijection. It gets [events, columns].
TIED: dict[str, Callable[[Any, Any, int], Any]] = {
    "simplex": _simplex,
    "ordered_vector": _ordered,
    "positive_ordered_vector": lambda xp, x, side: xp.exp(_ordered(xp, x, side)),
    "zero_sum": _zero_sum,
    "corr_cholesky": _correlation_factor,
    "corr_matrix": _squared(_correlation_factor),
    "lower_cholesky": _factor,
    "positive_definite": _squared(_factor),
}


def _constrained(xp: Any, x: Any, variable: Variable, support: Any) -> Any:
    if variable.kind in TIED:
        events = x.reshape((-1, variable.raw_shape[-1]))
        return TIED[variable.kind](xp, events, variable.shape[-1])
    if variable.kind == "real":
        return x
    box = BoxTransform(box_of(support, variable.shape))
    one, both = _array(box.one), _array(box.both)
    unit = xp.where(one, xp.exp(xp.where(one, x, 0.0)), x)
    unit = xp.where(both, xp.exp(-xp.logaddexp(0.0, -x)), unit)
    return _array(box.start) + _array(box.scale) * unit


def variables(xp: Any, prior: Portable, mixture: Mixture, x: Any) -> dict[str, Any]:
    """Transform `x`, one draw from `mixture`, to the named and constrained values."""
    x, start, found = mixture.centre + xp.dot(mixture.spread, x), 0, {}
    for layer in reversed(prior.fit.warp.layers):
        x = _unwarped(xp, x, layer)
    for name, variable in prior.static.layout.variables.items():
        own = x[start : (start := start + variable.width)]
        found[name] = _constrained(xp, own, variable, prior.supports[name]).reshape(variable.shape)
    return found
