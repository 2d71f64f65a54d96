"""The interface of every transform, and their composition. Points are the rows of a matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from flagtorch.numerics import linalg

# Takes the gradient of log p at x to the gradient of the transformed log density at z.
Pullback = Callable[[Tensor], Tensor]


class Transform(ABC):
    """A bijection z = T(x).

    Each direction returns its result and the log determinant of its own Jacobian, so the two have
    opposite signs. `T(x)` and `T.inv(z)` leave the determinant out.
    """

    @abstractmethod
    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return z and log |dz/dx|."""

    @abstractmethod
    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return x and log |dx/dz|."""

    def __call__(self, x: Tensor) -> Tensor:
        return self.forward(x)[0]

    def inv(self, z: Tensor) -> Tensor:
        return self.inverse(z)[0]

    def inverse_with_pullback(self, z: Tensor) -> tuple[Tensor, Tensor, Pullback]:
        """Return `inverse`, and the map from the gradient in x to that of log p(x) |dx/dz| in z."""
        with torch.enable_grad():
            x, log_det = self.inverse(z := z.detach().requires_grad_())

        def pullback(gradient: Tensor) -> Tensor:
            return torch.autograd.grad((x, log_det), z, (gradient, torch.ones_like(log_det)))[0]

        return x.detach(), log_det.detach(), pullback


@dataclass(frozen=True)
class Composed(Transform):
    """Its layers in turn, from x to z. With none it is the identity."""

    layers: Sequence[Transform] = ()

    def __len__(self) -> int:
        return len(self.layers)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        total = x.new_zeros(len(x))
        for layer in self.layers:
            x, log_det = layer.forward(x)
            total = total + log_det
        return x, total

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        total = z.new_zeros(len(z))
        for layer in reversed(self.layers):
            z, log_det = layer.inverse(z)
            total = total + log_det
        return z, total

    def __call__(self, x: Tensor) -> Tensor:
        def apply(rows: Tensor) -> Tensor:
            return reduce(lambda rows, layer: layer(rows), self.layers, rows)

        return linalg.map_rows(apply, x) if self else x

    def inv(self, z: Tensor) -> Tensor:
        def undo(rows: Tensor) -> Tensor:
            return reduce(lambda rows, layer: layer.inv(rows), reversed(self.layers), rows)

        return linalg.map_rows(undo, z) if self else z

    def inverse_with_pullback(self, z: Tensor) -> tuple[Tensor, Tensor, Pullback]:
        total, pullbacks = z.new_zeros(len(z)), list[Pullback]()
        for layer in reversed(self.layers):
            z, log_det, pullback = layer.inverse_with_pullback(z)
            total, pullbacks = total + log_det, [pullback, *pullbacks]
        return z, total, lambda gradient: reduce(lambda g, pull: pull(g), pullbacks, gradient)
