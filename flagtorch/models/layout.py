"""Where each variable sits in the flat matrix, and the interface that both kinds of model share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError, listing
from flagtorch.models import supports
from flagtorch.numerics import memory


@dataclass(frozen=True)
class Variable:
    name: str
    shape: tuple[int, ...]
    raw_shape: tuple[int, ...]  # in unconstrained space
    kind: str
    inherited: bool
    bounds: Tensor | None = None  # of a discrete variable: [2, elements]

    @classmethod
    def continuous(
        cls, name: str, shape: Sequence[int], support: Any, inherited: bool
    ) -> "Variable":
        try:
            raw = supports.bijection(name, support).inverse_shape(tuple(shape))
        except FlagtorchError:
            raise
        except (ValueError, IndexError):
            raise FlagtorchError(
                f"{name!r} has shape {tuple(shape)}, which does not fit the support {support}."
            ) from None
        return cls(name, tuple(shape), tuple(raw), supports.kind_of(support), inherited)

    @property
    def width(self) -> int:
        return math.prod(self.raw_shape)


class Layout:
    """Inherited variables first, then the other continuous ones, then the discrete ones."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.declared = [variable.name for variable in variables]
        ordered = sorted(variables, key=lambda v: (not v.inherited, v.bounds is not None))
        self.variables = {variable.name: variable for variable in ordered}
        self.inherited = sum(v.width for v in ordered if v.inherited)
        self.continuous = sum(v.width for v in ordered if v.bounds is None)
        self.width = sum(v.width for v in ordered)
        self.labels = [v.name for v in ordered for _ in range(v.width)]

    def split(self, flat: Tensor, raw: bool) -> dict[str, Tensor]:
        """Views of a row or of a matrix, by name."""
        shapes = [v.raw_shape if raw else v.shape for v in self.variables.values()]
        parts = flat.split([math.prod(shape) for shape in shapes], -1)
        named = zip(self.variables, parts, shapes, strict=False)
        return {name: part.reshape((*flat.shape[:-1], *shape)) for name, part, shape in named}

    def join(self, values: Mapping[str, Tensor], rows: int | None = None) -> Tensor:
        """One row or, given `rows`, a matrix."""
        shape = (-1,) if rows is None else (rows, -1)
        parts = [values[name].reshape(shape).double() for name in self.variables]
        if rows is None:
            return torch.cat(parts)
        return torch.cat(parts, 1, out=memory.empty(parts[0], rows, sum(p.shape[1] for p in parts)))


class Model(ABC):
    """A model bound to a holder's data. Positions are matrices in the order of `layout`."""

    layout: Layout
    differentiable: bool

    @abstractmethod
    def evaluate(self, position: Tensor) -> Tensor:
        """[n, 2]: the log prior of the variables not inherited, and the log likelihood."""

    @property
    @abstractmethod
    def gradient_rows(self) -> int:
        """How many rows to differentiate at once."""

    @abstractmethod
    def complete(self, theta: Tensor) -> Tensor:
        """Append prior draws of the other variables, from torch's global generator."""

    @abstractmethod
    def constrain(self, position: Tensor) -> dict[str, Tensor]: ...

    @abstractmethod
    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        """The inverse of `constrain`. The columns of variables left out are arbitrary."""

    @abstractmethod
    def verify(self, position: Tensor) -> None:
        """Check the batched evaluation against the plain one at a few of these rows."""

    def speed_up(self, position: Tensor, evaluations: int) -> None:  # noqa: B027
        """Prepare for that many more evaluations near these rows."""


def check_roles(
    latent: Mapping[str, tuple[int, ...]],
    inherited: Mapping[str, Tensor] | None,
    local: Sequence[str],
    new: Sequence[str],
) -> None:
    """Every latent variable must be inherited, local or new, and exactly one of them."""
    for option, names in (("local", local), ("new", new)):
        if unknown := [name for name in names if name not in latent]:
            raise FlagtorchError(
                f"{option} names {listing(unknown)}, but the model's latent variables are "
                f"{listing(latent)}. Check the spelling."
            )
        if held := [name for name in names if name in (inherited or ())]:
            raise FlagtorchError(
                f"{listing(held)} is in the reservoir and also {option}. Drop it from {option}, "
                "or from the reservoir with Reservoir.select."
            )
    if both := set(local) & set(new):
        raise FlagtorchError(f"{listing(sorted(both))} is both local and new. Choose one.")
    if inherited is None:
        if set(latent) <= set(local):
            raise FlagtorchError("The model has no shared variable. Leave one out of local.")
        return
    if stray := [name for name in latent if name not in (*inherited, *local, *new)]:
        raise FlagtorchError(
            f"The model's latent {listing(stray)} is not in the reservoir, which holds "
            f"{listing(inherited)}. List it in local (this holder's own) or in new (shared from "
            "now on), or rename the reservoir's variable."
        )
    if not set(latent) & set(inherited):
        raise FlagtorchError(
            f"The model uses none of the reservoir's variables, {listing(inherited)}. Rename them."
        )
    for name, shape in latent.items():
        if name in inherited and tuple(inherited[name].shape[1:]) != shape:
            raise FlagtorchError(
                f"{name!r} has shape {tuple(inherited[name].shape[1:])} in the reservoir but "
                f"{shape} in the model. Use the same columns, in the same order, at every holder."
            )
