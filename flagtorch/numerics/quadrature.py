"""Integrate a normal random effect out of a likelihood."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from flagtorch.errors import require_count

_rule = cache(np.polynomial.hermite_e.hermegauss)


def gauss_hermite(
    log_likelihood: Callable[[Tensor], Tensor],
    scale: Tensor | float,
    loc: Tensor | float = 0.0,
    points: int = 25,
) -> Tensor:
    """Integrate a normal random effect out of a likelihood, by Gauss-Hermite quadrature.

    The result is `log E[exp(log_likelihood(b))]` for `b ~ Normal(loc, scale)`. It is accurate while
    the likelihood is not much narrower than the effect's own distribution.

    Args:
        log_likelihood: A function of the effect. It gets a tensor of shape `[points, ...]`, whose
            other axes are those of `loc` and `scale` broadcast together. It returns log likelihoods
            with the same first axis.
        scale: The effect's standard deviation.
        loc: The effect's mean.
        points: The number of quadrature nodes.

    Returns:
        The log marginal likelihood, shaped as the function's result without its first axis.

    Examples:
        >>> round(float(gauss_hermite(lambda b: b, scale=2.0)), 4)  # log E exp(b) = 2
        2.0
    """
    require_count("points", points)
    scale, loc = torch.as_tensor(scale), torch.as_tensor(loc)
    like = (loc + scale).detach() * 1.0  # has the device and the floating dtype of the two
    nodes, weights = (torch.tensor(a, dtype=like.dtype, device=like.device) for a in _rule(points))
    values = log_likelihood(loc + scale * nodes.view(-1, *[1] * max(scale.ndim, loc.ndim)))
    log_weights = weights.log() - 0.5 * math.log(2 * math.pi)
    return (values + log_weights.view(-1, *[1] * (values.ndim - 1))).logsumexp(0)
