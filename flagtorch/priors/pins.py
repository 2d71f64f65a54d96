"""Pins are soft constraints: functions of the parameters that are nearly constant over the draws.

Pins c of unit covariance, with Jacobian J in whitened columns, are fitted to maximise E log det(I +
J J'). That is their part of a normalising flow's likelihood. It is greatest where the draws lie
thinnest across c's level sets, and equally thick in c all along them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.variables.draws import Draws

KNOTS = (-3.0, -2.1, -1.25, -0.4, 0.4, 1.25, 2.1, 3.0)  # of each column's curve, in deviations
STEP = 1e-3  # of the finite differences
RIDGE = 1e-9
ITERATIONS = 5  # of a refit; each about halves the distance to the optimum
BLUR = 0.5  # the noise that `Pins.blurred` adds, in standard deviations
LANCZOS_STEPS = 14  # few suffice, since a pin's eigenvalue is far from the others
BULK = 0.98  # the share of the rows that `bulk_covariance` keeps
SMOOTHING = 1e-5  # a ridge, without which curves would chase the outermost draws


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
        """Return the pins' Jacobian with respect to the whitened columns, as [n, pins, d]."""
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            totals = self(points).sum(0).unbind()
            rows = [torch.autograd.grad(total, points, retain_graph=True)[0] for total in totals]
        return torch.stack(rows, 1) @ self.factor

    def field(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return J and J' (I + J J')^-1, whose columns each raise one pin alone by about one."""
        jacobian = self.jacobian(points)
        inner = jacobian @ jacobian.mT
        return jacobian, torch.linalg.solve(inner + linalg.eye_like(inner), jacobian).mT

    def mixed(self, matrix: Tensor) -> "Pins":
        return replace(self, weights=self.weights @ matrix)

    def blurred(self, points: Tensor) -> Tensor:
        """Shrink the points and add noise, so that Gaussian ones would keep their distribution."""
        noise = Random(0, points.device).normal(*points.shape) @ self.factor.T
        return self.mean + (1 - BLUR**2) ** 0.5 * (points - self.mean) + BLUR * noise

    def tightness(self, draws: Draws) -> tuple[Tensor, "Pins"]:
        """Return the ratios of the pins' variances at the draws to those at the blurred draws.

        The ratios ascend, and come with the linear combinations of the pins that have them. A
        function that merely oscillates has a large gradient too, but its ratio is 1.
        """
        sides = (self(points) for points in (draws.points, self.blurred(draws.points)))
        ratios, matrix = least_ratios(*(bulk_covariance(side, draws.weights) for side in sides))
        return ratios, self.mixed(matrix / ratios.sqrt())

    def refitted(self, draws: Draws) -> "Pins":
        """Refit the weights to `draws` by fixed-point iteration, starting from these pins.

        At the optimum Cov(f, c) = E[grad f . field] for each feature f. A step goes half way there.
        """
        pins, table = self, self.features(draws.points)[:, 1:]
        mean, covariance = linalg.moments(table, draws.weights)
        factor = linalg.cholesky(covariance + SMOOTHING / 10 * covariance.diag().diag())
        for _ in range(ITERATIONS):
            values = pins(draws.points)
            centre, spread = linalg.moments(values, draws.weights)
            field = pins.mixed(whitening := _whitening(spread)).field(draws.points)[1]
            pull = table.T @ ((values - centre) @ whitening * draws.weights[:, None])
            for pin, step in enumerate(field.unbind(2)):
                moved = self.features(draws.points + STEP * step @ self.factor.T)
                pull[:, pin] += ((draws.weights @ moved)[1:] - mean) / STEP
            weights = pull.cholesky_solve(factor)
            weights = weights @ _whitening(weights.T @ covariance @ weights)
            pins = replace(self, weights=torch.cat([-(mean @ weights)[None], weights]))
        return pins


def _whitening(covariance: Tensor) -> Tensor:
    return linalg.invert_lower(linalg.cholesky(covariance)).T


def bulk_covariance(values: Tensor, weights: Tensor) -> Tensor:
    """Return the covariance without the most outlying rows, where a fitted function is a guess."""
    centred = values - median(values, skip_nan=True)
    wild = (centred / median(centred.abs(), skip_nan=True)).square().sum(1).nan_to_num(torch.inf)
    kept = wild <= wild.quantile(BULK)
    return linalg.moments(values[kept], weights[kept] / weights[kept].sum())[1]


def least_ratios(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
    """Return the stationary values of w' top w / w' bottom w, ascending, and each w as a column."""
    ridge = RIDGE * bottom.diag().clamp(min=RIDGE).diag()
    inverse = linalg.invert_lower(linalg.cholesky(bottom + ridge))
    values, vectors = torch.linalg.eigh(inverse @ (top + ridge) @ inverse.T)
    return values, inverse.T @ vectors


def least_varying_quadratic(draws: Draws) -> Pins:
    """Approximate the z' M z of least variance for M of unit norm, by Lanczos's method."""
    mean, covariance = linalg.moments(draws.points, draws.weights)
    factor, size = linalg.cholesky(covariance), draws.dim + 1
    white = linalg.whiten(draws.points, mean, factor).float()
    white, weights = torch.nn.functional.pad(white, (1, 0), value=1.0), draws.weights.float()
    matrix = Random(0, mean.device).normal(size, size).float()
    basis, images = (white.new_empty(0, size * size) for _ in range(2))
    for _ in range(min(LANCZOS_STEPS, linalg.feature_count(draws.dim) - 1)):
        vector = (matrix + matrix.T).flatten()
        vector[0].zero_()
        for _ in range(2):
            vector = vector.addmv(basis.T, basis @ vector, alpha=-1)
        vector = torch.nn.functional.normalize(vector, dim=0)
        values = (white @ vector.view(size, size) * white).sum(1)
        matrix = (white.T * (weights * (values - weights @ values))) @ white
        basis, images = torch.cat([basis, vector[None]]), torch.cat([images, matrix.view(1, -1)])
    matrix = (torch.linalg.eigh(basis @ images.T)[1][:, 0] @ basis).view(size, size).double()
    i, j = torch.triu_indices(size, size, device=mean.device)
    return Pins(mean=mean, factor=factor, weights=(matrix[i, j] * (2 - (i == j).double()))[:, None])


def rough_pins(draws: Draws, curves: bool, count: int) -> Pins:
    """Return the `count` functions whose variance grows by the largest factor under a blur."""
    mean, covariance = linalg.moments(draws.points, draws.weights)
    blank = Pins(mean=mean, factor=linalg.cholesky(covariance), weights=mean, curves=curves)
    real, loose = (
        linalg.moments(blank.features(points)[:, 1:], draws.weights)[1]
        for points in (draws.points, blank.blurred(draws.points))
    )
    ridge = SMOOTHING * real.diag().diag()
    ratios, weights = (part[..., :count] for part in least_ratios(real + ridge, loose + ridge))
    return replace(blank, weights=torch.nn.functional.pad(weights / ratios.sqrt(), (0, 0, 1, 0)))
