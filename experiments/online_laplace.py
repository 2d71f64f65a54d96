"""Online Laplace for the digits (Ritter, Botev and Barber, NeurIPS 2018), as a baseline.

Each holder finds the mode under the last Gaussian, and adds its Gauss-Newton matrix to the
precision. That matrix is kept whole, where their method factors it.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from experiments.cases import Data
from experiments.imported_cases import Values
from experiments.synthetic_cases import CLASSIFIER_SCALES, logits

SHAPES = {
    "hidden.weight": (24, 64),
    "hidden.bias": (24,),
    "output.weight": (10, 24),
    "output.bias": (10,),
}


def _named(flat: Tensor) -> Values:
    parts = flat.split([math.prod(shape) for shape in SHAPES.values()])
    return {name: part.view(SHAPES[name]) for name, part in zip(SHAPES, parts, strict=True)}


def _mode(start: Tensor, mean: Tensor, precision: Tensor, data: Data) -> Tensor:
    flat = start.clone().requires_grad_()
    optimiser = torch.optim.LBFGS([flat], max_iter=1000, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        scores = logits(torch, _named(flat), data["X"])
        value = torch.nn.functional.cross_entropy(scores, data["y"], reduction="sum")
        (value := value + (flat - mean) @ precision @ (flat - mean) / 2).backward()
        return value

    optimiser.step(loss)
    return flat.detach()


def _curvature(flat: Tensor, X: Tensor) -> Tensor:
    def of_row(flat: Tensor, x: Tensor) -> Tensor:
        return logits(torch, _named(flat), x[None])[0]

    slopes = torch.func.vmap(torch.func.jacrev(of_row), (None, 0))(flat, X)
    chances = logits(torch, _named(flat), X).softmax(1)[..., None]
    root = (chances.sqrt() * (slopes - (chances * slopes).sum(1, keepdim=True))).flatten(0, 1)
    return root.T @ root


def last_mode(holders: Sequence[Data], seed: int) -> Values:
    """Return the mode after the last holder, as a single draw."""
    pairs = zip(SHAPES.values(), CLASSIFIER_SCALES.values(), strict=True)
    scales = torch.cat([torch.full([math.prod(shape)], scale) for shape, scale in pairs])
    mean, precision = 0 * scales, (scales**-2).diag()
    mode = scales * torch.randn(len(scales), generator=torch.Generator().manual_seed(seed))
    for data in holders:
        mean = mode = _mode(mode, mean, precision, data)
        precision = precision + _curvature(mode, data["X"])
    return {name: values[None] for name, values in _named(mode).items()}
