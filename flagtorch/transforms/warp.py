"""A bijection that straightens funnels and skew, so that Gaussian regions fit the tails.

A layer is driven by one coordinate s, typically the log of a scale. It divides the other
coordinates' residuals by exp(g s), and passes s through a sinh-arcsinh curve. For a normal
regression with unknown noise the first part is exact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.repeatable import label_sums
from flagtorch.numerics.sample import Sample
from flagtorch.transforms.base import Composed, Transform

MOST_LAYERS = 6  # each is one more pass over the draws
LEAST_GAIN = 1e-3  # in mean log density; a layer that gains less changes no posterior
# A total gain in log density that chance gives the best of d drivers is this plus log d.
CHANCE_GAIN = 6
GAIN_CLIP = 3  # a few draws far out in a tail would make a real gain look noisy
FREE_ITERATIONS, SCALING_ITERATIONS = 12, 16  # with the rates g free, and in all
SETTLED_STEP = 2  # standard errors; a smaller step of the rates or the basis is noise
NEWTON_DAMPING = 0.02  # for a pair of directions whose growth is alike
CURVE_RIDGE = 0.1  # shrinks the curve's five parameters towards the identity
CURVE_SETTLED = 0.02  # a gain in total log density that ends the search
CURVE_CHANCE_GAIN = 4  # a gain in total log density that five parameters get by chance


def _asinh(u: Tensor) -> Tensor:
    """Compute asinh to an absolute error of 1e-16. Torch's asinh and sinh are not vectorised."""
    return (u.abs() + (u.square() + 1).sqrt()).log().copysign(u)


def _sinh_cosh(u: Tensor) -> tuple[Tensor, Tensor]:
    up = u.exp() / 2
    down = 0.25 / up
    return up - down, up + down


