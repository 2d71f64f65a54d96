"""The family of the model's own prior times a likelihood that informs only a few directions.

With z the whitened draws and g the gradient of the log prior, Stein's identity gives the
likelihood's precision as I + E[g z']. Its eigenvalues are the data's shares of the information.
Those that the noise of n draws explains are set to zero, so their directions keep the exact prior.
"""

from functools import partial

import torch
from torch import Tensor

from flagtorch.densities.broad_mixture import BroadMixture
from flagtorch.numerics import linalg
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.priors.hierarchy import LEAST_GROUPS, find_hierarchy, is_scarce
from flagtorch.priors.interface import Fits, ModelPrior, Split
from flagtorch.priors.tilted import MOST_DRAWS, Tilted
from flagtorch.transforms.warp import Warp
from flagtorch.variables.draws import Draws

EDGE = 1.1  # times the edge of the noise's eigenvalues (Marchenko and Pastur)
LEAST_PRECISION = 0.1  # of the envelope, relative to the draws'


class _LowRank:
    def __init__(self, known: ModelPrior, draws: Draws) -> None:
        draws, self.known = draws.thinned(MOST_DRAWS), known
        self.mean, covariance = linalg.moments(draws.points, draws.weights)
        self.factor = linalg.cholesky(covariance)
        white = linalg.whiten(draws.points, self.mean, self.factor)
        slope = (
            linalg.gradient_of(known.log_prior, draws.points).nan_to_num(0.0, 0.0, 0.0)
            @ self.factor
        )
        cross = (slope.T * draws.weights) @ white
        self.of_prior, self.prior_slope = -(cross + cross.T) / 2, draws.weights @ slope
        shares, vectors = torch.linalg.eigh(linalg.eye_like(cross) - self.of_prior)
        noise = EDGE * (draws.dim / draws.effective) ** 0.5
        self.fits = bool(shares[0] > 1 - (1 + 2 * noise) ** 2)  # the prior is not the narrower
        kept = shares > 1 - max(1 - noise, 0) ** 2
        self.shares, self.vectors = shares[kept], vectors[:, kept]
        self.slope = -self.prior_slope @ self.vectors
        self.directions = linalg.invert_lower(self.factor).T @ self.vectors

    def __call__(self, points: Tensor) -> Tensor:
        along = (points - self.mean) @ self.directions
        return self.known.log_prior(points) + along @ self.slope - along.square() @ self.shares / 2

    def envelope(self) -> BroadMixture:
        precision = self.of_prior + self.vectors * self.shares @ self.vectors.T
        values, vectors = torch.linalg.eigh(precision)
        covariance = vectors / values.clamp(min=LEAST_PRECISION) @ vectors.T
        mean = covariance @ (self.prior_slope + self.vectors @ self.slope)
        white = Gaussians(mean.new_ones(1), mean[None], covariance[None])
        return BroadMixture(white.affine(self.factor, self.mean), Warp())


def fit_low_rank(split: Split) -> Fits:
    known, train = split.known, split.train
    if known is None or not LEAST_GROUPS <= train.dim < train.effective / 2 or not is_scarce(split):
        return Fits()
    if (found := find_hierarchy(split)) and found.terms.count < 4 * train.dim and not found.misfit:
        return Fits()
    form = _LowRank(known, train)
    if not form.fits or 2 * (rank := len(form.shares)) > train.dim:
        return Fits()
    candidate = Tilted(
        name="low rank",
        description=f"{known.wording(train.points)} times a likelihood of {rank} direction(s)",
        form=form,
        envelope=form.envelope(),
        draws=train,
        refit=partial(_LowRank, known),
        terms=(rank + 1) * train.dim,
        misfit=0.0,
        simplicity=0.75,
    )
    return Fits([split.score(candidate.normalised(split.held))])
