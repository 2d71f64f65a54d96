"""Integrate each element's density over its continuous slots, and sum over its discrete ones."""

from collections.abc import Callable

import torch
from torch import Tensor

from flagtorch.batching.batched import PROBES, Batched
from flagtorch.models.summing.elements import Elements
from flagtorch.numerics.laplace import LaplaceFit, newton_step
from flagtorch.numerics.lattice import Rule
from flagtorch.numerics.random import Random


class Integrals:
    """Estimates the elements' integrals in one precision, at nodes placed by Laplace fits.

    A row holds the other variables' columns, then a packed `LaplaceFit`, and then the nodes.
    """

    def __init__(self, elements: Elements, power: float, dtype: torch.dtype) -> None:
        self.elements, self.power, self.dtype = elements, power, dtype
        self.dim, self.width = elements.continuous.slots, elements.layout.width
        self.size = elements.ways * elements.count  # of a fit: one for each way of each element
        self.fitted = self.width + (self.dim + 1) ** 2 * self.size * bool(self.dim)
        self.batched: dict[tuple[str, int], Batched] = {}

    def _log_densities(self, row: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the elements' log densities at `points`, and the terms of no element.

        `points` is [points, slots, size], and the log densities are [points, ways, elements].
        """
        elements = self.elements

        def one(continuous: Tensor, discrete: Tensor) -> tuple[Tensor, Tensor]:
            raw = elements.raw(row[: self.width], continuous, discrete)
            factors = elements.model.factors(raw, self.dtype == torch.float32)
            return elements.totals(factors, self.power)

        ways = torch.func.vmap(one, (1 if self.dim else None, 0))
        points = points.unflatten(2, (elements.ways, -1)) if self.dim else points[:, :, :1]
        if not self.dim:
            points = torch.zeros(1, 0, elements.count, dtype=self.dtype, device=row.device)
        each, rest = torch.func.vmap(ways, (0, None))(points, elements.combinations)
        return each, rest[0, 0]

    def _fit_of(self, row: Tensor) -> LaplaceFit:
        return LaplaceFit.unpacked(row[self.width : self.fitted], self.dim)

    def _newton_row(self, row: Tensor) -> Tensor:
        fit, moving = newton_step(
            self._fit_of(row), lambda points: self._log_densities(row, points)[0].flatten(1)
        )
        return torch.cat([row[: self.width], fit.packed(), moving.any()[None].to(row.dtype)])

    def _weights_row(self, row: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each node's log weight in each way, the terms of no element, and the nodes."""
        if not self.dim:
            points = row.new_zeros(1, 0, self.size)
            return *self._log_densities(row, points), points
        fit, noise = self._fit_of(row), row[self.fitted :].view(-1, self.dim + 1, self.size)
        points = fit.place(noise[:, :-1])
        each, rest = self._log_densities(row, points)
        return each + (noise[:, -1] + fit.log_volume()).view_as(each), rest, points

    def _each_row(self, row: Tensor) -> Tensor:
        """Return the log prior and log likelihood of the rest, then each element's log integral."""
        weights, rest, _ = self._weights_row(row)
        weights = weights.flatten(0, 1)
        if len(weights) > 1:  # an overflow at a far node is no fault, unless all have one
            weights = weights.nan_to_num(-torch.inf, torch.inf, -torch.inf) if self.dim else weights
        each = weights.logsumexp(0) if len(weights) > 1 else weights[0]
        return torch.cat([rest, each.double()])

    def _terms_row(self, row: Tensor) -> Tensor:
        each = self._each_row(row)
        return torch.stack([each[0], each[1] + each[2:].sum() / self.power])

    def _nodes_row(self, row: Tensor) -> Tensor:
        weights, _, points = self._weights_row(row)
        return torch.cat([weights.flatten(1)[:, None], points], 1)

    def _apply(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        key = function.__name__, rows.shape[1]
        if key not in self.batched:
            probes = rows.detach()[torch.arange(PROBES, device=rows.device) % len(rows)]
            self.batched[key] = Batched(function, probes, None, self.dtype.itemsize)
        return self.batched[key](rows)

    def fits(self, position: Tensor, start: Tensor, most: int) -> Tensor:
        """Append to each row its Laplace fit, after at most `most` Newton steps from `start`.

        No row's fit depends on another row.
        """
        rows = position.detach().to(self.dtype)
        if not self.dim:
            return rows
        rows = torch.cat([rows, start.to(self.dtype).expand(len(rows), -1)], 1)
        after = self._apply(self._newton_row, rows)
        for _ in range(most - 1):
            if not len(moving := after[:, -1].nonzero()[:, 0]):
                break
            after[moving] = self._apply(self._newton_row, after[moving, :-1])
        return after[:, :-1]

    def _at_nodes(
        self, function: Callable[[Tensor], Tensor], fits: Tensor, rule: Rule, sets: int, rng: Random
    ) -> Tensor:
        """Apply `function` to each row with its nodes. The rows share `sets` random shifts."""
        if not self.dim:
            return self._apply(function, fits)
        nodes, log_weights = rule.shifted(sets, self.dim, self.size, rng)
        noise = torch.cat([nodes, log_weights[:, :, None]], 2).flatten(1).to(self.dtype)
        noise = noise.index_select(0, torch.arange(len(fits), device=fits.device) % sets)
        return self._apply(function, torch.cat([fits, noise], 1))

    def terms(self, fits: Tensor, rule: Rule, sets: int, rng: Random) -> Tensor:
        """Return the log prior and the marginal log likelihood, as `Model.evaluate` does."""
        return self._at_nodes(self._terms_row, fits, rule, sets, rng)

    def each(self, fits: Tensor, rule: Rule, sets: int, rng: Random) -> Tensor:
        """Return each element's log integral, as [rows, elements]."""
        return self._at_nodes(self._each_row, fits, rule, sets, rng)[:, 2:]

    def nodes(self, fits: Tensor, rule: Rule, rng: Random) -> tuple[Tensor, Tensor]:
        """Return the nodes' log weights, [rows, points, ways, elements], and the nodes.

        The nodes are [rows, slots, points, ways, elements].
        """
        found = self._at_nodes(self._nodes_row, fits, rule, len(fits), rng).double()
        found = found.unflatten(3, (self.elements.ways, -1))
        return found[:, :, 0], found[:, :, 1:].transpose(1, 2)
