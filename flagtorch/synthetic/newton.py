"""Damped Gauss-Newton steps on the rows' numbers, which reach what a gradient step is slow to."""

from collections.abc import Iterator

import torch
from torch import Tensor

from flagtorch.synthetic.comparison import deviation
from flagtorch.synthetic.density import RowsDensity
from flagtorch.variables.draws import Draws

MOST_DRAWS, WORK = 2000, 2e10  # for a Jacobian: the time is draws^2 times numbers
LIKELIHOOD_DRAWS = 768
FIRST_DAMPING, RAISE, TRIES = 0.03, 4.0, 7  # the first is a share of the mean eigenvalue
STRIDE = 0.7  # of a step on the likelihood, which is noisy
MOST_BEND = 0.7  # of the predicted change, by which a step's true change may differ from it
CHECKED_DRAWS = 128
MOST_ITERATIONS, PATIENCE, BETTER = 40, 4, 0.97
EXACT = 0.01  # a residual, in log density, that is not worth a finer fit


class _Linearised:
    """The log likelihood at some draws, less its mean, as a linear function J of the numbers."""

    def __init__(self, density: RowsDensity, points: Tensor) -> None:
        scores = density.scores(points).float().nan_to_num(0.0, 0.0, 0.0)
        self.jacobian = scores - scores.mean(0)
        self.gram = (self.jacobian @ self.jacobian.T).double()
        self.scale = self.gram.diag().mean()

    def solve(self, values: Tensor, damping: float) -> Tensor:
        """Return (J J' + damping)^-1 values."""
        damped = self.gram.diagonal_scatter(self.gram.diag() + damping * self.scale)
        return values[:, None].cholesky_solve(torch.linalg.cholesky_ex(damped).L)[:, 0]

    def step(self, change: Tensor, damping: float) -> Tensor:
        """Return the ridge regression of a wanted change on J."""
        return (self.solve(change, damping).float() @ self.jacobian).double()

    def __call__(self, step: Tensor) -> Tensor:
        return (self.jacobian @ step.float()).double()


def _affordable(density: RowsDensity, most: int) -> int:
    return min(most, int((WORK / len(density.numbers)) ** 0.5))


def _evenly(points: Tensor, most: int) -> Tensor:
    return points[:: -(-len(points) // most)]


def likelihood_step(density: RowsDensity, real: Tensor, own: Tensor) -> Tensor:
    """Return a step of Fisher scoring towards the `real` draws, given the density's `own` draws.

    The damping rises until the log likelihood changes about as its linearisation predicts.
    """
    gradient = density.pull(real, own)
    half = _affordable(density, LIKELIHOOD_DRAWS) // 2
    points = torch.cat([_evenly(real, half), _evenly(own, half)])
    linear, checked = (
        _Linearised(density, points),
        slice(None, None, len(points) // CHECKED_DRAWS + 1),
    )
    before = density.log_likelihood(points[checked])
    for damping in (FIRST_DAMPING * RAISE**number for number in range(TRIES)):
        change = STRIDE * len(points) * linear.solve(linear(gradient), damping / 10)
        predicted = linear(step := linear.step(change, damping))[checked]
        found = density.log_likelihood(points[checked], density.numbers + step) - before
        if deviation(found - predicted) < MOST_BEND * deviation(predicted):
            return step
    return torch.zeros_like(gradient)


def residual(density: RowsDensity, draws: Draws, numbers: Tensor | None = None) -> Tensor:
    """Return the draws' `log_density`, which must be a log likelihood, less the rows', centred."""
    assert draws.log_density is not None
    left = draws.log_density - density.log_likelihood(draws.points, numbers)
    return left - left.mean()


def regress(density: RowsDensity, train: Draws, held: Draws) -> float:
    """Fit the numbers to the draws' log likelihoods by Levenberg and Marquardt's method.

    They are left where the residual at the `held` draws was least. Return its standard deviation.
    """
    train, held = train.thinned(_affordable(density, MOST_DRAWS)), held.thinned(MOST_DRAWS)
    best, least, stalls = density.numbers.clone(), float(residual(density, held).std()), 0
    for _ in _iterations(density, train):
        error = float(residual(density, held).std())
        stalls = 0 if error < BETTER * least else stalls + 1
        if error < least:
            best, least = density.numbers.clone(), error
        if stalls == PATIENCE or least < EXACT:
            break
    density.numbers.copy_(best)
    return least


def _iterations(density: RowsDensity, train: Draws) -> Iterator[None]:
    damping = FIRST_DAMPING
    for _ in range(MOST_ITERATIONS):
        linear, left = _Linearised(density, train.points), residual(density, train)
        for _ in range(TRIES):
            numbers = density.numbers + linear.step(left, damping)
            if residual(density, train, numbers).std() < left.std():
                break
            damping *= RAISE
        else:
            return
        density.numbers.copy_(numbers)
        damping /= RAISE
        yield
