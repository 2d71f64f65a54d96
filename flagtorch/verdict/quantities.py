"""What a report says of a derived quantity: its error and, of an event, its chance."""

import math

import torch
from torch import Tensor

from flagtorch.reservoir.report import Quantity
from flagtorch.verdict.doubts import NOISE
from flagtorch.verdict.relay import NORMAL_95


def described(values: Tensor | None, own: Tensor, typical: float, rest: float) -> Quantity:
    """Describe a quantity, given its `values` at all the draws if the user named it.

    The fitted prior brings the error `own` to each element, and `typical` to a parameter. All else,
    such as the noise of the new draws, brings `rest`.
    """
    error = math.hypot(float(own.max()), rest)
    if values is None:
        return Quantity(error=error)
    flat = values.reshape(len(values), -1).double()
    mean, intervals = flat.mean(0), []
    if values.dtype == torch.bool:
        own = (own if len(own) == len(mean) else own.max()).to(mean)
        variance = torch.maximum(own, own.new_tensor(typical / NOISE)) ** 2 + (rest / NOISE) ** 2
        intervals = _wilson(mean, variance).tolist()
    return Quantity(error=error, mean=mean.tolist(), sd=flat.std(0).tolist(), intervals=intervals)


def _wilson(chance: Tensor, variance: Tensor) -> Tensor:
    """Return Wilson's intervals of 90%, as if from 1 / `variance` independent draws."""
    pull = NORMAL_95**2 * variance
    centre, half = chance + pull / 2, (pull * chance * (1 - chance) + pull**2 / 4).sqrt()
    return (torch.stack([centre - half, centre + half], 1) / (1 + pull[..., None])).clamp(0, 1)
