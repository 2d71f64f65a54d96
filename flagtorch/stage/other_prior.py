"""Notice log densities that show the draws to come from another prior than the model's.

The densities less the model's log prior must be a log likelihood. Not every change of prior shows:
a normal prior of another scale, on a regression's coefficients, looks like more or fewer rows.
"""

import torch
from torch import Tensor

from flagtorch.errors import listing, notice
from flagtorch.numerics import linalg
from flagtorch.priors.interface import ModelPrior, NonMixture
from flagtorch.stage.learning import Attempt

POINTS, POINTS_A_TERM = 1024, 4
# In the draws' standard deviations: a curvature at which they have 1.5 times the prior's variance.
CONVEX, QUADRATIC = 0.5, 0.25  # the second bounds the residual, as a share of that curvature
MOST_COLUMNS, ROWS = 8, 192  # beyond which so many rows could not span the model's likelihoods
# A residual that the rows leave; and the share of it that is left once the prior may be rescaled.
UNEXPLAINED, EXPLAINED = 0.02, 0.1
RANK = 1e-5  # relative; smaller singular values are rounding error
REMEDY = "If so, give that prior as old_prior (--old-prior), or the result will keep it."


def notice_other_prior(fit: NonMixture, known: ModelPrior, rows: Attempt) -> None:
    """`fit` is to the draws' log densities."""
    points = fit.draws.even_points(POINTS)
    terms = known.terms(points)
    implied = fit.log_prob(points) - terms.sum((1, 2))
    if not implied.isfinite().all() or not terms[:, 0].std(0).any():
        return
    if (column := _convex_column(points, implied)) is not None:
        notice(
            f"The draws are more spread out in {known.names[int(known.variable[column])]!r} than "
            f"the model's prior allows, so they seem to come from another. {REMEDY}"
        )
    elif points.shape[1] <= MOST_COLUMNS and (features := rows.spanned(points, ROWS)) is not None:
        left = _residual(features, implied)
        freed = [
            _residual(torch.cat([features, own[:, None]], 1), implied) for own in terms[:, 0].T
        ]
        whole = _residual(torch.cat([features, terms[:, 0]], 1), implied)
        if left > UNEXPLAINED and whole < EXPLAINED * left:
            names = [known.names[min(range(len(freed)), key=freed.__getitem__)]]
            notice(
                f"The draws' log densities are not this model's prior for {listing(names)} times "
                f"its likelihood, so they may come from another prior. {REMEDY}"
            )


def _convex_column(points: Tensor, implied: Tensor) -> int | None:
    """Return the column most along a direction in which the log likelihood is a bowl, if any."""
    dim = points.shape[1]
    if POINTS_A_TERM * linalg.feature_count(dim) > len(points):
        return None
    mean, covariance = linalg.moments(points)
    factor = linalg.cholesky(covariance)
    features = linalg.quadratic_features(linalg.whiten(points, mean, factor))
    coefficients = torch.linalg.pinv(features) @ implied
    form = linalg.unpack_symmetric(coefficients, dim + 1).triu()[1:, 1:]
    values, vectors = torch.linalg.eigh(form + form.T)
    if values[-1] < CONVEX or (implied - features @ coefficients).std() > QUADRATIC * values[-1]:
        return None
    return int(((factor @ vectors[:, -1]).abs() / covariance.diag().sqrt()).argmax())


def _residual(features: Tensor, values: Tensor) -> float:
    """Regress on the first three quarters, and return the typical residual of the rest."""
    features = (features - features.mean(0)) / features.std(0).clamp(min=linalg.TINY)
    features, cut = torch.nn.functional.pad(features, (0, 1), value=1.0), 3 * len(values) // 4
    coefficients = torch.linalg.pinv(features[:cut], rtol=RANK) @ values[:cut]
    return float((values[cut:] - features[cut:] @ coefficients).abs().mean())
