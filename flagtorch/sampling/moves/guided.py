"""Independent proposals from the prior times a quadratic stand-in for the likelihood."""

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.gaussians import LOG_SQRT_2PI
from flagtorch.numerics.random import Random, locate
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.moves.independent import IndependentMove
from flagtorch.sampling.state import Target
from flagtorch.sampling.surrogate import Surrogate

# The second, flatter tilt covers the tails where the stand-in is too steep.
POWERS = (1.0, 0.25)
SHARES = (0.94, 0.06)


class Tilt:
    """Each kernel times exp(power * Q), which is a Gaussian again, in Q's own coordinates."""

    def __init__(self, prior: KernelMixture, surrogate: Surrogate, power: float) -> None:
        dim, columns = prior.dim, len(surrogate.mean)
        self.prior, self.origin = prior, surrogate.mean[:dim]
        root = prior.inverse_factors @ surrogate.factor[:dim, :dim]
        precision = power * surrogate.curvature
        precision[:, :dim, :dim] += root.mT @ root
        inverse = linalg.invert_lower(linalg.cholesky(precision))
        # With m the centre less the origin, a draw is noise_map @ (pull @ m + push + noise).
        self.pull = inverse[:, :, :dim] @ root.mT @ prior.inverse_factors
        self.push = (inverse @ (power * surrogate.slope)[:, :, None])[:, :, 0]
        self.noise_map = surrogate.factor @ inverse.mT
        self.square = self.pull.mT @ self.pull - prior.inverse_factors.mT @ prior.inverse_factors
        self.linear = (self.push[:, None, :] @ self.pull)[:, 0]
        self.constant = (
            0.5 * self.push.square().sum(1)
            + linalg.log_diagonal(inverse)
            + linalg.log_diagonal(surrogate.factor)
            + columns * LOG_SQRT_2PI
            - prior.log_volumes
        )

    def log_masses(self, region: int, anchors: Tensor) -> Tensor:
        """log of w_b times the integral of kernel b times exp(power * Q)."""
        masses = []
        for index in anchors.split(linalg.chunk_rows(self.prior.dim)):
            offset = self.prior.centres.index_select(0, index).sub_(self.origin)
            bent = torch.addmm(self.linear[region], offset, self.square[region], alpha=0.5)
            masses.append(bent.mul_(offset).sum(1))
        return torch.cat(masses) + self.prior.log_weights[anchors] + self.constant[region]


def _anchor_shares(tilt: Tilt, region_shares: Tensor) -> tuple[Tensor, Tensor]:
    """Each anchor's share, region by region, and the log of each region's multiplier."""
    shares, log_multipliers = [], region_shares.log()
    for region, anchors in enumerate(tilt.prior.members):
        log_masses = tilt.log_masses(region, anchors)
        log_multipliers[region] -= log_masses.logsumexp(0)
        shares.append((log_masses + log_multipliers[region]).exp())
    return torch.cat(shares), log_multipliers


class GuidedMove(IndependentMove):
    """Set-up is O(B). A draw then takes one binary search and O(d^2)."""

    name = "guided"

    def __init__(self, prior: KernelMixture, surrogate: Surrogate) -> None:
        self.surrogate = surrogate
        tilts = [Tilt(prior, surrogate, power) for power in POWERS]
        shares, log_multipliers = zip(
            *(
                _anchor_shares(tilt, share * surrogate.region_shares)
                for tilt, share in zip(tilts, SHARES, strict=True)
            ),
            strict=True,
        )
        self.anchors = torch.cat(prior.members)
        self.cumulative = torch.cat(shares).cumsum(0)
        self.log_multipliers = torch.stack(log_multipliers, 1)
        self.maps = torch.cat([torch.cat([t.noise_map @ t.pull, t.noise_map], 2) for t in tilts])
        pushes = torch.cat([(t.noise_map @ t.push[:, :, None])[:, :, 0] for t in tilts])
        self.shifts = pushes + surrogate.mean

    def draw(self, count: int, target: Target, rng: Random) -> tuple[Tensor, Tensor]:
        prior = target.prior
        uniform, noise = rng.spread(count, self.shifts.shape[1])
        index = locate(self.cumulative, uniform)
        anchor = self.anchors[index % len(prior)]
        group = index // len(prior) * len(prior.factors) + prior.region[anchor]
        offset = prior.centres.index_select(0, anchor) - self.surrogate.mean[: prior.dim]
        inputs = torch.cat([offset, noise], 1)
        columns = linalg.apply_by_group(self.maps, group, inputs)
        return columns.add_(self.shifts.index_select(0, group)), anchor

    def log_ratio(self, columns: Tensor, anchor: Tensor, target: Target) -> Tensor:
        region = target.prior.region[anchor]
        value = self.surrogate(columns, region)
        multipliers = self.log_multipliers.index_select(0, region)
        steep, flat = (power * value + multipliers[:, j] for j, power in enumerate(POWERS))
        return -torch.logaddexp(steep, flat)
