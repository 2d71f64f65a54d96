"""A likelihood on other rows whose local variables are integrated out, element by element.

Each integral is taken at a few nodes about a Laplace fit. That is not exact, and need not be: it
gives synthetic rows their form, and they are then fitted to the draws and checked against them.
"""

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from flagtorch.batching.batched import PROBES, Batched
from flagtorch.models.summing.elements import UNCHANGED, Elements, summation
from flagtorch.numerics.laplace import LaplaceFit, cubature, newton_step
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.sampling.moves.hamiltonian import GRADIENT_COST
from flagtorch.synthetic.likelihood import OpenLikelihood

# Of the likelihood in successive Newton steps, which are always as many, so that a tape can record
# them. At the full power, a first step on a nonlinear model often goes astray.
POWERS = (0.0, 1 / 32, 1 / 8, 1 / 2, 1.0)
NUDGE = 0.3


class IntegratedLikelihood(OpenLikelihood):
    """Its terms are each element's log integral, and then the observations of no element.

    `whole` is the likelihood given the local variables, which must be continuous. `fit` has Laplace
    fits to the holder's own elements, whose median is where every other fit starts.
    """

    def __init__(self, elements: Elements, whole: OpenLikelihood, fit: LaplaceFit) -> None:
        self.elements, self.whole = elements, whole
        self.arrays, self.outcomes, self.lookups = whole.arrays, whole.outcomes, whole.lookups
        self.width, self.dim = elements.layout.width, elements.continuous.slots
        self.start = [median(part.movedim(-1, 0))[..., None] for part in fit[:2]]
        numbers = torch.arange(elements.model.layout.width, device=fit.centre.device).double()
        layout = elements.model.layout
        self.order = layout.arranged(layout.join(self._raw(numbers))).long()
        probe = torch.cat([elements.visible(elements.model.probes)[0], fit.centre.flatten()])
        owners, whole.frozen = self._owners_and_indices(probe)
        self.sums = summation(owners, elements.count)
        self.seen = owners[owners < elements.count].unique()  # a group may have no rows
        self.free = (owners == elements.count).nonzero()[:, 0]
        self.shapes = [(len(self.seen),), (len(self.free),)]
        self.priors = {
            dtype: Batched(self._prior, probe.to(dtype).expand(PROBES, -1), None).forgiving
            for dtype in (torch.float64, torch.float32)
        }

    @property
    def observations(self) -> int:
        return self.whole.observations

    @property
    def cost(self) -> int:
        """A Newton step takes (d + 1)(d + 2) / 2 values, and each node a gradient."""
        values = (len(POWERS) - 1) * (self.dim + 1) * (self.dim + 2) // 2
        return self.observations * (values + round(GRADIENT_COST * 2 * self.dim))

    def _raw(self, row: Tensor) -> dict[str, Tensor]:
        """Name a row that has the other variables' columns, and then the elements' slots."""
        slots = row[self.width :].view(self.dim, -1)
        return self.elements.raw(row[: self.width], slots, slots[:0])

    def _owners(self, row: Tensor, place: int, array: Tensor) -> Tensor:
        """Find each observation's element, given one other array: `count` if none, -1 if several.

        As in `Elements.dependence`, the elements that have each bit of their number are moved, and
        then those that lack it.
        """
        count = self.elements.count
        bits = torch.arange(count.bit_length(), device=row.device)[:, None]
        has = torch.arange(count, device=row.device) >> bits & 1
        moves = NUDGE * torch.cat([has, 1 - has, 0 * has[:1]]).repeat(1, self.dim)
        rows = (row + torch.nn.functional.pad(moves, (self.width, 0)))[:, None, self.order]
        terms = self.whole.terms(rows, {place: array[None, None]})[:, 0]
        ones, zeros = (~terms[:-1].isclose(terms[-1], UNCHANGED, 0, True)).chunk(2)
        owners = (ones.long() << bits).sum(0).where((ones | zeros).any(0), count)
        return owners.masked_fill((ones & zeros).any(0), -1)

    def _owners_and_indices(self, row: Tensor) -> tuple[Tensor, set[int]]:
        """Return the observations' elements, and the arrays that would give them to others.

        An observation that depends on its element only at other inputs belongs to it too.
        """
        owners, none, indices = self._owners(row, 0, self.arrays[0]), self.elements.count, set()
        for place, array in list(enumerate(self.arrays))[len(self.outcomes) :]:
            other = array.roll(1) + NUDGE if array.is_floating_point() else array.roll(1)
            found = self._owners(row, place, other)
            merged = owners.where(owners < none, found)
            if ((found < 0) | ((found < none) & (found != merged))).any():
                indices.add(place)
            else:
                owners = merged
        return owners, indices

    def _prior(self, row: Tensor) -> Tensor:
        factors = self.elements.model.factors(self._raw(row), row.dtype == torch.float32)
        own = {key: terms for key, terms in factors.items() if key.part != "likelihood"}
        return self.elements.totals(own, 1.0)[0].to(row.dtype)

    def given_locals(self, position: Tensor, rng: Random) -> tuple[OpenLikelihood, Tensor]:
        model = self.elements.model
        drawn = model.complete(position[0, :, : model.layout.inherited], rng)
        slots = drawn[:, self.order.argsort()[self.width :]].expand(len(position), -1, -1)
        return self.whole, torch.cat([position, slots], 2)[..., self.order]

    def _at(
        self, position: Tensor, arrays: Mapping[int, Tensor], power: float, points: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the elements' log densities at [points, slots, all elements], and the rest."""
        count, shape = len(points), position.shape[:2]
        slots = points.unflatten(2, (*shape, -1)).movedim(1, 3).flatten(3)
        rows = torch.cat([position.expand(count, -1, -1, -1), slots], 3).flatten(0, 1)
        if (of_prior := self.priors[rows.dtype]) is None:
            raise RuntimeError("the local variables' prior cannot be batched in this precision")
        prior = of_prior(rows.flatten(0, 1)).reshape(count, -1)
        if not power:
            return prior, position[..., :0]
        arrays = {p: a if len(a) == 1 else torch.cat([a] * count) for p, a in arrays.items()}
        terms = self.whole.terms(rows.index_select(2, self.order), arrays)
        each = torch.func.vmap(lambda own: self.sums(own)[0])(terms.flatten(0, 1))
        rest = terms[: shape[0]].index_select(2, self.free)
        return prior.add(each.reshape(count, -1), alpha=power), rest

    def _fit(self, position: Tensor, arrays: Mapping[int, Tensor]) -> LaplaceFit:
        size = position.shape[:2].numel() * self.elements.count
        fit = LaplaceFit.at(*(p.to(position).expand(*p.shape[:-1], size) for p in self.start))
        for power in POWERS:
            # A height at another power says nothing of a setback, so each step starts afresh.
            at, fit = partial(self._at, position, arrays, power), LaplaceFit.at(*fit[:2])
            fit = newton_step(fit, lambda points: at(points)[0])[0]  # noqa: B023
        return fit

    def terms(self, position: Tensor, arrays: Mapping[int, Tensor]) -> Tensor:
        """The gradient is taken with the nodes held fixed, as `IntegratedModel`'s is."""
        position = position.expand(-1, next(iter(arrays.values())).shape[1], -1)
        with torch.no_grad():
            fit, (nodes, log_weights) = self._fit(position, arrays), cubature(self.dim, position)
        each, rest = self._at(position, arrays, 1.0, fit.place(nodes))
        each = (each + log_weights + fit.log_volume()).logsumexp(0)
        return torch.cat([each.view(*position.shape[:2], -1).index_select(2, self.seen), rest], 2)
