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


def log_masses(updates: list[ConjugateUpdate], region: int, anchors: Tensor) -> Tensor:
    """Return log(w_b * integral of kernel b times exp(power * Q)), as [updates, anchors]."""
    prior, origin = updates[0].prior, updates[0].origin
    masses = origin.new_empty(len(updates), len(anchors))
    size, every = linalg.chunk_rows(prior.dim, origin.device), len(anchors) == len(prior)
    for start in range(0, len(anchors), size):
        rows = slice(start, start + size)
        centres = prior.centres[rows] if every else prior.centres.index_select(0, anchors[rows])
        offset = centres - origin
        for update, row in zip(updates, masses, strict=True):
            bent = torch.addmm(update.linear[region], offset, update.square[region], alpha=0.5)
            row[rows] = linalg.row_dots(bent, offset)
    masses += torch.stack([update.constant[region] for update in updates])[:, None]
    return masses.add_(prior.log_weights if every else prior.log_weights[anchors])


class ApproximatePosterior(NamedTuple):
    mean: Tensor  # the posterior mean of theta, standardised by the chains' moments
    noise: float  # its Monte Carlo variance due to the anchors, times their effective number
    anchor_fraction: float  # the anchors' effective number after the update, over that before


def approximate_posterior(mixture: KernelMixture, quadratic: QuadraticFit) -> ApproximatePosterior:
    """Approximate the posterior under the prior `mixture` in closed form, without sampling."""
    smooth = ConjugateUpdate(KernelMixture.of_gaussians(mixture.regions), quadratic, 1.0)
    update, dim = ConjugateUpdate(mixture, quadratic, 1.0), mixture.dim
    scale = quadratic.factor[:dim].norm(dim=1)
    log_weights, means = [], []
    for region, anchors in enumerate(mixture.members):
        # The pilot run gives a region's weight at bandwidth 1. Correct it by a ratio of masses.
        expected = log_masses([smooth], region, anchors.new_tensor([region]))[0]
        found = log_masses([update], region, anchors)[0]
        log_weights.append(found - expected + quadratic.region_weights[region].log())
        to_theta = quadratic.factor[:dim] @ update.white_map[region] / scale[:, None]
        offsets = mixture.centres[anchors] - update.origin
        means.append(offsets @ (to_theta @ update.pull[region]).T + to_theta @ update.push[region])
    weights, points = torch.cat(log_weights).softmax(0), torch.cat(means)
    mean = weights @ points
    count = linalg.effective_count(mixture.log_weights.exp())
    noise = float(weights.square() @ linalg.squared_norm(points - mean)) / dim * count
    return ApproximatePosterior(
        mean=mean, noise=noise, anchor_fraction=linalg.effective_count(weights) / count
    )
