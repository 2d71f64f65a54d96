"""What a report says of a derived quantity: its error and, of an event, its chance."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.reservoir.contents import RECORDED_ELEMENTS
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
    found = replace(moments(values), error=error)
    if values.dtype != torch.bool:
        return found
    mean = own.new_tensor(found.mean, dtype=torch.float64)
    own = (own if len(own) == len(mean) else own.max()).to(mean)
    variance = torch.maximum(own, own.new_tensor(typical / NOISE)) ** 2 + (rest / NOISE) ** 2
    return replace(found, intervals=_wilson(mean, variance).tolist())


def moments(values: Tensor) -> Quantity:
    """Describe a quantity by its `values` alone. Its error is unknown, and is given as NaN."""
    flat, quantiles = values.reshape(len(values), -1).double(), []
    if values.dtype != torch.bool:
        levels = flat.new_tensor([0.05, 0.5, 0.95])
        quantiles = linalg.quantiles(flat[:, :RECORDED_ELEMENTS], levels).T.tolist()
    mean, sd = flat.mean(0).tolist(), flat.std(0).tolist()
    return Quantity(
        error=math.nan, mean=mean, sd=sd, quantiles=quantiles, shape=tuple(values.shape[1:])
    )


def _wilson(chance: Tensor, variance: Tensor) -> Tensor:
    """Return Wilson's intervals of 90%, as if from 1 / `variance` independent draws."""
    pull = NORMAL_95**2 * variance
    centre, half = chance + pull / 2, (pull * chance * (1 - chance) + pull**2 / 4).sqrt()
    return (torch.stack([centre - half, centre + half], 1) / (1 + pull[..., None])).clamp(0, 1)
