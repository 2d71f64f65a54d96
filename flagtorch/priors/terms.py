"""The form of the old data's log likelihood: a quadratic with few cross terms, times a scale.

    f(x) = exp(growth . h) [ Q(h) + sum_j y_j (b_j + a_j y_j + c_j . h + d_j . y_partners) ] + l . h

h are the shared columns and y the groups', all standardised. A normal likelihood of unknown noise
has exactly this form. With no groups, it is a full quadratic.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.sparsity import Pattern
from flagtorch.priors.interface import ModelPrior

BEND = 4  # the bends are y r and r, for r = sqrt(BEND + y^2); neither outgrows a quadratic
LARGEST_EXPONENT = 30


class Parts(NamedTuple):
    h: Tensor
    y: Tensor
    slope: Tensor  # the derivative of y with respect to its own column
    scale: Tensor  # [n, 1]


@dataclass(frozen=True, kw_only=True)
class Terms:
    shared: Tensor
    groups: Tensor
    crossed: Tensor  # the places in `shared` that have cross terms with the groups
    partners: Tensor  # [groups, most]: places in `groups`
    linked: Tensor  # which of those are more than padding
    # [shared, groups]: y = x exp(h @ stretch), which undoes a model's own non-centring.
    stretch: Tensor | None
    growth: Tensor
    bends: bool  # whether each group has two more terms, for its skew and its tails
    mean: Tensor  # of all columns, once stretched
    deviation: Tensor
    whitener: Tensor  # of h

    @classmethod
    def of(cls, points: Tensor, shared: Tensor) -> "Terms":
        """Build terms with no cross terms for the groups. `shared` is a mask of the columns."""
        columns, groups = shared.nonzero()[:, 0], (~shared).nonzero()[:, 0]
        mean, deviation = points.mean(0), points.std(0)
        correlation = linalg.moments(((points - mean) / deviation)[:, columns])[1]
        return cls(
            shared=columns,
            groups=groups,
            crossed=columns[:0],
            partners=groups[:, None][:, :0],
            linked=shared.new_zeros(len(groups), 0),
            stretch=None,
            growth=mean.new_zeros(len(columns)),
            bends=False,
            mean=mean,
            deviation=deviation,
            whitener=linalg.invert_lower(linalg.cholesky(correlation)).T,
        )

    def with_partners(self, pattern: Pattern) -> "Terms":
        others = 1 - linalg.eye_like(self.mean.new_zeros(pattern.blocks.shape[1]))
        places, linked = pattern.by_column(others.expand(len(pattern.blocks), -1, -1))
        order = linked.argsort(dim=1, descending=True, stable=True)[:, :-1]
        return replace(self, partners=places.gather(1, order), linked=linked.gather(1, order) > 0)

    def stretched(self, points: Tensor, stretch: Tensor) -> "Terms":
        x = points[:, self.groups] * (self.parts(points).h @ stretch).exp()
        mean = self.mean.index_copy(0, self.groups, x.mean(0))
        deviation = self.deviation.index_copy(0, self.groups, x.std(0))
        return replace(self, stretch=stretch, mean=mean, deviation=deviation)

    def parts(self, points: Tensor) -> Parts:
        h = (points[:, self.shared] - self.mean[self.shared]) / self.deviation[self.shared]
        slope = 1 / self.deviation[self.groups]
        shift = self.mean[self.groups] * slope
        slope = slope if self.stretch is None else slope * _exp(h @ self.stretch)
        y = points.index_select(1, self.groups) * slope - shift
        return Parts(h, y, slope.expand_as(y), _exp(h @ self.growth)[:, None])

    @cached_property
    def active(self) -> Tensor:
        """A mask, [groups, terms], of each group's terms: b, a, c, d and the bends, in order."""
        every = self.linked.new_ones(len(self.groups), 1)
        parts = [every.expand(-1, 2 + len(self.crossed)), self.linked]
        return torch.cat([*parts, every.expand(-1, 2 * self.bends)], 1)

    def slopes(self, parts: Parts, rows: slice) -> Tensor:
        """Return each term's derivative in its own group's y, as [groups, terms, n]."""
        y = parts.y.T[rows]
        columns = [torch.ones_like(y), y, *(h.expand_as(y) for h in parts.h.T[self.crossed])]
        columns += [parts.y.T[partner] for partner in self.partners[rows].T]
        if self.bends:
            root = (BEND + y.square()).sqrt()
            columns += [root + y.square() / root, y / root]
        return torch.stack(columns, 1)

    def curvatures(self, y: Tensor) -> dict[int, Tensor]:
        """Return the second derivatives that are not zero, keyed by the index of their term."""
        if not self.bends:
            return {1: torch.ones_like(y)}
        cube = (BEND + y.square()) ** 1.5
        return {1: torch.ones_like(y), -2: y * (3 * BEND + 2 * y.square()) / cube, -1: BEND / cube}

    def group_features(self, parts: Parts) -> Tensor:
        """Return the terms as [n, groups, terms]. Two partners each get half of their product."""
        y = parts.y
        columns = [y, y.square() / 2, *(y * h[:, None] for h in parts.h.T[self.crossed])]
        columns += [y * y[:, partner] / 2 for partner in self.partners.T]
        if self.bends:
            root = (BEND + y.square()).sqrt()
            columns += [y * root, root]
        return torch.stack(columns, 2) * parts.scale[:, :, None]

    def white(self, h: Tensor) -> Tensor:
        return torch.cat([h.new_ones(len(h), 1), h @ self.whitener], 1)

    def shared_features(self, parts: Parts) -> Tensor:
        quadratic = linalg.quadratic_features(self.white(parts.h)[:, 1:])
        return torch.cat([quadratic * parts.scale, parts.h], 1)

    @property
    def count(self) -> int:
        pairs, shared = int(self.linked.sum()) // 2, len(self.shared)
        return int(self.active.sum()) - pairs + linalg.feature_count(shared) + shared


