"""Independent proposals from the prior times a quadratic stand-in for the likelihood."""

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random, locate
from flagtorch.sampling.conjugate import ConjugateUpdate, log_masses
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.moves.independent import IndependentMove
from flagtorch.sampling.moves.offer import Context, Offer, Role
from flagtorch.sampling.quadratic import QuadraticFit, fit_quadratic
from flagtorch.sampling.state import Target

# The second, flatter power covers the tails where the stand-in is too steep.
POWERS = (1.0, 0.25)
POWER_WEIGHTS = (0.94, 0.06)
ENOUGH = 0.8  # an efficiency on which no other move could improve by much
FIT_CHAINS = 4096  # enough for the stand-in's most terms


class GuidedMove(IndependentMove):
    """An independence sampler (Tierney, "Markov Chains for Exploring Posterior Distributions",
    1994) whose proposal is the prior times the stand-in Q, at two powers p:

        q(b, x) = w_b K(theta - m_b) sum_p c_pr exp(p Q_r(x)),    r the region of anchor b.

    Each term is a Gaussian in x. The constants c_pr give region r the fraction of the chains that
    it had, and power p its `POWER_WEIGHTS`. The prior cancels in the Hastings ratio, which leaves
    the importance weight L(x) / sum_p c_pr exp(p Q_r(x)). It is constant where Q is exact. This is
    the fully adapted proposal of Pitt and Shephard ("Filtering via Simulation", 1999).

    Set-up is O(B). A draw then takes one binary search and O(d^2).

    A batch is drawn in the order of the anchors, so that memory is read in one direction and each
    region takes one product. It is shuffled over the chains at the end.
    """

    name = "guided"

    def __init__(self, prior: KernelMixture, quadratic: QuadraticFit) -> None:
        self.quadratic = quadratic
        updates = [ConjugateUpdate(prior, quadratic, power) for power in POWERS]
        wanted = torch.outer(quadratic.region_weights, quadratic.mean.new_tensor(POWER_WEIGHTS))
        masses, region = log_masses(updates), prior.region_of(prior.by_region)
        peak = linalg.reduce_runs(masses, prior.region_sizes, "max")
        masses.sub_(linalg.of_group(peak.T, region).T).exp_()
        scale = wanted / linalg.reduce_runs(masses, prior.region_sizes, "sum").T
        self.anchors = prior.by_region
        self.cumulative = masses.mul_(linalg.of_group(scale, region).T).flatten().cumsum_(0)
        self.log_multipliers = scale.log() - peak.T
        # A group is a power and a region. These give a draw in Q's whitened coordinates.
        self.noise_maps = torch.cat([u.white_map for u in updates])
        self.centre_maps = torch.cat([u.white_map @ u.pull for u in updates])
        self.shifts = torch.cat([(u.white_map @ u.push[:, :, None])[:, :, 0] for u in updates])

    def place(
        self, uniform: Tensor, noise: Tensor, target: Target
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Columns, anchors and `log_ratio`, from ascending uniform numbers and normal noise."""
        prior, quadratic = target.prior, self.quadratic
        index = locate(self.cumulative, uniform)
        anchor = index % len(prior) if len(prior.factors) == 1 else self.anchors[index % len(prior)]
        region = prior.region_of(anchor)
        group = index // len(prior) * len(prior.factors) + region
        offset = prior.centres.index_select(0, anchor).sub_(quadratic.mean[: prior.dim])
        white = linalg.apply_by_group(self.noise_maps, group, noise, ascending=True)
        white += linalg.apply_by_group(self.centre_maps, group, offset, ascending=True)
        white += self.shifts.index_select(0, group)
        log_ratio = self._log_ratio(quadratic.at_white(white, region), region)
        return torch.addmm(quadratic.mean, white, quadratic.factor.T), anchor, log_ratio

    def scored(self, count: int, target: Target, rng: Random) -> tuple[Tensor, Tensor, Tensor]:
        columns, anchor, log_ratio = self.place(*rng.ascending(count, self.shifts.shape[1]), target)
        order = rng.permutation(count)
        return columns.index_select(0, order), anchor[order], log_ratio[order]

    def draw(self, count: int, target: Target, rng: Random) -> tuple[Tensor, Tensor]:
        return self.scored(count, target, rng)[:2]

    def log_ratio(self, columns: Tensor, anchor: Tensor, target: Target) -> Tensor:
        region = target.prior.region_of(anchor)
        return self._log_ratio(self.quadratic(columns, region), region)

    def _log_ratio(self, value: Tensor, region: Tensor) -> Tensor:
        multipliers = self.log_multipliers.index_select(0, region)
        steep, flat = (power * value + multipliers[:, j] for j, power in enumerate(POWERS))
        return -torch.logaddexp(steep, flat)


def _build(context: Context) -> list[GuidedMove]:
    sample, target = context.sample.thinned(FIT_CHAINS), context.target
    region = target.prior.region_of(sample.anchor)
    return [GuidedMove(target.prior, fit_quadratic(sample.position, sample.terms, region, target))]


GUIDED = Offer(
    role=Role.INDEPENDENT,
    build=lambda context: _build(context) if context.target.prior.dim else [],
    enough=lambda target: ENOUGH,
)
# With no kernel to bound them, the tails are safer under the fitted move, which then goes first.
GUIDED_FIRST_STAGE = Offer(
    role=Role.INDEPENDENT,
    build=lambda context: _build(context) if context.dense and not context.target.prior.dim else [],
    enough=lambda target: ENOUGH,
)
