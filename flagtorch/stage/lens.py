"""The functions of a holder's model along which the verdict looks at the old draws."""

import torch
from torch import Tensor

from flagtorch.models.problem import Problem
from flagtorch.numerics.repeatable import median
from flagtorch.priors.interface import Prior
from flagtorch.stage.prior import Choice
from flagtorch.stage.quantities import Quantities
from flagtorch.verdict.support import MOST_COLUMNS, Lens

CENTRE_DRAWS, PREDICTED_ROWS = 256, 64
WELL_SUPPORTED = 0.05  # if reweighting keeps this share, the likelihood needs no further count
STEP = 0.01  # of a difference, in the old draws' standard deviations


def lens_of(quantities: Quantities, position: Tensor, choice: Choice, scarce_calls: bool) -> Lens:
    """`position` has draws of the posterior. Other rows borrow their uninherited columns."""
    problem, prior = quantities.problem, choice.prior
    assert prior is not None
    others = position[:, problem.inherited :]

    def elements(theta: Tensor) -> Tensor:
        index = torch.arange(len(theta), device=theta.device) % len(others)
        return quantities.elements(torch.cat([theta, others[index]], 1))

    def log_likelihood(theta: Tensor) -> Tensor:
        return problem.evaluate(theta, deterministic=True)[:, 1]

    sloped = not scarce_calls and 1 < problem.inherited <= MOST_COLUMNS
    supported = choice.trial is not None and choice.trial.kept > WELL_SUPPORTED
    return Lens(
        quantities=elements,
        slopes=_slopes(problem, prior, others[:1]) if sloped else None,
        log_likelihood=None if supported or scarce_calls or others.shape[1] else log_likelihood,
    )


def _slopes(problem: Problem, prior: Prior, others: Tensor) -> Tensor:
    """Return the directions in which some rows' predictions change, at the old draws' middle.

    A row's log likelihood changes in the same direction as its prediction does.
    """
    old = prior.warp.inv(prior.draws.even_points(CENTRE_DRAWS))
    steps = STEP * old.std(0)
    theta = median(old) + torch.cat([0 * steps[None], steps.diag()])
    rows = problem.model_columns(torch.cat([theta, others.expand(len(theta), -1)], 1))
    values = problem.model.pointwise(rows, PREDICTED_ROWS)
    slopes = ((values[1:] - values[0]) / steps[:, None]).nan_to_num(0.0, 0.0, 0.0)
    return slopes[:, (slopes != 0).sum(0) > 1]  # a single column is a witness already
