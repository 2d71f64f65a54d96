"""Fit each group's part of the old likelihood by score matching (Hyvärinen, 2005).

For each column it minimises E[w (g^2 / 2 + dg/dx)], where g is the slope of the model's log prior
plus the fitted terms. That needs no normaliser. The weight w is the column's variance given the
shared ones, without which the neck of a funnel would drown all else.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.priors.terms import Terms
from flagtorch.variables.draws import Draws

RIDGE = 1e-9
GROWTH_SCORE = 4.0  # standard errors beyond which an estimate is not put down to chance
HERMITE_NORMS = (1.0, 2.0, 6.0, 24.0)  # the variances of the first four Stein statistics


class GroupFit(NamedTuple):
    terms: Terms
    coefficients: Tensor
    gain: float  # in the objective; about that in mean log density
    slope: Tensor  # [n, groups]: of the fitted terms
    curvature: Tensor


@dataclass(frozen=True, kw_only=True)
class Matching:
    draws: Draws
    base: Tensor  # [n, d]: the gradient of the model's log prior
    variance: Tensor  # [n, d]

    def fit(self, terms: Terms) -> GroupFit:
        parts, count = terms.parts(self.draws.points), len(self.draws)
        coefficients = self.base.new_zeros(terms.active.shape)
        slope, curvature = (self.base.new_empty(len(terms.groups), count) for _ in range(2))
        gain, size = 0.0, max(1, linalg.CHUNK_ELEMENTS // (count * terms.active.shape[1]))
        for start in range(0, len(terms.groups), size):
            rows = slice(start, start + size)
            columns, active = terms.groups[rows], terms.active[rows]
            weights = self.variance.T[columns] * self.draws.weights
            outer = (parts.slope[:, rows] * parts.scale).T.contiguous()
            slopes = terms.slopes(parts, rows) * outer[:, None] * active[:, :, None]
            weighted, inner = slopes * weights[:, None], outer * parts.slope[:, rows].T
            pull = -(weighted @ self.base.T[columns][:, :, None])[:, :, 0]
            bent = {k: v * inner for k, v in terms.curvatures(parts.y[:, rows].T).items()}
            for place, values in bent.items():
                pull[:, place] -= (values * weights).sum(1)
            gram = weighted @ slopes.mT
            found = torch.linalg.solve(gram + RIDGE * linalg.eye_like(gram), pull)
            coefficients[rows], gain = found, gain + float((found * pull).sum()) / 2
            slope[rows] = (found[:, None] @ slopes)[:, 0]
            curvature[rows] = sum(found[:, place, None] * v for place, v in bent.items())
        return GroupFit(terms, coefficients, gain, slope.T, curvature.T)

    def residual(self, fit: GroupFit) -> Tensor:
        """Return the weighted gradient w g of each group's fitted log density, as [n, groups].

        If the fit is right, its product with any function of the other columns has mean zero.
        """
        groups = fit.terms.groups
        return (self.base[:, groups] + fit.slope) * self.variance[:, groups]

    def growth_step(self, fit: GroupFit) -> Tensor:
        """Return a Newton step for `Terms.growth`. A rate of zero moves only if beyond chance."""
        groups, h = fit.terms.groups, fit.terms.parts(self.draws.points).h
        weights, variance = self.draws.weights, self.variance[:, groups]
        pull = (self.residual(fit) * fit.slope + variance * fit.curvature).sum(1)
        inverse = ((h.T * (weights * (variance * fit.slope.square()).sum(1))) @ h).pinverse()
        steps = -(h * (pull - weights @ pull)[:, None]) @ inverse
        step = weights @ steps
        error = (weights @ (steps - step).square() / self.draws.effective).sqrt()
        return step * ((step.abs() > GROWTH_SCORE * error) | (fit.terms.growth != 0))

    def shape_misfit(self, fit: GroupFit, u: Tensor, variable: Tensor) -> float:
        """Estimate the root mean square of the gradient error common to a variable's groups.

        It uses Stein's identity for the first Hermite polynomials of u, the standardised groups,
        alone and times each shared column. It reveals draws that came from another prior.
        """
        groups, weights = fit.terms.groups, self.draws.weights
        slope = self.residual(fit) / self.variance[:, groups].sqrt()
        hermite = [torch.ones_like(u), u, u.square() - 1, u * (u.square() - 3)]
        members = torch.nn.functional.one_hot(variable[groups]).double()
        sizes = members.sum(0)
        given = fit.terms.white(fit.terms.parts(self.draws.points).h)
        total = 0.0
        for order, values in enumerate(hermite):
            stein = (slope * values + order * hermite[order - 1]) @ members / sizes.clamp(min=1)
            mean = (given.T * weights) @ stein
            error = (given.T.square() * weights) @ stein.square() / self.draws.effective
            excess = (mean.square() - GROWTH_SCORE**2 * error).clamp(min=0)
            total += float(excess.sum(0) @ sizes) * (order + 1) / HERMITE_NORMS[order]
        return (total / len(groups)) ** 0.5
