"""Turn the log densities that a sampler wrote into log likelihoods.

They may have either sign, and may lack the prior. Each variable's log Jacobian may enter any whole
number of times, as when the sampler was non-centred.
"""

import math

from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.synthetic.comparison import deviation
from flagtorch.synthetic.density import RowsDensity
from flagtorch.synthetic.pair import Task

TELLING = 0.5  # the share of the log likelihoods' deviation that the rows may leave unexplained
UNUSUAL = 3.0  # Jacobians; a first estimate of fewer is put down to the rows' own error
SURE = 3.0  # standard errors


def _jacobians(task: Task, points: Tensor) -> Tensor:
    return linalg.map_rows(task.prior_terms, points)[:, 1]


def log_likelihoods(task: Task, fit: RowsDensity) -> Tensor | None:
    """Use the convention that agrees best with rows that were fitted to the draws alone.

    Return None if there are no log densities, or if none agrees.
    """
    if (written := task.draws.log_density) is None:
        return None
    points, options = task.draws.points, []
    base, jacobians = linalg.map_rows(task.base, points), _jacobians(task, points)
    fitted, inverse = fit.log_likelihood(points), (jacobians - jacobians.mean(0)).pinverse()
    for sign in (1, -1):
        for prior in (base, base - jacobians.sum(1), 0.0):
            given = sign * written - prior
            further = inverse @ (given - fitted).nan_to_num(0.0, 0.0, 0.0)
            options += [given, given - jacobians @ (further.round() * (further.abs() > UNUSUAL))]
    best = min(options, key=lambda own: float(deviation(own - fitted).nan_to_num(math.inf)))
    return best if deviation(best - fitted) < TELLING * deviation(best) else None


def lacking(task: Task, pool: Tensor) -> Tensor | None:
    """Return the Jacobians that a fit to the log likelihoods still lacks at each draw, or None.

    `pool` is [chains, draws, columns] of that fit. If it lacks c . J, then to first order the real
    draws' mean of J exceeds its own by Cov(J) c.
    """
    real, weights = _jacobians(task, task.draws.points), task.draws.weights
    means = _jacobians(task, pool.flatten(0, 1)).unflatten(0, pool.shape[:2]).mean(1)
    mean, covariance = linalg.moments(real, weights)
    inverse = covariance.pinverse()
    times = (mean - means) @ inverse
    error = (times.var(0) / len(times) + inverse.diag() / task.draws.effective).sqrt()
    whole = times.mean(0).round().sign() * (times.mean(0).abs() > SURE * error)
    return real @ whole if whole.any() else None
