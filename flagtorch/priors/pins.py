"""Find pins: functions of the parameters that the draws hold nearly constant.

Among combinations c of some features, the thinnest has the least Var(c) / E|grad c|^2. That is an
eigenproblem (Taubin, 1991), and the ratio is the squared thickness of the draws across c.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.variables.draws import Draws

KNOTS = (-2.0, -1.2, -0.4, 0.4, 1.2, 2.0)  # of each column's own curve, in standard deviations
STEP = 1e-3  # of the differences that stand for a gradient
RIDGE = 1e-9


@dataclass(frozen=True, kw_only=True)
class Pins:
    """c(x) = quadratics in the whitened columns + a curve in each + a learned latent layer."""

    mean: Tensor
    factor: Tensor
    weights: Tensor  # [features, pins]
    curves: bool = False
    encoder: Callable[[Tensor], Tensor] | None = None  # of the standardised columns

    def __len__(self) -> int:
        return self.weights.shape[1]

    @cached_property
    def _whitener(self) -> Tensor:
        return linalg.invert_lower(self.factor).T

    @cached_property
    def deviation(self) -> Tensor:
        return self.factor.norm(dim=1)

    def white(self, points: Tensor) -> Tensor:
        return (points - self.mean) @ self._whitener

    def standard(self, points: Tensor) -> Tensor:
        return (points - self.mean) / self.deviation

    def _others(self, points: Tensor) -> Tensor:
        standard, parts = self.standard(points), [points[:, :0]]
        if self.curves:
            parts += [(1 + (standard - knot).square()).sqrt() for knot in KNOTS]
        if self.encoder is not None:
            parts.append(self.encoder(standard))
        return torch.cat(parts, 1)

    def features(self, points: Tensor) -> Tensor:
        return torch.cat([linalg.quadratic_features(self.white(points)), self._others(points)], 1)

    @cached_property
    def _matrices(self) -> Tensor:
        """[1 + d, pins * (1 + d)]"""
        size = len(self.mean) + 1
        packed = self.weights[: linalg.feature_count(size - 1)].T
        return linalg.unpack_symmetric(packed, size).triu().transpose(0, 1).flatten(1)

    def __call__(self, points: Tensor) -> Tensor:
        white = torch.nn.functional.pad(self.white(points), (1, 0), value=1.0)
        values = ((white @ self._matrices).view(len(white), len(self), -1) * white[:, None]).sum(2)
        return values + self._others(points) @ self.weights[linalg.feature_count(len(self.mean)) :]

    def jacobian(self, points: Tensor) -> Tensor:
        """[n, pins, d], in the whitened columns."""
        rows = [linalg.gradient_of(lambda p, i=i: self(p)[:, i], points) for i in range(len(self))]  # type: ignore[misc]
        return torch.stack(rows, 1) @ self.factor

    def mixed(self, matrix: Tensor) -> "Pins":
        return replace(self, weights=self.weights @ matrix)

    def thickness(self, draws: Draws) -> Tensor:
        """Of each pin, in standard deviations of the draws."""
        variance = linalg.moments(self(draws.points), draws.weights)[1].diag()
        return (variance / (draws.weights @ self.jacobian(draws.points).square().sum(2))).sqrt()

    def refitted(self, draws: Draws) -> "Pins":
        """As many pins as before, the thinnest of these features, each of mean 0 and variance 1."""
        step = STEP * Random(0, draws.points.device).normal(*draws.points.shape) @ self.factor.T
        features = self.features(draws.points)[:, 1:]
        slopes = (self.features(draws.points + step)[:, 1:] - features) / STEP
        mean, covariance = linalg.moments(features, draws.weights)
        steepness = (slopes.T * draws.weights) @ slopes
        weights = least_ratios(covariance, steepness)[1][:, : len(self)]
        weights = weights / (weights * (covariance @ weights)).sum(0).clamp(min=linalg.TINY).sqrt()
        return replace(self, weights=torch.cat([-(mean @ weights)[None], weights]))


def least_ratios(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
    """The stationary values of w' top w / w' bottom w, least first, and each w as a column."""
    ridge = RIDGE * bottom.diag().clamp(min=RIDGE).diag()
    inverse = linalg.invert_lower(linalg.cholesky(bottom + ridge))
    values, vectors = torch.linalg.eigh(inverse @ (top + ridge) @ inverse.T)
    return values, inverse.T @ vectors


def quadratic_pins(draws: Draws, count: int) -> Pins:
    """The thinnest quadratics, roughly and quickly. Their gradients' moments are known."""
    mean, covariance = linalg.moments(draws.points, draws.weights)
    factor = linalg.cholesky(covariance)
    features = linalg.quadratic_features(linalg.whiten(draws.points, mean, factor).float())[:, 1:]
    i, j = torch.triu_indices(draws.dim, draws.dim, device=mean.device)
    steepness = torch.cat([torch.ones_like(mean), 2.0 + 2 * (i == j)]).rsqrt()
    spread = (
        linalg.moments(features, draws.weights.float())[1]
        * (steepness * steepness[:, None]).float()
    )
    weights = torch.linalg.eigh(spread)[1][:, :count] * steepness[:, None]
    return Pins(mean=mean, factor=factor, weights=torch.nn.functional.pad(weights, (0, 0, 1, 0)))
