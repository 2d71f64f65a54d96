"""Fit one set of rows to half of the draws by maximum likelihood, and test it on the other half.

The gradient is that of the rows' log likelihood, averaged over real draws, less its average over
chains that follow the fit.
"""

import math

import torch
from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.synthetic import newton
from flagtorch.synthetic.chains import PersistentChains
from flagtorch.synthetic.comparison import deviation, gap
from flagtorch.synthetic.density import RowsDensity
from flagtorch.synthetic.settings import LearningSettings
from flagtorch.variables.draws import Draws

REAL_A_CHAIN = 2  # draws in a batch
TUNING_DRAWS, COMPARED_DRAWS, WATCHED_DRAWS = 512, 1600, 32
WORST_COUNTS = 1 / 3  # in the held-out loss, beside the typical shift


class Learner:
    def __init__(
        self,
        density: RowsDensity,
        train: Draws,
        held: Draws,
        settings: LearningSettings,
        rng: Random,
    ) -> None:
        self.density, self.train, self.held, self.rng = density, train, held, rng
        count = settings.chain_count(density.chunk, rng.device)
        self.chains = PersistentChains(density, self._some(count), settings.most_steps, rng)
        self.seen: list[Tensor] = []  # the chains' places in this epoch
        self.total = torch.zeros_like(density.numbers)  # of the numbers in this epoch
        self.means = [density.numbers.clone()]  # of the last epochs
        self.watched = self._some(WATCHED_DRAWS)

    def _some(self, count: int) -> Tensor:
        return self.train.points[self.rng.resample(self.train.weights, count)]

    def tune(self) -> None:
        self.chains.tune(self._some(TUNING_DRAWS))

    def gradient(self) -> Tensor:
        """Move the chains, and return the gradient of minus the draws' mean log density."""
        self.seen.append(own := self.chains.step())
        return -self.density.pull(self._some(REAL_A_CHAIN * len(own)), own).nan_to_num(
            0.0, 0.0, 0.0
        )

    def step_to(self, numbers: Tensor, limit: float) -> None:
        """Go towards `numbers`, as far as changes the log density by a deviation of `limit`.

        The chains can follow only a slow change, whatever the scale of the rows' weights.
        """
        density, step = self.density, numbers - self.density.numbers
        change = density.log_likelihood(self.watched, numbers) - density.log_likelihood(
            self.watched
        )
        share = (limit / deviation(change)).clamp(max=1).nan_to_num(0.0)
        density.numbers.add_(share * step)
        self.total += density.numbers

    def end_epoch(self, scoring: bool) -> float:
        """Return the held-out loss. With `scoring`, take a Fisher step from the epoch's mean."""
        density, seen, self.seen = self.density, torch.stack(self.seen, 1), []
        self.means = [self.means[-1], self.total / seen.shape[1]]
        self.total, self.watched = torch.zeros_like(self.total), self._some(WATCHED_DRAWS)
        seen = seen[:, :: math.ceil(seen.shape[0] * seen.shape[1] / COMPARED_DRAWS)]
        real, own = self.held.even_points(COMPARED_DRAWS), seen.flatten(0, 1)
        effective = min(self.held.effective, len(real)) / 2  # the other half has its noise too
        terms = density.terms(real), density.terms(own).unflatten(0, seen.shape[:2])
        of_rows, of_columns = gap(terms[0], effective, terms[1]), gap(real, effective, seen)
        if scoring:
            density.numbers.copy_(self.means[-1])
            density.numbers += newton.likelihood_step(density, self._some(COMPARED_DRAWS), own)
        return math.hypot(of_rows.typical, WORST_COUNTS * max(of_rows.worst, of_columns.worst))

    def settle(self) -> None:
        """Take the mean of the last two epochs' numbers, which is far less noisy than the last."""
        self.density.numbers.copy_(torch.stack(self.means).mean(0))
