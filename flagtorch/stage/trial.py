"""Compare a fitted prior with the reservoir's own draws, before it is used."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.models.problem import Problem, nan_error
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.numerics.weights import Weights
from flagtorch.priors.fitting import FOLDS
from flagtorch.priors.interface import ModelPrior, Prior
from flagtorch.priors.pins import least_varying_quadratic
from flagtorch.priors.walls import Walls
from flagtorch.variables.draws import Draws
from flagtorch.verdict.fidelity import Fidelity, distances, fidelity
from flagtorch.verdict.misuse import notice_same_data

FIRST_LOOK, CLOSE_LOOK = 512, 3072  # draws that are compared, of the reservoir and of the prior
TOLERATED_NANS = 0.01  # among the first, since the very outermost may overflow
# A wide prior on the other variables may overflow anywhere, so only a total failure counts.
TOLERATED_NANS_WITH_OTHERS = 0.999
# For the quadratic that varies least: effective draws for each of its terms, and draws in all.
LEAST_A_FEATURE, ENOUGH_A_FEATURE = 1.5, 12
LEAST_QUADRATIC_DRAWS, MOST_QUADRATIC_DRAWS = 1000, 30_000
CHEAP_DIMENSIONS = 64  # up to here, a prior that needs chains to be sampled gets a close look too


class Trial(NamedTuple):
    fidelity: Fidelity
    likelihood_gap: float
    kept: float  # the fraction of the real draws that reweighting would keep
    inside: float  # the fraction of the prior that lies within the walls
    points: Tensor  # the prior's draws that were compared


def quadratic_test_function(draws: Draws) -> tuple[Callable[[Tensor], Tensor], Draws] | None:
    """Fit the quadratic that varies least over the draws. Return the held-out draws too."""
    features = linalg.feature_count(draws.dim)
    count = min(max(ENOUGH_A_FEATURE * features, LEAST_QUADRATIC_DRAWS), MOST_QUADRATIC_DRAWS)
    sample = draws.thinned(max(int(2 * count), FOLDS * CLOSE_LOOK))
    held = sample.block % FOLDS == FOLDS - 1
    if draws.dim < 2 or held.all() or not held.any():
        return None
    train = sample.where(~held).thinned(int(count))
    if train.effective < LEAST_A_FEATURE * features:
        return None
    return least_varying_quadratic(train), sample.where(held)


class TwoSampleCheck:
    """Compares test functions, such as the new log likelihood, at real draws and a prior's."""

    def __init__(self, problem: Problem, draws: Draws, known: ModelPrior, rng: Random) -> None:
        """The reservoir's own draws are plausible, so the likelihood must be defined at them."""
        self.problem, self.draws, self.known = problem, draws, known
        self.position = problem.complete(draws.even_points(FIRST_LOOK), rng)
        before = problem.count.nans.clone()
        self.log_likelihood = problem.evaluate(self.position)[:, 1]
        alone = problem.width == draws.dim
        tolerated = TOLERATED_NANS if alone else TOLERATED_NANS_WITH_OTHERS
        nans = 0 if problem.model.counts_calls else int(problem.count.nans - before)
        if nans > tolerated * len(self.position):
            raise nan_error(nans, len(self.position))
        if alone:
            problem.model.speed_up(problem.model_columns(self.position), 0)
        self.real: dict[int, Tensor] = {}

    @cached_property
    def _quadratic(self) -> tuple[Callable[[Tensor], Tensor], Draws] | None:
        return quadratic_test_function(self.draws)

    def _values(self, position: Tensor, log_likelihood: Tensor | None = None) -> Tensor:
        problem = self.problem
        if log_likelihood is None:
            log_likelihood = problem.evaluate(position)[:, 1]
        columns = [
            log_likelihood[:, None],
            self.known.log_prior(position[:, : self.draws.dim])[:, None],
        ]
        return torch.cat([*columns, problem.model.pointwise(problem.model_columns(position))], 1)

    def _real(self, count: int, rng: Random) -> Tensor:
        if count not in self.real:
            self.real[count] = (
                self._values(self.position, self.log_likelihood)
                if count == FIRST_LOOK
                else self._values(self.problem.complete(self.draws.even_points(count), rng))
            )
        return self.real[count]

    def _look(self, prior: Prior, walls: Walls | None, count: int) -> Trial:
        rng = Random(0, self.position.device)
        points = prior.sample(count, rng)
        inside = points.isfinite().all(1) & (walls.allow(points) if walls else True)
        points = points[inside] if inside.any() else points
        real, fitted = self._real(count, rng), self._values(self.problem.complete(points, rng))
        found = [fidelity(real, fitted, self.draws.effective)]
        if self._quadratic is not None:
            pin, held = self._quadratic
            found.append(fidelity(pin(held.even_points(count)), pin(points), held.effective))
        return Trial(
            fidelity=max(found, key=lambda each: each.gap / each.limit),
            likelihood_gap=float(distances(real[:, :1], fitted[:, :1])),
            kept=Weights(real[:, 0]).relative_size,
            inside=max(float(inside.double().mean()), 1 / count),
            points=points,
        )

    def notice_same_data(self, prior: Prior) -> None:
        """Warn if the draws seem to count these data already. That needs no other variables."""
        if self.problem.width == self.draws.dim and self.problem.power == 1:
            fit, own = self._real(FIRST_LOOK, Random(0, self.position.device)).T[:2]
            fit = fit - self.problem.tilt(self.position) if self.problem.tilt else fit
            left = fit + own - prior.smooth.log_prob(self.position)
            notice_same_data(fit, left, self.draws.dim, self.draws.effective)

    def tried(self, prior: Prior, walls: Walls | None) -> Trial:
        """Run the check, with more draws if the prior is flexible or a first look is unsure."""
        few, many = FIRST_LOOK, CLOSE_LOOK
        alone, can = prior.non_mixture, self.draws.effective > few
        if alone:
            can = can and not alone.exact and self.draws.dim <= CHEAP_DIMENSIONS
        if can and not alone and len(prior.smooth.regions) > 2:
            return self._look(prior, walls, many)
        first = self._look(prior, walls, few)
        unsure = first.fidelity.suspect and first.fidelity.gap < 2 * first.fidelity.limit
        return self._look(prior, walls, many) if can and (unsure or alone) else first
