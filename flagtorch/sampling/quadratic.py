"""A quadratic stand-in for the model's log density, fitted where the chains are."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.sampling.state import Target

# Least squares on values needs more chains than there are quadratic terms.
CHAINS_PER_TERM = 3
MOST_TERMS = 600  # with more terms, least squares costs more than gradients do
# The prior's share in the regions' weights, so that a region with no chain is still proposed.
PRIOR_WEIGHT = 0.02
# A floor on the precision of a region times exp(Q), relative to the chains', to keep it proper.
LEAST_PRECISION = 0.15
RIDGE, REGION_RIDGE = 1e-6, 1e-3  # only to keep the fits solvable; a region has fewer chains


@dataclass(frozen=True, kw_only=True)
class QuadraticFit:
    """Each region's quadratic Q(x) = slope . z - z' curvature z / 2, with x = mean + factor z."""

    mean: Tensor
    factor: Tensor
    slope: Tensor  # [K, D]
    curvature: Tensor  # [K, D, D]
    region_weights: Tensor  # [K], the fraction of the chains in each region

    @cached_property
    def _whitener(self) -> Tensor:
        return linalg.invert_lower(self.factor).T

    def __call__(self, columns: Tensor, region: Tensor) -> Tensor:
        return self.at_white((columns - self.mean) @ self._whitener, region)

    def at_white(self, white: Tensor, region: Tensor) -> Tensor:
        if len(self.slope) == 1:
            bent = torch.addmm(self.slope[0], white, self.curvature[0], alpha=-0.5)
        else:
            bent = linalg.apply_by_group(self.curvature, region, white)
            bent = self.slope.index_select(0, region).sub_(bent, alpha=0.5)
        return linalg.row_dots(bent, white)


def fit_quadratic(position: Tensor, terms: Tensor, region: Tensor, target: Target) -> QuadraticFit:
    """Fit Q to the model's log density at the chains' positions, by least squares.

    If Q has too many terms for that, fit it to the gradients. Without gradients, choose Q so that
    each region's Gaussian times exp(Q) has the chains' mean and covariance.
    """
    regions, dim = target.prior.regions, target.density.continuous
    mean, covariance = linalg.moments(position[:, :dim])
    factor = linalg.cholesky(covariance)
    white = linalg.whiten(position[:, :dim], mean, factor)
    precision, pull = _prior_terms(regions, mean, factor)
    counts = torch.bincount(region, minlength=len(regions)).double()
    weights = torch.lerp(counts / len(region), regions.weights, PRIOR_WEIGHT)
    if linalg.feature_count(dim) <= min(MOST_TERMS, len(position) / CHAINS_PER_TERM):
        slope, curvature = _from_values(white, target.weigh(terms), region, counts)
    elif target.density.differentiable:
        gradient = target.density.gradient(position, target.temperature)[1][:, :dim]
        gradient = gradient.nan_to_num(0.0, 0.0, 0.0) @ factor
        cross = -white.T @ gradient / len(white)
        slope, curvature = gradient.mean(0).expand_as(pull), (cross + cross.T) / 2
    else:
        slope, curvature = -pull, linalg.eye_like(factor) - precision
    values, vectors = torch.linalg.eigh((precision + curvature).nan_to_num(0.0, 0.0, 0.0))
    curvature = vectors * values.clamp(min=LEAST_PRECISION)[:, None, :] @ vectors.mT - precision
    return QuadraticFit(
        mean=mean,
        factor=factor,
        slope=slope.nan_to_num(0.0, 0.0, 0.0),
        curvature=curvature,
        region_weights=weights,
    )


def _prior_terms(regions: Gaussians, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    """Return each region's precision and linear term in the whitened coordinates."""
    dim = regions.means.shape[1]
    root = regions.inverse_factors @ factor[:dim]
    offset = regions.inverse_factors @ (regions.means - mean[:dim])[:, :, None]
    return root.mT @ root, (root.mT @ offset)[:, :, 0]


def _from_values(
    white: Tensor, values: Tensor, region: Tensor, counts: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the slope and curvature of a least-squares fit to the values at all the chains.

    A region with enough chains of its own adds a second fit, to their residuals.
    """
    dim = white.shape[1]
    features = linalg.quadratic_features(white)
    values = values - values.mean()
    overall = _ridge(features, values, RIDGE)
    coefficients = overall.repeat(len(counts), 1)
    if len(counts) > 1:
        residual = values - features @ overall
        for k in (counts >= 2 * CHAINS_PER_TERM * len(overall)).nonzero()[:, 0].tolist():
            inside = region == k
            coefficients[k] += _ridge(features[inside], residual[inside], REGION_RIDGE)
    square = linalg.unpack_symmetric(coefficients[:, dim + 1 :], dim)
    return coefficients[:, 1 : dim + 1], -square * (1 + linalg.eye_like(square))


def _ridge(features: Tensor, values: Tensor, penalty: float) -> Tensor:
    gram = features.T @ features
    factor = linalg.cholesky(gram + penalty * linalg.eye_like(gram))
    return (features.T @ values[:, None]).cholesky_solve(factor)[:, 0]
