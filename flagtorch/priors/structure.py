"""Grow the cross terms of a hierarchy's likelihood, for as long as a fit's residuals show some."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.sparsity import Pattern
from flagtorch.priors.terms import Terms
from flagtorch.variables.draws import Draws

PAIR_SCORE = 5.0  # standard errors; chance gives it to one pair in two million
CLIP = 3.0  # standard errors; a few strong partners do not make a column shared
ENERGY_SCORE = 5.0


@dataclass(frozen=True, kw_only=True)
class Structure:
    """Which terms a hierarchy's likelihood has, mostly as masks over the columns."""

    shared: Tensor
    crossed: Tensor
    pairs: Tensor  # [d, d]
    stretches: tuple[tuple[int, Tensor], ...] = ()  # a log scale, and the columns that it scales
    growth: Tensor  # for each column
    bends: bool = False

    def terms(self, points: Tensor) -> Terms | None:
        """Build the terms, or return None if the cross terms are too many for a hierarchy."""
        if (pattern := Pattern.of(self.pairs, self.shared)) is None:
            return None
        shared = torch.zeros_like(self.shared).index_fill_(0, pattern.shared, True)
        terms = Terms.of(points, shared).with_partners(pattern)
        crossed = (self.crossed | ~self.shared)[shared].nonzero()[:, 0]
        terms = replace(terms, crossed=crossed, growth=self.growth[shared], bends=self.bends)
        if not self.stretches:
            return terms
        stretch = points.new_zeros(self.pairs.shape)
        for source, columns in self.stretches:
            stretch[source, columns] = terms.deviation[source]
        return terms.stretched(points, stretch[shared][:, ~shared])

    def with_growth(self, terms: Terms) -> "Structure":
        return replace(
            self, growth=torch.zeros_like(self.growth).index_copy_(0, terms.shared, terms.growth)
        )


@dataclass(frozen=True)
class Residuals:
    """The correlation of each group's residual with each column, in two halves of the draws.

    Each is [groups, columns], and has mean zero where no cross term is missing. The halves' product
    estimates its square without bias, and their difference gives the noise, however the draws are
    correlated.
    """

    terms: Terms
    first: Tensor
    second: Tensor

    @classmethod
    def of(cls, terms: Terms, draws: Draws, residual: Tensor) -> "Residuals":
        parts, weights = terms.parts(draws.points), draws.weights
        columns = torch.empty_like(draws.points)
        columns[:, terms.shared], columns[:, terms.groups] = parts.h, parts.y
        given = torch.cat([parts.h[:, terms.crossed], parts.scale.new_ones(len(draws), 1)], 1)
        weighted = given.T * weights
        columns -= given @ torch.linalg.solve(weighted @ given, weighted @ columns)
        columns[:, terms.shared[terms.crossed]] = 0
        a, b = (
            (v / (weights @ v.square()).sqrt()).nan_to_num(0.0, 0.0, 0.0).float()
            for v in (residual, columns)
        )
        rank = draws.block.unique(return_inverse=True)[1]
        halves = []
        for side in (rank % 2 == 0, rank % 2 == 1):
            half = (a[side].T * (weights[side] / weights[side].sum()).float()) @ b[side]
            halves.append(half.scatter_(1, terms.groups[:, None], 0.0))
        return cls(terms, *halves)

    @property
    def noise(self) -> float:
        """The standard error of one correlation over both halves."""
        return max(float((self.first - self.second).square().mean().sqrt()) / 2, linalg.TINY)

    @property
    def misfit(self) -> float:
        """The root mean square error in a group's gradient, less what chance explains."""
        products = self.first * self.second
        return math.sqrt(max(float(products.sum() - 3 * products.norm()), 0) / len(products))

    def grown(self, structure: Structure, worth: float) -> Structure | None:
        """Add one shared column, or failing that some pairs. Return None if nothing is missing.

        A column is added only if its mean squared correlation with the residuals exceeds `worth`
        times the variance of their noise.
        """
        limit = CLIP * math.sqrt(2) * self.noise
        products = self.first.clamp(-limit, limit) * self.second.clamp(-limit, limit)
        noise = (self.first - self.second).square().mean(0).clamp(min=4 * self.noise**2) / 4
        least = max(worth, 2 * ENERGY_SCORE / math.sqrt(len(products)))
        energy = (self.first * self.second).sum(0) * (products.mean(0) > least * noise)
        if energy.max() > 0:
            column = torch.arange(len(energy), device=energy.device) == energy.argmax()
            return replace(
                structure, shared=structure.shared | column, crossed=structure.crossed | column
            )
        groups, pairs = self.terms.groups, torch.zeros_like(structure.pairs)
        scores = ((self.first + self.second) / 2 / noise.sqrt())[:, groups]
        strong = torch.minimum(scores.abs(), scores.T.abs()) > PAIR_SCORE
        pairs[groups[:, None], groups] = strong
        return (
            replace(structure, pairs=pairs | structure.pairs)
            if (pairs & ~structure.pairs).any()
            else None
        )