def _exp(values: Tensor) -> Tensor:
    return values.clamp(-LARGEST_EXPONENT, LARGEST_EXPONENT).exp()


@dataclass(frozen=True, kw_only=True)
class Form:
    """A log density: a linear combination of `Terms` and the model's log priors and Jacobians."""

    terms: Terms
    known: ModelPrior
    of_groups: Tensor  # as `Terms.active`
    of_shared: Tensor  # as `Terms.shared_features`
    of_known: Tensor  # [2, variables]

    @cached_property
    def _quadratic(self) -> Tensor:
        size = len(self.terms.shared) + 1
        upper = linalg.unpack_symmetric(self.of_shared[: linalg.feature_count(size - 1)], size)
        return upper.triu()

    def scaled(self, parts: Parts) -> Tensor:
        """Return f without its linear term l . h: the scale times the part in brackets."""
        terms, y, white = self.terms, parts.y, self.terms.white(parts.h)
        total = (white @ self._quadratic * white).sum(1)
        first, bends = 2 + len(terms.crossed), self.of_groups.shape[1] - 2 * terms.bends
        inner = torch.addmm(
            self.of_groups[:, 0], parts.h[:, terms.crossed], self.of_groups[:, 2:first].T
        )
        inner = torch.addcmul(inner, y, self.of_groups[:, 1] / 2)
        for partner, weights in zip(
            terms.partners.T, self.of_groups[:, first:bends].T, strict=True
        ):
            inner = torch.addcmul(inner, y.index_select(1, partner), weights / 2)
        if terms.bends:
            root = (BEND + y.square()).sqrt()
            inner, total = (
                torch.addcmul(inner, root, self.of_groups[:, -2]),
                total + root @ self.of_groups[:, -1],
            )
        return (total + (inner * y).sum(1)) * parts.scale[:, 0]

    def __call__(self, points: Tensor) -> Tensor:
        parts = self.terms.parts(points)
        linear = parts.h @ self.of_shared[linalg.feature_count(len(self.terms.shared)) :]
        own = self.known.terms(points).flatten(1) @ self.of_known.flatten()
        return self.scaled(parts) + linear + own
