"""Non-centred coordinates for any hierarchy, learned from its gradients.

Given the shared columns h, a group's column is m(h) + s(h) u, with u close to a standard normal.
m and s are fitted so that the gradient in u is close to -u, which is the Fisher divergence. For
normal groups that has no Monte Carlo noise, so a thousand points do for a thousand groups.
No such regression holds down the neck of a funnel, so a `PartialNonCentring` takes that out first.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.sparsity import Pattern, curvature, links_of
from flagtorch.transforms.base import Transform
from flagtorch.transforms.partial import Gradient, PartialNonCentring, fit_from_curvature

MOST_SCALES = 3  # shared columns that may act on the groups in a curved way
ITERATIONS = 5
RATE, SOFTENING = 0.6, 0.1  # of a step in log s, and of its divisor where u is near 0
RIDGE = 1e-7
LARGEST_LOG_SCALE = 50  # keeps exp finite far from the points

Mixing = tuple[Tensor, Tensor]  # a block-diagonal matrix, as `Pattern.by_column` gives it


def _mixed(values: Tensor, mixing: Mixing | None) -> Tensor:
    if mixing is None:
        return values
    terms = (
        values[:, places] * entries for places, entries in zip(*(m.T for m in mixing), strict=True)
    )
    return sum(terms, values.new_zeros(()))


def _features(white: Tensor, scales: Tensor) -> Tensor:
    """Linear terms, and for the scales curved ones that grow no faster."""
    linear, own = torch.cat([white.new_ones(len(white), 1), white], 1), white[:, scales]
    products = (own[:, :, None] / 2).tanh() * linear[:, None, :]
    return torch.cat([linear, (1 + own.square()).sqrt(), products.flatten(1)], 1)


@dataclass(frozen=True, kw_only=True)
class NonCentring(Transform):
    """Its coordinates are the whitened shared columns, then each group column's u."""

    pattern: Pattern
    neck: PartialNonCentring | None
    mean: Tensor  # of the shared columns
    factor: Tensor
    scales: Tensor  # places among the shared columns
    shear: Mixing | None  # parts the columns of a block, with a determinant of 1
    unshear: Mixing | None
    centre: Tensor  # [features, groups]
    log_scale: Tensor

    @classmethod
    def fit(
        cls, pattern: Pattern, precision: Tensor, points: Tensor, slopes: Gradient
    ) -> "NonCentring":
        """`precision` is minus the Hessian at the first of the points."""
        gradient = slopes(points).nan_to_num(0.0, 0.0, 0.0)
        if neck := fit_from_curvature(pattern, slopes, points):
            stretch = torch.ones_like(points).index_copy_(
                1, neck.groups, neck.given(points)[1].sqrt()
            )
            points, gradient = neck(points), gradient * stretch
            precision = (
                precision * stretch[0] * stretch[0, :, None] if len(precision) else precision
            )
        mean, covariance = linalg.moments(points[:, pattern.shared])
        factor = linalg.cholesky(covariance)
        shear, unshear, pull = _shears(pattern, precision)
        x = _mixed(points[:, pattern.groups], shear)
        g = _mixed(gradient[:, pattern.groups], pull)
        standard = (points[:, pattern.shared] - mean) / covariance.diag().sqrt()
        # A scale shows in the size of the groups' gradients.
        sizes = (g.square() / g.square().mean(0).clamp(min=linalg.TINY) + SOFTENING).log()
        scales = (standard.T @ sizes).square().sum(1).argsort(descending=True)[:MOST_SCALES]
        features = _features(standard, scales)
        log_scale = features.new_zeros(features.shape[1], x.shape[1])
        log_scale[0] = (x.std(0) / g.std(0)).log().nan_to_num(0.0, 0.0, 0.0) / 2
        even = _projection(features, features.new_ones(len(features)))
        for _ in range(ITERATIONS):
            s = (features @ log_scale).exp_()
            variance = s.square()
            weights = (variance.mean(0) / variance).mean(1)
            centre = _projection(features, weights) @ torch.addcmul(x, variance, g)
            u, v = (x - features @ centre).div_(s).square_(), s.mul_(g).square_()
            log_scale += RATE * even @ (u - v).div_(u.add_(v).add_(SOFTENING))
        return cls(
            pattern=pattern,
            neck=neck,
            mean=mean,
            factor=factor,
            scales=scales,
            shear=shear,
            unshear=unshear,
            centre=centre,
            log_scale=log_scale,
        )

    def _given(self, shared: Tensor) -> tuple[Tensor, Tensor]:
        """m and log s, once the neck is taken out."""
        features = _features((shared - self.mean) / self.factor.norm(dim=1), self.scales)
        log_scale = (features @ self.log_scale).clamp(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE)
        return features @ self.centre, log_scale

    def log_scales(self, shared: Tensor) -> Tensor:
        """Of each group's column."""
        own = self._given(shared)[1]
        if self.neck is None:
            return own
        points = self._joined(shared, own)
        logs = torch.zeros_like(points).index_copy(
            1, self.neck.groups, self.neck.given(points)[1].log()
        )
        return own + logs[:, self.pattern.groups] / 2

    @property
    def narrowing(self) -> Tensor:
        """For each scale, the most that a group's log scale changes over one of its deviations."""
        steps = self.factor.norm(dim=1).diag()[self.scales]
        up, down = (self.log_scales(self.mean + sign * steps) for sign in (1, -1))
        return (up - down).abs().amax(1) / 2

    def _joined(self, shared: Tensor, groups: Tensor) -> Tensor:
        points = groups.new_empty(len(groups), shared.shape[1] + groups.shape[1])
        points[:, self.pattern.shared], points[:, self.pattern.groups] = shared, groups
        return points

    def standardised(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the groups' u, and log |du/dx|."""
        centre, log_scale = self._given(points[:, self.pattern.shared])
        points, more = self.neck.forward(points) if self.neck else (points, 0.0)
        own = _mixed(points[:, self.pattern.groups], self.shear)
        return (own - centre) * (-log_scale).exp(), more - log_scale.sum(1)

    def placed(self, shared: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Undo `standardised`: return x, and log |dx/du|."""
        centre, log_scale = self._given(shared)
        groups = _mixed(torch.addcmul(centre, log_scale.exp(), u), self.unshear)
        points = self._joined(shared, groups)
        points, more = self.neck.inverse(points) if self.neck else (points, 0.0)
        return points, log_scale.sum(1) + more

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        u, log_det = self.standardised(x)
        white = linalg.whiten(x[:, self.pattern.shared], self.mean, self.factor)
        return torch.cat([white, u], 1), log_det - linalg.log_diagonal(self.factor)

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        white, u = z.tensor_split([len(self.mean)], 1)
        x, log_det = self.placed(self.mean + white @ self.factor.T, u)
        return x, log_det + linalg.log_diagonal(self.factor)


def fit_noncentring(
    gradient: Gradient, points: Tensor, shared: Tensor | None = None
) -> NonCentring | None:
    """Fit it from a density's gradient at draws of it. Return None if that is no hierarchy."""
    deviation = points.std(0).clamp(min=linalg.TINY)
    precision = curvature(gradient, points[0], deviation)
    pattern = Pattern.of_any_size(links_of(precision, deviation), shared)
    return NonCentring.fit(pattern, precision, points, gradient) if pattern else None


def refit_noncentring(
    before: NonCentring, gradient: Gradient, points: Tensor, shared: Tensor | None = None
) -> NonCentring | None:
    """Fit it to a density with the same links. Only blocks of several columns need a Hessian."""
    if before.shear is not None:
        return fit_noncentring(gradient, points, shared)
    return NonCentring.fit(before.pattern, points[:0], points, gradient)


def _projection(features: Tensor, weights: Tensor) -> Tensor:
    """The matrix that takes values to their weighted least-squares coefficients."""
    weighted = features.T * (weights / weights.sum()).nan_to_num(0.0)
    gram = weighted @ features
    return weighted.cholesky_solve(linalg.cholesky(gram + RIDGE * linalg.eye_like(gram)))


def _shears(pattern: Pattern, precision: Tensor) -> tuple[Mixing | None, ...]:
    """The unit triangle that makes a block's precision diagonal, its inverse, and that turned."""
    if pattern.blocks.shape[1] == 1:
        return None, None, None
    columns, real = pattern.groups[pattern.blocks], pattern.blocks >= 0
    blocks = precision[columns[:, :, None], columns[:, None, :]]
    identity = linalg.eye_like(blocks)
    factor, failed = torch.linalg.cholesky_ex(
        blocks.where(real[:, None] & real[..., None], identity)
    )
    factor = factor.where(failed[:, None, None] == 0, identity)
    unit = factor / factor.diagonal(dim1=1, dim2=2)[:, None, :]
    inverse = linalg.invert_lower(unit)
    return tuple(map(pattern.by_column, (unit.mT, inverse.mT, inverse)))
