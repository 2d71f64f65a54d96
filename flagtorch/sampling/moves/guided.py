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
        # With m the centre less the origin, a draw is white_map @ (pull @ m + push + noise).
        self.pull = inverse[:, :, :dim] @ root.mT @ prior.inverse_factors
        self.push = (inverse @ (power * surrogate.slope)[:, :, None])[:, :, 0]
        self.white_map = inverse.mT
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
        return _log_masses([self], region, anchors)[0]


def _log_masses(tilts: list[Tilt], region: int, anchors: Tensor) -> Tensor:
    """[tilts, anchors], in one pass over the anchors."""
    prior, origin = tilts[0].prior, tilts[0].origin
    masses = origin.new_empty(len(tilts), len(anchors))
    size, every = linalg.chunk_rows(prior.dim, origin.device), len(anchors) == len(prior)
    for start in range(0, len(anchors), size):
        rows = slice(start, start + size)
        centres = prior.centres[rows] if every else prior.centres.index_select(0, anchors[rows])
        offset = centres - origin
        for tilt, row in zip(tilts, masses, strict=True):
            bent = torch.addmm(tilt.linear[region], offset, tilt.square[region], alpha=0.5)
            row[rows] = linalg.row_dots(bent, offset)
    masses += torch.stack([tilt.constant[region] for tilt in tilts])[:, None]
    return masses.add_(prior.log_weights if every else prior.log_weights[anchors])


class GuidedMove(IndependentMove):
    """Set-up is O(B). A draw then takes one binary search and O(d^2).

    A batch is drawn in the order of the anchors, so that memory is read in one direction and each
    region takes one product. It is shuffled over the chains at the end.
    """

    name = "guided"

    def __init__(self, prior: KernelMixture, surrogate: Surrogate) -> None:
        self.surrogate = surrogate
        tilts = [Tilt(prior, surrogate, power) for power in POWERS]
        wanted = torch.outer(surrogate.region_shares, surrogate.mean.new_tensor(SHARES))
        shares, log_multipliers = [], []
        for region, anchors in enumerate(prior.members):
            log_masses = _log_masses(tilts, region, anchors)
            peak = log_masses.amax(1, keepdim=True)
            masses = log_masses.sub_(peak).exp_()
            scale = wanted[region] / masses.sum(1)
            shares.append(masses.mul_(scale[:, None]))
            log_multipliers.append(scale.log() - peak[:, 0])
        self.anchors = torch.cat(prior.members)
        self.cumulative = torch.cat(shares, 1).flatten().cumsum_(0)
        self.log_multipliers = torch.stack(log_multipliers)
        # A group is a tilt and a region. These give a draw in Q's whitened coordinates.
        self.noise_maps = torch.cat([t.white_map for t in tilts])
        self.centre_maps = torch.cat([t.white_map @ t.pull for t in tilts])
        self.shifts = torch.cat([(t.white_map @ t.push[:, :, None])[:, :, 0] for t in tilts])

    def place(
        self, uniform: Tensor, noise: Tensor, target: Target
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Columns, anchors and `log_ratio`, from ascending uniform numbers and normal noise."""
        prior, surrogate = target.prior, self.surrogate
        index = locate(self.cumulative, uniform)
        anchor = index % len(prior) if len(prior.factors) == 1 else self.anchors[index % len(prior)]
        region = prior.region_of(anchor)
        group = index // len(prior) * len(prior.factors) + region
        offset = prior.centres.index_select(0, anchor).sub_(surrogate.mean[: prior.dim])
        white = linalg.apply_by_group(self.noise_maps, group, noise, ascending=True)
        white += linalg.apply_by_group(self.centre_maps, group, offset, ascending=True)
        white += self.shifts.index_select(0, group)
        log_ratio = self._log_ratio(surrogate.at_white(white, region), region)
        return torch.addmm(surrogate.mean, white, surrogate.factor.T), anchor, log_ratio

    def scored(self, count: int, target: Target, rng: Random) -> tuple[Tensor, Tensor, Tensor]:
        columns, anchor, log_ratio = self.place(*rng.ascending(count, self.shifts.shape[1]), target)
        order = rng.permutation(count)
        return columns.index_select(0, order), anchor[order], log_ratio[order]

    def draw(self, count: int, target: Target, rng: Random) -> tuple[Tensor, Tensor]:
        return self.scored(count, target, rng)[:2]

    def log_ratio(self, columns: Tensor, anchor: Tensor, target: Target) -> Tensor:
        region = target.prior.region_of(anchor)
        return self._log_ratio(self.surrogate(columns, region), region)

    def _log_ratio(self, value: Tensor, region: Tensor) -> Tensor:
        multipliers = self.log_multipliers.index_select(0, region)
        steep, flat = (power * value + multipliers[:, j] for j, power in enumerate(POWERS))
        return -torch.logaddexp(steep, flat)
