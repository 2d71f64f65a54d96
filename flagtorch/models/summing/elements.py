"""Divide local variables into elements that are independent given the other variables.

An element is, for example, one group's random effects. Its scalar components are its slots, and a
joint value of its discrete slots is a way. Each term of the log density belongs to at most one
element, its owner.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from flagtorch.batching.batched import PROBES, Batched
from flagtorch.models.interface import Factor, Factored
from flagtorch.numerics.random import Random
from flagtorch.variables.layout import Variable

# Variables side by side along the elements, each with its columns as [slots, its elements].
Family = Sequence[tuple[Variable, Tensor]]

UNCHANGED = 1e-11  # relative; rows of one batch may round differently


class Block:
    """Packs the values of several families into one array, [slots, elements]."""

    def __init__(self, families: Sequence[Family], count: int) -> None:
        self.count, self.slots = count, 0
        self.places: dict[str, Tensor | slice] = {}
        self.variables = {variable.name: variable for f in families for variable, _ in f}
        for family in families:
            slots = torch.arange(len(family[0][1]), device=family[0][1].device) + self.slots
            grid = slots[:, None] * count + torch.arange(count, device=slots.device)
            parts = grid.split([columns.shape[1] for _, columns in family], 1)
            for (variable, columns), part in zip(family, parts, strict=True):
                places = part.flatten()[columns.flatten().argsort()]
                run = slice(int(places[0]), int(places[0]) + len(places))
                self.places[variable.name] = run if (places.diff() == 1).all() else places
            self.slots += len(slots)

    def raw(self, values: Tensor) -> dict[str, Tensor]:
        flat = values.flatten(-2)
        return {
            name: flat[..., self.places[name]].reshape(flat.shape[:-1] + variable.raw_shape)
            for name, variable in self.variables.items()
        }


class Elements:
    """A division into `count` elements, each with the same continuous and discrete slots."""

    def __init__(self, model: Factored, families: Sequence[Family]) -> None:
        self.model, self.count = model, sum(columns.shape[1] for _, columns in families[0])
        finite = [family for family in families if family[0][0].bounds is not None]
        others = [family for family in families if family[0][0].bounds is None]
        self.continuous, self.discrete = Block(others, self.count), Block(finite, self.count)
        self.variables = self.continuous.variables | self.discrete.variables
        self.layout = model.layout.without(self.variables)  # of the other variables
        self.ranges = [_range(family[0][0]) for family in finite for _ in family[0][1]]
        self.ways = math.prod(map(len, self.ranges))
        self.owners: dict[Factor, Tensor] = {}  # each term's element, or `count` for none

    @cached_property
    def combinations(self) -> Tensor:
        """Every joint value of the discrete slots, as [ways, discrete slots, elements]."""
        like = self.model.probes
        if not self.ranges:
            return like.new_zeros(1, 0, self.count)
        grid = torch.cartesian_prod(*(like.new_tensor(values) for values in self.ranges))
        return grid.view(self.ways, -1, 1).expand(-1, -1, self.count)

    def visible(self, position: Tensor) -> Tensor:
        """Select the other variables' columns from rows of the whole model."""
        raw = self.model.layout.split(position, raw=True)
        return self.layout.arranged(self.layout.join(raw, len(position)))

    def raw(self, row: Tensor, continuous: Tensor, discrete: Tensor) -> dict[str, Tensor]:
        own = self.continuous.raw(continuous) | self.discrete.raw(discrete)
        return self.layout.split(row, raw=True) | own

    def _factors(self, row: Tensor) -> dict[Factor, Tensor]:
        values = row[self.layout.width :].view(-1, self.count)
        parts = values.split([self.continuous.slots, self.discrete.slots])
        return self.model.factors(self.raw(row[: self.layout.width], *parts))

    def dependence(
        self, rows: Tensor, draw: Callable[[int], Tensor]
    ) -> Mapping[Factor, Tensor] | None:
        """Return the element that each term depends on, or None if a term depends on several.

        `draw(i)` gives values of the continuous slots for row i. For each bit of the elements'
        indices, the elements that have it are changed, and then those that lack it. A term of one
        element responds to just one of the two changes, and so spells out that element's index.
        """
        bits = torch.arange(max(1, (self.count - 1).bit_length()), device=rows.device)[:, None]
        has = (torch.arange(self.count, device=rows.device) >> bits & 1).bool()
        masks = torch.cat([has, ~has, torch.zeros_like(has[:1])])[:, None]

        def trials(i: int, way: int) -> Tensor:
            a, b = (torch.cat([draw(i), self.combinations[w % self.ways]]) for w in (way, way + 1))
            return torch.cat([rows[i].expand(len(masks), -1), b.where(masks, a).flatten(1)], 1)

        def flat(row: Tensor) -> Tensor:
            return torch.cat([each.flatten().double() for each in self._factors(row).values()])

        probes = trials(0, 0).repeat(2, 1)[:PROBES]
        sizes = {key: each.numel() for key, each in self._factors(probes[0]).items()}
        if (terms := Batched(flat, probes, None)).failure:
            return None
        changed = masks.new_zeros(len(masks) - 1, sum(sizes.values()))
        for i in range(len(rows)):
            for ways in torch.arange(self.ways, device=rows.device).split(
                terms.rows // len(masks) + 1
            ):
                values = terms(torch.cat([trials(i, way) for way in ways.tolist()]))
                values = values.unflatten(0, (len(ways), -1))
                changed |= ~values[:, :-1].isclose(values[:, -1:], UNCHANGED, 0, True).all(0)
        ones, zeros = changed.chunk(2)
        owned = changed.any(0)
        if (owned & (ones == zeros)).any():
            return None
        owners = (ones.long() << bits).sum(0).where(owned, self.count)
        return dict(zip(sizes, owners.split(list(sizes.values())), strict=True))

    def find_owners(self, rows: Tensor, rng: Random) -> bool:
        """Set `owners`, and return whether the elements can be marginalised one by one.

        They must be conditionally independent, and no other variable's prior may depend on them.
        """
        found = self.dependence(rows, lambda i: rng.normal(self.continuous.slots, self.count))
        self.owners = {k: own for k, own in (found or {}).items() if (own < self.count).any()}
        others = (key for key in self.owners if key.site not in self.variables)
        return bool(self.owners) and all(key.part == "likelihood" for key in others)

    def still_hold(self, rows: Tensor, draw: Callable[[int], Tensor]) -> bool:
        """Whether `owners` holds at these rows too. A dependence may show only at some values."""
        found = self.dependence(rows, draw)
        return found is not None and all(
            ((own == self.count) | (own == self.owners.get(key, self.count))).all()
            for key, own in found.items()
        )

    @cached_property
    def _sums(self) -> dict[Factor, Callable[[Tensor], tuple[Tensor, Tensor | None]]]:
        return {key: summation(owners, self.count) for key, owners in self.owners.items()}

    def totals(self, factors: Mapping[Factor, Tensor], power: float) -> tuple[Tensor, Tensor]:
        """Return each element's log density, and the other terms' log prior and log likelihood."""
        each, rest = [], [[], []]  # type: tuple[list[Tensor], list[list[Tensor]]]
        for key, terms in factors.items():
            likelihood = key.part == "likelihood"
            own, left = self._sums[key](terms.flatten()) if key in self.owners else (None, terms)
            if own is not None:
                each.append(own * power if likelihood and power != 1 else own)
            if left is not None:
                # A hidden variable's term that no element changes still belongs to the integral.
                inside = not likelihood and key.site in self.variables
                rest[likelihood or inside].append(left.sum().double() / (power if inside else 1))
        zero = torch.zeros((), dtype=torch.float64, device=each[0].device)
        return sum(each[1:], each[0]), torch.stack([sum(terms, zero) for terms in rest])


def _range(variable: Variable) -> range:
    assert variable.bounds is not None
    low, high = variable.bounds[:, 0].tolist()
    return range(int(low), int(high) + 1)


def summation(owners: Tensor, count: int) -> Callable[[Tensor], tuple[Tensor, Tensor | None]]:
    """Return a function that gives the sum of each element's terms, and of the terms of none.

    It uses the quickest way that the order of the terms allows.
    """
    numbers = torch.arange(count, device=owners.device)
    if owners.equal(numbers):
        return lambda terms: (terms, None)
    if len(owners) % count == 0 and (owners.view(count, -1) == numbers[:, None]).all():
        return lambda terms: (terms.view(count, -1).sum(1), None)
    if len(owners) % count == 0 and (owners.view(-1, count) == numbers).all():
        return lambda terms: (terms.view(-1, count).sum(0), None)

    def scattered(terms: Tensor) -> tuple[Tensor, Tensor]:
        sums = terms.new_zeros(count + 1).scatter_add(0, owners, terms)
        return sums[:count], sums[count]

    return scattered
