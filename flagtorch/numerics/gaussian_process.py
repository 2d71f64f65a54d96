"""Gaussian process regression by GPyTorch, with a quadratic kernel plus a radial one.

The radial kernel ("bumps") is a squared exponential in a learned metric.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

from flagtorch.numerics import linalg

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "`torch.jit.script` is deprecated")
    import gpytorch
    from linear_operator import to_linear_operator
    from linear_operator.utils.errors import NanError, NotPSDError

# Maps one learned hyperparameter to the transformed targets, their noise variances, and the mean
# log Jacobian (Snelson, Rasmussen and Ghahramani, "Warped Gaussian Processes", 2004).
Warping = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]

FULL_METRIC = 12  # above so many dimensions, only one length scale for each is learned
LEAST_NOISE = 1e-12  # relative to the kernel's variance, so that its matrix can be factored
LOG_RANGE = 30.0  # bounds the absolute log of each learned variance
LEAST_GAIN = 1e-4
METRIC_PRIOR = 0.5  # the penalty on the metric's squared entries, in log marginal likelihood
# SciPy's idle threads would spin on the cores that torch needs.
_LIBRARIES = ThreadpoolController().select(internal_api="openblas")


class Hyperparameters(NamedTuple):
    """The learned settings. The metric is for unwhitened points, so it suits any whitening."""

    metric: Tensor | None
    # The log variances of the bumps, the quadratic and the noise; then the warping's parameter.
    logs: Sequence[float]


class GaussianProcess:
    def __init__(self, centre: Tensor, factor: Tensor, start: Hyperparameters) -> None:
        """`centre` and `factor` whiten the points where accuracy matters most."""
        dim, kernels = len(centre), gpytorch.kernels
        self.centre, self.whitening = centre, linalg.invert_lower(factor).T
        self.metric = linalg.eye_like(factor) / (2 * math.sqrt(dim))
        if start.metric is not None:
            self.metric = factor.T @ start.metric
        self.logs = centre.new_tensor(start.logs)
        self.free = torch.ones_like(factor) if dim <= FULL_METRIC else linalg.eye_like(factor)
        self.bumps = kernels.RBFKernel().to(centre).requires_grad_(False)
        self.trend = kernels.PolynomialKernel(2).to(centre).requires_grad_(False)
        self.bumps.lengthscale = self.trend.offset = centre.new_ones(())

    @property
    def settings(self) -> Hyperparameters:
        return Hyperparameters(self.whitening @ self.metric, self.logs.tolist())

    def _white(self, points: Tensor) -> Tensor:
        return (points - self.centre) @ self.whitening

    def _kernel(self, a: Tensor, b: Tensor) -> Tensor:
        scales, root = self._scales(), math.sqrt(a.shape[1])
        bumps = self.bumps.forward(a @ self.metric, b @ self.metric)
        return scales[0] * bumps + scales[1] * self.trend.forward(a / root, b / root)

    def _scales(self) -> Tensor:
        return (LOG_RANGE * (self.logs / LOG_RANGE).tanh()).exp()

    def _covariance(self, white: Tensor, noise: Tensor) -> Tensor:
        kernel = self._kernel(white, white)
        return kernel + (noise + self._scales()[2] + LEAST_NOISE * kernel.diagonal()).diag()

    def _loss(self, white: Tensor, warping: Warping) -> Tensor:
        """Return minus the log marginal likelihood, plus the metric's penalty, per point."""
        targets, noise, log_jacobian = warping(self.logs[3])
        covariance = to_linear_operator(self._covariance(white, noise))
        law = gpytorch.distributions.MultivariateNormal(torch.zeros_like(targets), covariance)
        total = METRIC_PRIOR * self.metric.square().sum() - law.log_prob(targets)
        return total / len(white) - log_jacobian

    def learn(self, points: Tensor, warping: Warping, steps: int) -> None:
        """Optimise the hyperparameters, and keep the best that were seen.

        SciPy's L-BFGS is used, since loading torch's takes seconds.
        """
        white, first, count = self._white(points), self.metric, len(self.logs)
        best: tuple[float, Tensor, Tensor] = math.inf, first, self.logs

        def loss(numbers: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            flat = first.new_tensor(numbers).requires_grad_()
            change = flat[count:].view_as(first) * self.free
            self.logs, self.metric = flat[:count], first + change * first.norm() / len(first)
            value = self._loss(white, warping)
            (slope,), number = torch.autograd.grad(value, flat), float(value.detach())
            if number < best[0]:
                best = number, self.metric.detach(), self.logs.detach()
            return number, slope.cpu().numpy()

        start = np.append(self.logs.tolist(), np.zeros(first.numel()))
        exact = gpytorch.settings.fast_computations(False, False, False)
        with exact, torch.enable_grad(), suppress(NotPSDError, NanError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of jitter, at settings that the search passes by
            options = {"maxfun": steps, "ftol": LEAST_GAIN}
            if steps:
                with _LIBRARIES.limit(limits=1):
                    minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        _, self.metric, self.logs = best

    def condition(self, points: Tensor, warping: Warping) -> None:
        targets, noise, _ = warping(self.logs[3])
        white, scales = self._white(points), self._scales()
        self.covariance, self.noise = self._covariance(white, noise), noise
        self.factor = linalg.cholesky(self.covariance)
        self.weights = targets[:, None].cholesky_solve(self.factor)[:, 0]
        bent, self._affine = self._features(points)
        self._centres = torch.cat([bent[:, :-2], bent[:, -2:].flip(1)], 1).T.contiguous()
        self._heights = scales[0] * self.weights
        self._form = self._affine.T @ (scales[1] * self.weights[:, None] * self._affine)

    def left_out(self, rows: Tensor) -> Tensor:
        """Return the leave-one-out residuals of the targets at `rows`."""
        units = torch.nn.functional.one_hot(rows, len(self.weights)).to(self.weights).T
        solved = torch.linalg.solve_triangular(self.factor, units, upper=False)
        return self.weights[rows] / solved.square().sum(0)

    def _features(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return two sets of features whose inner products give the kernel.

        The first gives the radial kernel's exponent, and the second the quadratic kernel's root.
        """
        white = self._white(points)
        bent, ones = white @ self.metric, torch.ones_like(white[:, :1])
        halves, scaled = (
            -0.5 * bent.square().sum(1, keepdim=True),
            white / math.sqrt(len(self.centre)),
        )
        return torch.cat([bent, halves, ones], 1), torch.cat([scaled, ones], 1)

    def __call__(self, points: Tensor) -> Tensor:
        """Return the posterior mean.

        It equals the kernel matrix times the weights, and takes a third of the time of that
        product.
        """
        bent, affine = self._features(points)
        bumps = linalg.map_rows(
            lambda rows: _exp(rows @ self._centres) @ self._heights, bent, len(self._heights)
        )
        return bumps + (affine @ self._form * affine).sum(1)

    def deviation_bound(self, most: int) -> Callable[[Tensor], Tensor]:
        """Return a function that bounds the posterior standard deviation from above.

        It conditions only on the `most` points that are most informative.
        """
        pivots = _pivots(self.covariance, self.noise + 1, most)
        inverse = linalg.invert_lower(linalg.cholesky(self.covariance[pivots][:, pivots])).T
        centres, affines, scales = self._centres[:, pivots], self._affine[pivots].T, self._scales()

        def deviation(points: Tensor) -> Tensor:
            bent, affine = self._features(points)
            cross = _exp(bent @ centres).mul_(scales[0])
            cross.add_((affine @ affines).square_(), alpha=float(scales[1]))
            whole = scales[0] + scales[1] * linalg.squared_norm(affine).square()
            return (whole - linalg.squared_norm(cross @ inverse)).clamp(min=0).sqrt()

        return lambda points: linalg.map_rows(deviation, points.detach(), 2 * len(pivots))


def _exp(exponents: Tensor) -> Tensor:
    return exponents.clamp_(min=linalg.LEAST_EXPONENT).exp_()


def _pivots(covariance: Tensor, noise: Tensor, most: int) -> Tensor:
    """Select at most `most` points by a pivoted Cholesky factorisation.

    Each is the point whose variance, given those before, is largest relative to its noise.
    """
    left, rows = (
        covariance.diagonal().clone(),
        covariance.new_zeros(min(most, len(noise)), len(noise)),
    )
    pivots = []
    for step in range(len(rows)):
        pivots.append(pivot := int((left / noise).argmax()))
        if not left[pivot] > 0:
            return torch.tensor(pivots[:-1], device=noise.device)
        rows[step] = (covariance[pivot] - rows[:step, pivot] @ rows[:step]) / left[pivot].sqrt()
        left -= rows[step].square()
        left[pivot] = 0
    return torch.tensor(pivots, device=noise.device)