def _curve(s: Tensor, shape: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
    """Return the sinh-arcsinh curve at s, and a function that gives its log derivative.

    A `shape` of zeros gives the identity.
    """
    shift, log_scale, skew, log_tail, log_reach = shape
    u = (s - shift) * (-log_scale - log_reach).exp()
    sinh, cosh = _sinh_cosh(log_tail.exp() * _asinh(u) - skew)

    def log_derivative() -> Tensor:
        return log_tail - log_scale + (cosh * (u.square() + 1).rsqrt()).log()

    return log_reach.exp() * sinh, log_derivative


def _inverse_curve(y: Tensor, shape: Tensor) -> Tensor:
    shift, log_scale, skew, log_tail, log_reach = shape
    inner = _asinh(y / log_reach.exp())
    return shift + (log_scale + log_reach).exp() * _sinh_cosh((inner + skew) / log_tail.exp())[0]


@dataclass(frozen=True, kw_only=True)
class Layer(Transform):
    """One layer of a warp. In its d by d bases, the driver's row and column are the identity's."""

    driver: int
    mean: Tensor
    deviation: Tensor  # of the driver
    slope: Tensor
    basis: Tensor
    inverse_basis: Tensor
    growth: Tensor
    shape: Tensor

    @cached_property
    def into(self) -> Tensor:
        """The matrix from centred x to residuals in the basis, with s in the driver's column."""
        matrix = self.basis.clone()
        matrix[self.driver] = (matrix[self.driver] - self.slope @ self.basis) / self.deviation
        return matrix

    @cached_property
    def out_of(self) -> Tensor:
        matrix = self.inverse_basis.clone()
        matrix[self.driver] = matrix[self.driver] * self.deviation + self.slope
        return matrix

    def _scaled(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the layer's output, with the driver's column still to be filled in, and s."""
        residual = (x - self.mean) @ self.into
        s = residual[:, self.driver].clone()
        return (residual * torch.outer(s, -self.growth).exp_()) @ self.inverse_basis, s

    def __call__(self, x: Tensor) -> Tensor:
        y, s = self._scaled(x)
        y[:, self.driver] = _curve(s, self.shape)[0]
        return y

    def _log_det(self, s: Tensor, of_curve: Tensor) -> Tensor:
        return of_curve - self.deviation.log() - s * self.growth.sum()

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        y, s = self._scaled(x)
        y[:, self.driver], log_derivative = _curve(s, self.shape)
        return y, self._log_det(s, log_derivative())

    def inverse(self, y: Tensor) -> tuple[Tensor, Tensor]:
        s = _inverse_curve(y[:, self.driver], self.shape)
        return self.inv(y), -self._log_det(s, _curve(s, self.shape)[1]())

    def inv(self, y: Tensor) -> Tensor:
        s = _inverse_curve(y[:, self.driver], self.shape)
        residual = (y @ self.basis).mul_(torch.outer(s, self.growth).exp_())
        residual[:, self.driver] = s
        return torch.addmm(self.mean, residual, self.out_of)


@dataclass(frozen=True)
class Warp(Composed):
    """Layers that were fitted to draws alone, with no gradient."""

    layers: tuple[Layer, ...] = ()

    def refitted(self, draws: Sample) -> "Warp":
        """Refit each layer to other draws, keeping its driver."""
        layers: list[Layer] = []
        for old in self.layers:
            draws = draws.moved(Warp(tuple(layers[-1:]))(draws.points))
            layers.append(_fit_layer(draws, old.driver))
        return Warp(tuple(layers))


def grow_warp(train: Sample, held: Sample) -> Warp:
    """Add layers for as long as each clearly improves a Gaussian's fit to the held-out draws."""

    def scores(fitted: Tensor, tested: Tensor) -> Tensor:
        mean, covariance = linalg.moments(fitted, train.weights)
        factor = linalg.cholesky(covariance)
        distance = linalg.squared_norm(linalg.whiten(tested, mean, factor))
        return -0.5 * distance - linalg.log_diagonal(factor)

    layers: list[Layer] = []
    while len(layers) < min(MOST_LAYERS, train.dim):
        expected = _expected_gains(train)
        expected[[layer.driver for layer in layers]] = -1
        best = expected.max()
        if best * train.effective < CHANCE_GAIN + math.log(train.dim) or best < LEAST_GAIN:
            break
        try:
            layer = _fit_layer(train, int(expected.argmax()))
        except torch.linalg.LinAlgError:  # the points are copies of a few
            break
        fitted, (tested, log_det) = layer(train.points), layer.forward(held.points)
        gains = scores(fitted, tested) + log_det - scores(train.points, held.points)
        gain = held.weights @ gains
        clipped = (gains - gain).clamp(-GAIN_CLIP, GAIN_CLIP)
        noise = (held.weights @ clipped.square() / held.effective).sqrt()
        if not gain > max(float(noise), LEAST_GAIN):
            break
        layers.append(layer)
        train, held = train.moved(fitted), held.moved(tested)
    return Warp(tuple(layers))


def _expected_gains(draws: Sample) -> Tensor:
    """Approximate the gain in mean log density from taking each coordinate as the driver."""
    mean, covariance = linalg.moments(draws.points, draws.weights)
    deviation = covariance.diag().sqrt()
    s = (draws.points - mean) / deviation
    values, vectors = torch.linalg.eigh(covariance / deviation / deviation[:, None])
    white = s @ (vectors * values.clamp(min=1e-14).rsqrt() @ vectors.T)
    squares = s.square()
    skew, kurtosis = draws.weights @ (squares * s), draws.weights @ squares.square_() - 3
    scaling = (s * draws.weights[:, None]).T @ white.square()
    overall = (scaling.sum(1) - skew).square() / (4 * max(draws.dim - 1, 1))
    single = scaling.fill_diagonal_(0).square().amax(1) / 4
    # The coordinates that a scale drives have heavy tails too, so kurtosis counts for little.
    own = skew.square().clamp(max=4) / 12 + kurtosis.square().clamp(max=1) / 48
    return own + torch.maximum(overall, single)


def _without(points: Tensor, column: int) -> Tensor:
    return torch.cat([points[:, :column], points[:, column + 1 :]], 1)


def _fit_layer(draws: Sample, driver: int) -> Layer:
    points, weights = draws.points, draws.weights
    mean = weights @ points
    deviation = (weights @ (points[:, driver] - mean[driver]).square()).sqrt()
    s = (points[:, driver] - mean[driver]) / deviation
    others = torch.arange(draws.dim, device=points.device) != driver
    slope, growth = torch.zeros_like(mean), torch.zeros_like(mean)
    basis = linalg.eye_like(mean)
    if draws.dim > 1:
        shift, slope[others], inner, growth[others] = _fit_scaling(
            _without(points, driver).sub_(mean[others]), s, weights, draws.effective
        )
        mean[others] += shift
        basis[others[:, None] & others] = inner.flatten()
    shape = _fit_curve(s, weights, draws.effective)
    return Layer(
        driver=driver,
        mean=mean,
        deviation=deviation,
        slope=slope,
        basis=basis,
        inverse_basis=basis.inverse(),
        growth=growth,
        shape=shape,
    )


def _fit_scaling(
    values: Tensor, s: Tensor, weights: Tensor, effective: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Fit (values - shift - s slope) @ basis ~ Normal(0, exp(g s)^2) by maximum likelihood."""
    dim = values.shape[1]
    shift, slope = values.new_zeros(dim), (weights * s) @ values
    residual = torch.addr(values, s, slope, alpha=-1)
    basis = linalg.invert_lower(linalg.cholesky(linalg.moments(residual, weights)[1])).T
    skewed = basis.T @ ((residual.T * (weights * s)) @ residual) @ basis
    growth, rotation = torch.linalg.eigh(skewed / 2)
    basis, growth = basis @ rotation, growth.clamp(-1, 1)
    # These are overwritten at each iteration. Sums over the draws are products with `powers`.
    white, precision, weighted = residual, torch.empty_like(values), torch.empty_like(values)
    powers = torch.stack([torch.ones_like(s), s, s.square()])
    free = True
    for iteration in range(SCALING_ITERATIONS):
        torch.mm(values, basis, out=white)
        white.addmm_(powers[:2].T, torch.stack([shift, slope]) @ basis, alpha=-1)
        torch.outer(s, -2 * growth, out=precision).clamp_(-30, 30).exp_().mul_(weights[:, None])
        # Weighted least squares for the centre line of each direction.
        m0, m1, m2 = powers @ precision
        r0, r1 = powers[:2] @ torch.mul(precision, white, out=weighted)
        line = torch.stack([m2 * r0 - m1 * r1, m0 * r1 - m1 * r0]) / (m0 * m2 - m1 * m1)
        white.addmm_(powers[:2].T, line, alpha=-1)
        line = line @ basis.inverse()
        shift, slope = shift + line[0], slope + line[1]
        pull = torch.mul(precision, white, out=weighted).T @ white
        scale, spread = pull.diag().rsqrt(), powers[1:] @ weighted.mul_(white)
        basis = basis * scale
        # A Newton step on each pair of directions, damped where their growth is alike.
        pull = (pull * scale * scale[:, None]).fill_diagonal_(0)
        curvature = precision.T @ white.square_() * scale.square() + NEWTON_DAMPING
        turn = (curvature.T * pull - pull.T) / (curvature * curvature.T - 1).clamp(
            min=NEWTON_DAMPING
        )
        turn = turn / max(1.0, 2 * float(torch.linalg.matrix_norm(turn, 2)))
        basis = basis - basis @ turn.T
        change = 0.0
        if free:
            update = (spread[0] / (2 * spread[1])).clamp(-0.5, 0.5)
            growth, change = growth + update, float(update.abs().max())
        settled = max(change, float(turn.abs().max())) < SETTLED_STEP / effective**0.5
        if settled and not free:
            break
        if free and (settled or iteration == FREE_ITERATIONS):
            (basis, growth), free = _denoised(basis, growth, effective), False
    return shift, slope, basis, growth


def _denoised(basis: Tensor, growth: Tensor, effective: float) -> tuple[Tensor, Tensor]:
    """Shrink the matrix of rates g towards their mean, by the fraction that noise explains.

    Its diagonal in the draws' principal axes is shrunk on its own. That is where a regression's
    rates differ: the widest axes are held by the prior, and do not grow with the noise.
    """
    axes = torch.linalg.eigh(basis.T @ basis).eigenvectors
    excess = axes.T * (growth - growth.mean()) @ axes
    along, dim = excess.diag().diag(), len(growth)
    # An entry's sampling variance is 1 / 2n on the diagonal, and 1 / 4n off it.
    parts = (along, (dim - 1) / 2), (excess - along, dim * (dim - 1) / 4)
    kept = sum(
        part * (1 - noise / effective / part.square().sum().clamp(min=1e-30)).clamp(min=0)
        for part, noise in parts
    )
    rates, rotation = torch.linalg.eigh(kept)
    return basis @ axes @ rotation, growth.mean() + rates


def _fit_curve(s: Tensor, weights: Tensor, effective: float) -> Tensor:
    """Fit the curve that makes s most nearly normal; the identity if the gain could be chance."""
    cell = (_asinh(s) * 50).round().long()
    cell = cell - cell.min()
    mass = label_sums(cell, weights, int(cell.max()) + 1)
    centres, mass = (label_sums(cell, weights * s, len(mass)) / mass)[mass > 0], mass[mass > 0]
    low, high = s.new_tensor([[-5, -5, -2, -1.2, -1], [5, 3, 2, 1.2, 2]])
    steps = 1e-3 * linalg.eye_like(low)
    signs = s.new_tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    around = signs[:, 0, None, None, None] * steps[:, None] + signs[:, 1, None, None, None] * steps
    dampings = 10 ** torch.arange(-7, 3, device=s.device, dtype=s.dtype)[:, None]

    def loss(shapes: Tensor) -> Tensor:
        y, log_derivative = _curve(centres, shapes.movedim(-1, 0)[..., None])
        value = (0.5 * y.square() - log_derivative()) @ mass + CURVE_RIDGE * shapes.square().sum(
            -1
        ) / effective
        return value.nan_to_num(math.inf)

    # Newton's method on finite differences, with every damping tried in one batch.
    shape, best = s.new_tensor([0, 0, 0, 0, 0.7]), 0.5
    for _ in range(40):
        a, b, c, d = loss(shape + around)
        gradient, hessian = (a - d).diag() / 4e-3, (a - b - c + d) / 4e-6
        if not hessian.isfinite().all():
            break
        values, vectors = torch.linalg.eigh(hessian)
        trials = (shape - (gradient @ vectors / (values.abs() + dampings)) @ vectors.T).clamp(
            low, high
        )
        value, index = loss(trials).min(0)
        if not value < best - CURVE_SETTLED / effective:
            break
        shape, best = trials[index], float(value)
    return shape if (0.5 - best) * effective > CURVE_CHANCE_GAIN else s.new_zeros(5)
