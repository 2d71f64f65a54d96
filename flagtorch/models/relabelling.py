"""Give every chain the same order of components, where the model cannot tell the orders apart.

Each order is a mode of the same mass, and no chain in many dimensions passes from one to another.
The next holder needs one of them, and R-hat should compare like with like.
"""

from collections.abc import Mapping

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from flagtorch.batching.batched import agree_roughly
from flagtorch.models.problem import Problem
from flagtorch.numerics import linalg

MOST_COMPONENTS = 64
PROBES = 3


def _permuted(values: Mapping[str, Tensor], orders: Tensor) -> dict[str, Tensor]:
    """Along every axis of that length, with one order a row."""
    found = dict(values)
    for name, rows in values.items():
        for axis in _axes(rows, orders.shape[1]):
            shape = [size if own in (0, axis) else 1 for own, size in enumerate(rows.shape)]
            found[name] = found[name].take_along_dim(orders.view(shape), axis)
    return found


def _axes(rows: Tensor, count: int) -> list[int]:
    return [axis for axis in range(1, rows.ndim) if rows.shape[axis] == count]


class Relabelling:
    """For a first stage. A reservoir's draws have fixed the order already."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, problem.model
        self.count, self.searched = 0, problem.inherited > 0

    def _densities(self, position: Tensor) -> Tensor | None:
        """The prior of the constrained values, since a Jacobian need not be symmetric."""
        if (prior := self.model.own_prior(position)) is None:
            return None
        return torch.stack([prior[:, 0].sum(1), self.problem.evaluate(position)[:, 1]])

    def _is_symmetric(self, rows: Tensor, count: int) -> bool:
        """A rotation and a swap generate every order."""
        own, values = self._densities(rows), self.model.constrain(rows)
        plain = torch.arange(count, device=rows.device)
        for order in (plain.roll(1), torch.cat([plain[:2].flip(0), plain[2:]])):
            moved = self.model.unconstrain(_permuted(values, order.expand(len(rows), -1).clone()))
            other = self._densities(moved) if moved.isfinite().all() else None
            if own is None or other is None or not agree_roughly(own, other):
                return False
        return True

    def _features(self, position: Tensor) -> Tensor:
        """[rows, components, features]. Of a square matrix the diagonal serves."""
        parts = []
        for rows in self.model.constrain(position).values():
            if len(axes := _axes(rows, self.count)) == 2:
                rows = rows.diagonal(dim1=axes[0], dim2=axes[1]).movedim(-1, 1)
            elif len(axes) == 1:
                rows = rows.movedim(axes[0], 1)
            parts += [rows.reshape(len(rows), self.count, -1)] if len(axes) in (1, 2) else []
        return torch.cat(parts, 2)

    def __call__(self, seen: Tensor, now: Tensor) -> tuple[Tensor, Tensor] | None:
        """`seen` is [chains, draws, columns]. Every row takes the order of the first chain."""
        if not self.searched:
            sizes = {size for v in self.model.layout.variables.values() for size in v.shape}
            counts = sorted(size for size in sizes if 1 < size <= MOST_COMPONENTS)
            self.count = next((k for k in counts if self._is_symmetric(now[:PROBES], k)), 0)
            self.searched = True
        if not self.count:
            return None
        rows, first = torch.cat([seen.flatten(0, 1), now]), self._features(seen[0])
        scale = first.std((0, 1)).clamp(min=linalg.TINY**0.5)
        costs = torch.cdist((first.mean(0) / scale)[None], self._features(rows) / scale).square()
        orders = [linear_sum_assignment(cost)[1].tolist() for cost in costs.cpu().numpy()]
        values = _permuted(self.model.constrain(rows), torch.tensor(orders, device=now.device))
        moved = self.model.unconstrain(values)
        rows = moved.where(moved.isfinite().all(1, keepdim=True), rows)
        return rows[: -len(now)].view_as(seen), rows[-len(now) :]
