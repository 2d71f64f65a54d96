"""Label switching: find components that a model cannot tell apart, as in a mixture.

Each order of the components is a mode of the same mass. Chains need visit only one, and a prior
need fit only one, since the others follow by symmetry.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from flagtorch.models.problem import Problem
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.priors.walls import Walls

# The fewest and the most components to sort. With fewer, the chains can visit every order.
COMPONENTS = (3, 64)
PROBES = 3
TRADED = 0.1  # how often two components trade places in one mode, at least, relative to chance
SAME = 0.01  # a difference of log densities that single precision may make
# The orders are separate modes if a gap between sorted columns is this many times its standard
# deviation. Within a single mode that ratio is about 1.
APART = 3.0


def _axes(rows: Tensor, count: int) -> list[int]:
    return [axis for axis in range(1, rows.ndim) if rows.shape[axis] == count]


def _permuted(values: Mapping[str, Tensor], orders: Tensor) -> dict[str, Tensor]:
    """Permute each draw by its row of `orders`, along every axis with the length of an order."""
    found = dict(values)
    for name, rows in values.items():
        for axis in _axes(rows, orders.shape[1]):
            shape = [size if own in (0, axis) else 1 for own, size in enumerate(rows.shape)]
            found[name] = found[name].take_along_dim(orders.view(shape), axis)
    return found


@dataclass(frozen=True)
class Symmetry:
    """A model's invariance under permutations of `count` components. It acts on unwarped rows."""

    problem: Problem
    count: int

    @classmethod
    def find(cls, problem: Problem, rows: Tensor) -> "Symmetry | None":
        sizes = {size for v in problem.model.layout.variables.values() for size in v.shape}
        tried = (cls(problem, size) for size in sorted(sizes) if 1 < size <= COMPONENTS[1])
        return next((symmetry for symmetry in tried if symmetry.holds(rows)), None)

    def permuted(self, rows: Tensor, orders: Tensor) -> Tensor:
        model = self.problem.model
        return model.unconstrain(_permuted(model.constrain(rows), orders))

    def shuffled(self, rows: Tensor, rng: Random) -> Tensor:
        return self.permuted(rows, rng.uniform(len(rows), self.count).argsort(1))

    def holds(self, rows: Tensor) -> bool:
        """Whether the likelihood and the prior are invariant under permutation, at a few rows.

        Only a rotation and a swap are tried, since they generate every permutation. The prior is
        compared without its Jacobian, which need not be symmetric.
        """
        rows, plain = rows[:: -(-len(rows) // PROBES)], torch.arange(self.count, device=rows.device)
        orders = plain.roll(1), torch.cat([plain[:2].flip(0), plain[2:]])
        rows = torch.cat([rows, *(self.permuted(rows, o.repeat(len(rows), 1)) for o in orders)])

        def same(values: Tensor) -> bool:
            return bool(values.view(len(orders) + 1, -1).diff(dim=0).abs().max() < SAME)

        if not rows.isfinite().all() or not same(
            self.problem.evaluate(rows, deterministic=True)[:, 1]
        ):
            return False
        prior = self.problem.model.own_prior(rows)
        return prior is not None and same(prior[:, 0].sum(1))

    def _features(self, rows: Tensor) -> Tensor:
        """Return each component's values, as [rows, components, features].

        A matrix over pairs of components gives its diagonal.
        """
        parts = []
        for values in self.problem.model.constrain(rows).values():
            if len(axes := _axes(values, self.count)) == 2:
                values = values.diagonal(dim1=axes[0], dim2=axes[1]).movedim(-1, 1)
            elif len(axes) == 1:
                values = values.movedim(axes[0], 1)
            parts += [values.reshape(len(rows), self.count, -1)] if len(axes) in (1, 2) else []
        return torch.cat(parts, 2)

    def _nearest_orders(self, rows: Tensor, pivots: Tensor) -> Tensor:
        first = self._features(pivots)
        scale = first.std((0, 1)).clamp(min=linalg.TINY**0.5)
        costs = torch.cdist((first.mean(0) / scale)[None], self._features(rows) / scale).square()
        orders = [linear_sum_assignment(cost)[1].tolist() for cost in costs.cpu().numpy()]
        return torch.tensor(orders, device=rows.device)

    def matched(self, rows: Tensor, pivots: Tensor) -> Tensor:
        """Relabel each row to lie nearest the mean of `pivots`, which must share one labelling."""
        moved = self.permuted(rows, self._nearest_orders(rows, pivots))
        return moved.where(moved.isfinite().all(1, keepdim=True), rows)

    def log_modes(self, chains: Tensor) -> float:
        """Return the log of the number of separate modes, from [chains, draws, columns].

        Components that trade places within a chain belong to one mode in every order. With classes
        of such components of sizes k, there are K! / prod(k!) modes.
        """
        orders = self._nearest_orders(chains.flatten(0, 1), chains[0])
        places = orders.argsort(1).view(*chains.shape[:2], -1)
        pairs = (self.count * places[:, :-1] + places[:, 1:]).flatten()
        counts = pairs.bincount(minlength=self.count**2).view(self.count, -1)
        traded = counts > TRADED * len(pairs) / self.count**2
        classes = connected_components(traded.cpu().numpy(), directed=False)[1]
        sizes = Counter(classes.tolist()).values()
        return math.lgamma(self.count + 1) - sum(math.lgamma(size + 1) for size in sizes)


@dataclass(frozen=True)
class Ordering:
    """An identifiability constraint: the `key` columns, one for each component, must ascend."""

    symmetry: Symmetry
    key: Tensor

    @classmethod
    def find(cls, problem: Problem, rows: Tensor) -> "Ordering | None":
        """Return the ordering whose key separates the components best.

        Return None unless the model is symmetric and its orders are separate modes.
        """
        rows, best, found = rows[:: max(1, len(rows) // 256)], 0.0, None
        for keys in _keys(problem, rows.device):
            gaps = rows[:, keys].sort(-1).values.diff()
            middle = median(gaps)
            parted = middle / median((gaps - middle).abs()) * linalg.CHI_SQUARE_MEDIAN**0.5
            scores = parted.nan_to_num(0.0).clamp(max=2 * APART).mean(1) * (parted.amax(1) > APART)
            symmetry = Symmetry(problem, keys.shape[1])
            if scores.max() > best and symmetry.holds(rows):
                best, found = float(scores.max()), cls(symmetry, keys[scores.argmax()])
        return found

    def sorted(self, rows: Tensor) -> Tensor:
        return self.symmetry.permuted(rows, rows[:, self.key].argsort(1))

    def walls(self, like: Tensor) -> Walls:
        columns = linalg.eye_like(like)[:, self.key]
        return Walls(-columns.diff(dim=1), like.new_zeros(len(self.key) - 1))


def _keys(problem: Problem, device: torch.device) -> Iterator[Tensor]:
    """Yield candidate keys, as column indices [features, components].

    They come from the variables that are transformed element by element.
    """
    layout = problem.model.layout
    columns = layout.split(torch.arange(layout.width, device=device)[None], raw=True)
    for name, variable in layout.variables.items():
        for axis, size in enumerate(variable.shape, 1):
            alone = variable.shape.count(size) == 1 and not variable.event_dim
            if alone and COMPONENTS[0] <= size <= COMPONENTS[1]:
                yield columns[name].movedim(axis, -1).reshape(-1, size)
