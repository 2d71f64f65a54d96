"""A kernel mixture times a quadratic stand-in Q for the log likelihood, in closed form."""

from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.gaussians import LOG_SQRT_2PI
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.quadratic import QuadraticFit


class ConjugateUpdate:
    """The product of each kernel and exp(power * Q), a Gaussian in Q's whitened coordinates."""

    def __init__(self, prior: KernelMixture, quadratic: QuadraticFit, power: float) -> None:
        dim, columns = prior.dim, len(quadratic.mean)
        self.prior, self.origin = prior, quadratic.mean[:dim]
        root = prior.inverse_factors @ quadratic.factor[:dim, :dim]
        precision = power * quadratic.curvature
        precision[:, :dim, :dim] += root.mT @ root
        inverse = linalg.invert_lower(linalg.cholesky(precision))
        # With m the centre less the origin, a draw is white_map @ (pull @ m + push + noise).
        self.pull = inverse[:, :, :dim] @ root.mT @ prior.inverse_factors
        self.push = (inverse @ (power * quadratic.slope)[:, :, None])[:, :, 0]
        self.white_map = inverse.mT
        self.square = self.pull.mT @ self.pull - prior.inverse_factors.mT @ prior.inverse_factors
        self.linear = (self.push[:, None, :] @ self.pull)[:, 0]
        self.constant = (
            0.5 * self.push.square().sum(1)
            + linalg.log_diagonal(inverse)
            + linalg.log_diagonal(quadratic.factor)
            + columns * LOG_SQRT_2PI
            - prior.log_volumes
        )


def log_masses(updates: list[ConjugateUpdate]) -> Tensor:
    """Return log(w_b * integral of kernel b times exp(power * Q)), as [updates, anchors].

    The anchors are in the order `by_region`.
    """
    prior, origin = updates[0].prior, updates[0].origin

    def masses(anchors: Tensor) -> Tensor:
        offset, region = (
            prior.centres.index_select(0, anchors).sub_(origin),
            prior.region_of(anchors),
        )
        found = []
        for update in updates:
            bent = linalg.apply_by_group(update.square / 2, region, offset, ascending=True)
            bent += linalg.of_group(update.linear, region)
            found.append(linalg.row_dots(bent, offset) + linalg.of_group(update.constant, region))
        return torch.stack(found, 1).add_(prior.log_weights[anchors, None])

    return linalg.map_rows(masses, prior.by_region, max(prior.dim, 1)).T.contiguous()


class ApproximatePosterior(NamedTuple):
    mean: Tensor  # the posterior mean of theta, standardised by the chains' moments
    noise: float  # its Monte Carlo variance due to the anchors, times their effective number
    anchor_fraction: float  # the anchors' effective number after the update, over that before


def approximate_posterior(mixture: KernelMixture, quadratic: QuadraticFit) -> ApproximatePosterior:
    """Approximate the posterior under the prior `mixture` in closed form, without sampling."""
    smooth = ConjugateUpdate(KernelMixture.of_gaussians(mixture.regions), quadratic, 1.0)
    update, dim = ConjugateUpdate(mixture, quadratic, 1.0), mixture.dim
    scale = quadratic.factor[:dim].norm(dim=1)
    region = mixture.region_of(anchors := mixture.by_region)
    # The pilot run gives a region's weight at bandwidth 1. Correct it by a ratio of masses.
    correction = quadratic.region_weights.log() - log_masses([smooth])[0]
    weights = (log_masses([update])[0] + correction[region]).softmax(0)
    to_theta = quadratic.factor[:dim] @ update.white_map / scale[:, None]
    offsets = mixture.centres[anchors] - update.origin
    points = linalg.apply_by_group(to_theta @ update.pull, region, offsets, ascending=True)
    points += linalg.of_group((to_theta @ update.push[:, :, None])[:, :, 0], region)
    mean = weights @ points
    count = linalg.effective_count(mixture.log_weights.exp())
    noise = float(weights.square() @ linalg.squared_norm(points - mean)) / dim * count
    return ApproximatePosterior(
        mean=mean, noise=noise, anchor_fraction=linalg.effective_count(weights) / count
    )
