"""Fit Gaussian mixtures to weighted points by EM, doubling the components from fit to fit."""

from collections.abc import Iterator

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.numerics.sample import Sample

# Up to this dimension both EM steps are one product with a table of quadratic features.
TABLE_DIM = 32
THIN_VARIANCE = 1e-3  # of a whitened component; below it single precision loses the quadratic
LEAST_EXPONENT = -40  # keeps single precision from denormal numbers, a hundred times slower
CONVERGED = 0.5  # EM stops when the total log likelihood changes by less than this per component
SPLIT_DRAWS = 3000  # enough to pick a direction
SPLIT_STEP = 0.6  # standard deviations from a parent's mean to each child's
SPLIT_DRAWS_A_DIMENSION = 8  # with fewer, third and fourth moments are all noise


class MixtureFitter:
    """Fits Gaussian mixtures to one sample by EM, working in whitened coordinates."""

    def __init__(self, sample: Sample) -> None:
        points, weights = sample.points, sample.weights
        self.mean, covariance = linalg.moments(points, weights)
        self.factor = linalg.cholesky(covariance)
        self.points = linalg.whiten(points, self.mean, self.factor)
        self.weights = weights / weights.sum()
        self.effective = sample.effective
        self.dim = points.shape[1]
        self.tables: dict[torch.dtype, Tensor] = {}

    def _table(self, fit: Gaussians) -> Tensor | None:
        """Return the points' quadratic features, [n, terms], or None above `TABLE_DIM`.

        They are in single precision unless a component is too thin for it.
        """
        if self.dim > TABLE_DIM:
            return None
        dtype = torch.float64 if fit.least_variance < THIN_VARIANCE else torch.float32
        if dtype not in self.tables:
            self.tables[dtype] = linalg.quadratic_features(self.points.to(dtype))
        return self.tables[dtype]

    def doublings(self, most: int, iterations: int = 30) -> Iterator[Gaussians]:
        """Yield fits with 1, 2, 4, ... components, each started by splitting the one before."""
        fit = Gaussians.single(self.points, self.weights)
        while True:
            yield fit.affine(self.factor, self.mean)
            if 2 * len(fit) > most:
                return
            grown = self._iterate(*self._split(fit), iterations)
            if len(grown) <= len(fit):
                return
            fit = grown

    def refine(self, start: Gaussians, iterations: int) -> Gaussians:
        inverse = linalg.invert_lower(self.factor)
        fit = start.affine(inverse, -inverse @ self.mean)
        return self._iterate(fit, fit.covariances, iterations).affine(self.factor, self.mean)

    def refitted_log_probs(self, start: Gaussians, masks: Tensor, points: Tensor) -> Tensor:
        """Take one EM step from `start` on each subset of the sample; `masks` is [subsets, n].

        Return the log densities at `points`, as [subsets, points].
        """
        inverse = linalg.invert_lower(self.factor)
        fit = start.affine(inverse, -inverse @ self.mean)
        log_joint = self._log_joint(fit)
        responsibilities = (log_joint - log_joint.amax(0)).clamp_(min=LEAST_EXPONENT).softmax(0)
        responsibilities *= self.weights
        stacked = (responsibilities * masks[:, None]).flatten(0, 1)
        every = self._maximise(stacked, fit, fit.covariances).affine(self.factor, self.mean)

        def log_probs(rows: Tensor) -> Tensor:
            return linalg.log_sum_exp(every.log_joint(rows).view(len(rows), len(masks), -1), 2)

        return linalg.map_rows(log_probs, points, every.means.numel()).T

    def _log_joint(self, fit: Gaussians) -> Tensor:
        """Return each component's log weight plus its log density at each point, as [K, n]."""
        if (table := self._table(fit)) is None:
            return fit.log_joint(self.points).T
        precision = fit.inverse_factors.mT @ fit.inverse_factors
        linear = (precision @ fit.means[:, :, None])[:, :, 0]
        constant = fit.log_heights - 0.5 * (linear * fit.means).sum(1)
        i, j = torch.triu_indices(self.dim, self.dim, device=linear.device)
        square = -precision[:, i, j] * torch.where(i == j, 0.5, 1.0)
        return torch.cat([constant[:, None], linear, square], 1).to(table) @ table.T

    def _maximise(self, responsibilities: Tensor, fit: Gaussians, parents: Tensor) -> Gaussians:
        """Take the M step, shrinking each covariance to its parent's by d + 2 draws' worth.

        The responsibilities may be those of several fits, one below the other. The result then has
        all their components, and each fit's weights sum to one.
        """
        if (table := self._table(fit)) is None:
            mass = responsibilities.sum(1).clamp(min=linalg.TINY)
            means = responsibilities @ self.points / mass[:, None]
            second = torch.stack([(self.points.T * row) @ self.points for row in responsibilities])
        else:
            sums = (responsibilities.to(table) @ table).double()
            mass = sums[:, 0].clamp(min=linalg.TINY)
            means = sums[:, 1 : self.dim + 1] / mass[:, None]
            second = linalg.unpack_symmetric(sums[:, self.dim + 1 :], self.dim)
        covariances = second / mass[:, None, None] - means[:, :, None] * means[:, None, :]
        by_fit = mass.view(-1, len(fit))
        if len(fit) > 1:
            pull = ((self.dim + 2) / (self.dim + 2 + mass * self.effective))[:, None, None]
            covariances = torch.lerp(covariances, parents.repeat(len(by_fit), 1, 1), pull)
        return Gaussians((by_fit / by_fit.sum(1, keepdim=True)).flatten(), means, covariances)

    def _iterate(self, fit: Gaussians, parents: Tensor, iterations: int) -> Gaussians:
        before = -torch.inf
        for _ in range(iterations):
            log_joint = self._log_joint(fit)
            peak = log_joint.amax(0)
            responsibilities = log_joint.sub_(peak).clamp_(min=LEAST_EXPONENT).exp_()
            total = responsibilities.sum(0)
            fit = self._maximise(
                responsibilities.mul_(self.weights.to(total) / total), fit, parents
            )
            alive = fit.weights * self.effective >= self.dim + 2
            if not alive.all():
                alive[fit.weights.argmax()] = True
                fit, parents = fit.subset(alive), parents[alive]
            score = float(self.weights @ (peak + total.log()).double())
            if abs(score - before) < CONVERGED / self.effective * len(fit):
                break
            before = score
        return fit

    def _split(self, fit: Gaussians) -> tuple[Gaussians, Tensor]:
        """Split each component in two. Return that mixture, and each child's parent covariance."""
        owner = self._log_joint(fit).max(0).indices
        children = []
        for k in range(len(fit)):
            index = (owner == k).nonzero()[:, 0]
            index = index[:: len(index) // SPLIT_DRAWS + 1]
            white = (self.points[index] - fit.means[k]) @ fit.inverse_factors[k].T
            step = fit.factors[k] @ _split_direction(white, self.weights[index], fit.factors[k])
            narrowed = fit.covariances[k] - SPLIT_STEP**2 * torch.outer(step, step)
            # Unequal sizes let EM find a mixture of scales, which is what heavy tails need.
            imbalance = 0.5 / max(self.dim, 4) ** 0.5
            children += [
                (fit.means[k] + SPLIT_STEP * sign * step, narrowed * (1 + sign * imbalance))
                for sign in (1, -1)
            ]
        means, covariances = (torch.stack(part) for part in zip(*children, strict=True))
        grown = Gaussians(fit.weights.repeat_interleave(2) / 2, means, covariances)
        return grown, fit.covariances.repeat_interleave(2, 0)


def _split_direction(white: Tensor, weights: Tensor, factor: Tensor) -> Tensor:
    """Choose the direction along which to split a component.

    The candidates come from its longest axis and its third and fourth moments. The one is taken
    whose two sides are best fitted by a Gaussian each.
    """
    longest = torch.linalg.eigh(factor.T @ factor).eigenvectors[:, -1]
    if len(white) < SPLIT_DRAWS_A_DIMENSION * (white.shape[1] + 2):
        return longest
    stressed = white * (weights * linalg.squared_norm(white))[:, None]
    kurtosis = torch.linalg.eigh(stressed.T @ white).eigenvectors
    skew = torch.nn.functional.normalize(stressed.sum(0), dim=0)
    # The directions whose variance changes most along the direction of skew.
    bend = torch.linalg.eigh((white.T * (weights * (white @ skew))) @ white).eigenvectors
    candidates = torch.stack(
        [longest, skew, kurtosis[:, 0], kurtosis[:, -1], bend[:, 0], bend[:, -1]]
    )
    above = candidates @ white.T > 0
    sides = torch.cat([above, ~above])
    parts = sides * weights
    mass = parts.sum(1).clamp(min=linalg.TINY)
    means = parts @ white / mass[:, None]
    second = torch.stack([(white.T * part) @ white for part in parts]) / mass[:, None, None]
    factors, failed = torch.linalg.cholesky_ex(second - means[:, :, None] * means[:, None, :])
    fractions = mass / weights.sum()
    volumes = fractions * (linalg.log_diagonal(factors) - fractions.log())
    volumes[(sides.sum(1) <= 2 * white.shape[1]) | (failed > 0)] = torch.inf
    best = candidates[volumes.view(2, -1).sum(0).argmin()]
    return best if best @ skew >= 0 else -best
