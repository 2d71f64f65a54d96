"""Where each variable sits in the flat matrix."""

import math
from collections.abc import Collection, Mapping, Sequence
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
    event_dim: int = 0  # how many last axes its support ties together, as a simplex does
    plates: tuple[str | None, ...] = ()  # the model's own names for its axes, if it has any
    new: Tensor | None = None  # of an inherited variable, the elements that the reservoir lacks
    fixed_support: Any = None  # if it is the same for every element and every draw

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
            name=name,
            shape=tuple(shape),
            raw_shape=tuple(raw),
            kind=kind,
            inherited=inherited,
            event_dim=supports.base_of(support).event_dim,
        )

    @classmethod
    def discrete(
        cls,
        name: str,
        shape: Sequence[int],
        ends: tuple[Any, Any],
        device: torch.device,
        event_dim: int = 0,
    ) -> "Variable":
        """Describe a discrete variable.

        `ends` are its least and greatest values: one for all elements, or one for each.
        """
        shape = tuple(map(int, shape))
        each = [torch.as_tensor(end, device=device).double().expand(shape) for end in ends]
        return cls(
            name=name,
            shape=shape,
            raw_shape=shape,
            kind="discrete",
            inherited=False,
            bounds=torch.stack(each).reshape(2, -1),
            event_dim=event_dim,
        )

    @property
    def width(self) -> int:
        return math.prod(self.raw_shape)

    def per_event(self, mask: Tensor) -> Tensor:
        """Reduce a mask over the elements to one over the events of the support."""
        return mask.reshape(*mask.shape[: mask.ndim - self.event_dim], -1)[..., 0]

    def over_columns(self, terms: Tensor, rows: int | None = None) -> Tensor:
        """Divide each event's term, or each element's, evenly among its columns."""
        terms = terms.reshape((-1,) if rows is None else (rows, -1))
        each = self.width // terms.shape[-1]
        return terms if each == 1 else (terms / each).repeat_interleave(each, -1)

    def inherited_columns(self) -> list[bool]:
        if self.new is None:
            return [self.inherited] * self.width
        events = self.per_event(~self.new).flatten()
        return events.repeat_interleave(self.width // len(events)).tolist()


class Layout:
    """The order of the columns: inherited ones, then other continuous ones, then discrete ones.

    The new groups of an inherited variable are among the other continuous ones.
    """

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.declared = [variable.name for variable in variables]
        ordered = sorted(variables, key=lambda v: (not v.inherited, v.bounds is not None))
        self.variables = {variable.name: variable for variable in ordered}
        inherited = [flag for v in ordered for flag in v.inherited_columns()]
        self.inherited, self.width = sum(inherited), len(inherited)
        self.continuous = sum(v.width for v in ordered if v.bounds is None)
        order = sorted(range(self.width), key=lambda column: not inherited[column])
        labels = [v.name for v in ordered for _ in range(v.width)]
        self.labels = [labels[column] for column in order]
        self._order: Tensor | None = None  # of the columns, if it is not variable by variable
        if masks := [v.new for v in ordered if v.new is not None]:
            self._order = torch.tensor(order, device=masks[0].device)

    def without(self, names: Collection[str]) -> "Layout":
        return Layout([self.variables[name] for name in self.declared if name not in names])

    def split(self, flat: Tensor, raw: bool) -> dict[str, Tensor]:
        """Split a row or a matrix into named variables. `raw` says that it is unconstrained.

        Constrained values always lie variable by variable.
        """
        if raw and self._order is not None:
            flat = flat.index_select(-1, self._order.argsort())
        shapes = [v.raw_shape if raw else v.shape for v in self.variables.values()]
        parts = flat.split([math.prod(shape) for shape in shapes], -1)
        named = zip(self.variables, parts, shapes, strict=False)
        return {name: part.reshape((*flat.shape[:-1], *shape)) for name, part, shape in named}

    def join(self, values: Mapping[str, Tensor], rows: int | None = None) -> Tensor:
        """Join the values, variable by variable, into one row or, given `rows`, a matrix."""
        shape = (-1,) if rows is None else (rows, -1)
        parts = [values[name].reshape(shape).double() for name in self.variables]
        if rows is None or any(part.requires_grad for part in parts):
            return torch.cat(parts, -1)
        return torch.cat(parts, 1, out=memory.empty(parts[0], rows, sum(p.shape[1] for p in parts)))

    def arranged(self, raw: Tensor) -> Tensor:
        """Reorder unconstrained values that lie variable by variable into the columns' order."""
        return raw if self._order is None else raw.index_select(-1, self._order)
