"""Where each variable sits in the flat matrix."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError
from flagtorch.numerics import memory
from flagtorch.variables import supports


@dataclass(frozen=True, kw_only=True)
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
        kind = supports.kind_of(support)
        return cls(
            name=name, shape=tuple(shape), raw_shape=tuple(raw), kind=kind, inherited=inherited
        )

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
