"""A model with a cheap function in the place of its likelihood."""

from collections.abc import Callable, Collection, Mapping

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing
from flagtorch.models.interface import Model
from flagtorch.models.torch_tools import autograd
from flagtorch.numerics.random import Random

CHUNK_ROWS = 256


class EmulatedModel(Model):
    counts_calls = True  # and makes none

    def __init__(self, real: Model, log_likelihood: Callable[[Tensor], Tensor]) -> None:
        self.real, self.layout, self.log_likelihood = real, real.layout, log_likelihood

    def evaluate(self, position: Tensor) -> Tensor:
        prior, first = position.new_zeros(len(position)), self.layout.inherited
        if first < self.layout.width:
            if (terms := self.own_prior(position)) is None:
                raise FlagtorchError(
                    f"A surrogate needs the prior of {listing(set(self.layout.labels[first:]))} "
                    "apart from the likelihood. Sample it before the costly part of the model, "
                    "with no Python branch on a value, or raise max_evaluations."
                )
            prior = terms[:, :, first:].sum((1, 2))
        return torch.stack([prior, self.log_likelihood(position)], 1)

    @property
    def differentiable(self) -> bool:
        return True

    def gradient(self, position: Tensor, power: Tensor | float) -> tuple[Tensor, Tensor]:
        return autograd(self.evaluate, position, power, CHUNK_ROWS)

    def own_prior(self, position: Tensor) -> Tensor | None:
        return self.real.own_prior(position)

    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        return self.real.complete(theta, rng)

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        return self.real.constrain(position)

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        return self.real.unconstrain(values)


class PriorAlone(EmulatedModel):
    """A model that was given no data. Any variable that has no role is local to it."""

    counts_calls = False

    def __init__(self, real: Model, shared: Collection[str]) -> None:
        super().__init__(real, lambda position: 0 * position[:, 0])
        self.design, variables = real.design, real.layout.variables
        self.own_locals = [n for n, v in variables.items() if not v.inherited and n not in shared]
