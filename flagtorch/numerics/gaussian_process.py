"""Gaussian process regression by GPyTorch: a quadratic, and a Matérn term in a learned metric."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import gpytorch
import torch
from linear_operator import to_linear_operator
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from flagtorch.numerics import linalg

# From one number that is learned with the rest: the targets, their noise variances, and the mean
# log Jacobian (Snelson, Rasmussen and Ghahramani, "Warped Gaussian Processes", 2004).
Warping = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]

FULL_METRIC = 12  # dimensions at most; more get one length each
LEAST_NOISE = 1e-9  # relative to the kernel's variance, so that its matrix can be factored
LOG_RANGE = 14.0  # of each learned scale
METRIC_PRIOR = 0.5  # the weight of its squared entries, against the log marginal likelihood


class Settings(NamedTuple):
    """What is learned. The metric is for points as they come, so it outlasts a new whitening."""

    metric: Tensor
    logs: Tensor  # of the Matérn term's, the quadratic's and the noise's variance; the warping's


class GaussianProcess:
    def __init__(self, centre: Tensor, factor: Tensor, start: Settings | None) -> None:
        """`centre` and `factor` whiten the points where accuracy matters most."""
        dim, kernels = len(centre), gpytorch.kernels
        self.centre, self.whitening = centre, linalg.invert_lower(factor).T
        self.metric = linalg.eye_like(factor) / (2 * math.sqrt(dim))
        self.logs = centre.new_tensor([2.0, 2.0, -4.0, 0.0])
        if start is not None:
            self.metric, self.logs = factor.T @ start.metric, start.logs.clone()
        self.free = torch.ones_like(factor) if dim <= FULL_METRIC else linalg.eye_like(factor)
        self.bumps = kernels.RBFKernel().to(centre).requires_grad_(False)
        self.trend = kernels.PolynomialKernel(2).to(centre).requires_grad_(False)
        self.bumps.lengthscale = self.trend.offset = centre.new_ones(())

    @property
    def settings(self) -> Settings:
        return Settings(self.whitening @ self.metric, self.logs)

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

    def learn(self, points: Tensor, warping: Warping, steps: int) -> None:
        """Raise the marginal likelihood by L-BFGS, and keep the best settings that were met."""
        white, first = self._white(points), self.metric
        change, logs = torch.zeros_like(first, requires_grad=True), self.logs.requires_grad_()
        best: tuple[float, Tensor, Tensor] = math.inf, first, logs.detach().clone()

        def loss() -> Any:
            nonlocal best
            optimiser.zero_grad()
            self.metric = first + (change * self.free) * first.norm() / len(first)
            targets, noise, log_slope = warping(logs[3])
            law = gpytorch.distributions.MultivariateNormal(
                torch.zeros_like(targets), to_linear_operator(self._covariance(white, noise))
            )
            value = (METRIC_PRIOR * self.metric.square().sum() - law.log_prob(targets)) / len(white)
            (value := value - log_slope).backward()
            if value < best[0]:
                best = float(value.detach()), self.metric.detach(), logs.detach().clone()
            return value

        optimiser = torch.optim.LBFGS(
            [change, logs], max_eval=steps, tolerance_change=1e-4, line_search_fn="strong_wolfe"
        )
        exact = gpytorch.settings.fast_computations(False, False, False)
        with exact, suppress(NotPSDError, NanError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of jitter, at settings that the search passes by
            optimiser.step(loss)
        _, self.metric, self.logs = best

    def condition(self, points: Tensor, warping: Warping) -> None:
        targets, noise, _ = warping(self.logs[3])
        self.white = self._white(points)
        self.factor = linalg.cholesky(self._covariance(self.white, noise))
        self.weights = targets[:, None].cholesky_solve(self.factor)[:, 0]

    def left_out(self, rows: Tensor) -> Tensor:
        """Those targets' residuals, each against a fit to all the others."""
        units = torch.nn.functional.one_hot(rows, len(self.weights)).to(self.weights).T
        solved = torch.linalg.solve_triangular(self.factor, units, upper=False)
        return self.weights[rows] / solved.square().sum(0)

    def __call__(self, points: Tensor) -> Tensor:
        """The posterior mean."""

        def mean(rows: Tensor) -> Tensor:
            return self._kernel(self._white(rows), self.white) @ self.weights

        return linalg.map_rows(mean, points, len(self.white))
