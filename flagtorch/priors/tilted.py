"""Make a prior of a fitted log density: bound it away from the draws, and normalise it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.nce import NCE
from flagtorch.numerics.random import Random
from flagtorch.numerics.weights import Weights
from flagtorch.priors.interface import LEAST_LOG_PROB, NonMixture
from flagtorch.variables.draws import Draws

LogDensity = Callable[[Tensor], Tensor]

LEAST_NOISE_DRAWS, MOST_NOISE_DRAWS = 4096, 16_384  # more in few dimensions, where they are cheap
NOISE_ELEMENTS = 2**20
LEAST_MARGIN, MOST_MARGIN = 1.0, 8.0  # of the cap; an exact fit is trusted far beyond the draws
MOST_DRAWS = 8000  # that a fit or a test uses
LEAST_WEIGHTS = 50  # the effective size from which importance sampling alone gives the normaliser
# The subsets that are refitted, counting the whole sample. A fit of many terms needs fewer.
MANY_TERMS, SUBSETS, FEWER_SUBSETS = 100, 4, 3


class Envelope(Protocol):
    """A plain density that is close to the draws, and no thinner in the tails than it need be."""

    def log_prob(self, points: Tensor) -> Tensor: ...

    def sample(self, count: int, rng: Random) -> Tensor: ...


def noise_of(envelope: Envelope, like: Tensor) -> Tensor:
    """Sample the envelope with a fixed seed, so that fits differ by their data alone."""
    count = min(max(NOISE_ELEMENTS // like.shape[1], LEAST_NOISE_DRAWS), MOST_NOISE_DRAWS)
    noise = envelope.sample(count, Random(0, like.device))
    return noise[noise.isfinite().all(1)]


@dataclass(frozen=True, kw_only=True, eq=False)
class Tilted(NonMixture):
    """A fitted density, bounded by an envelope: min(exp(form), cap * envelope) / Z.

    The cap is a margin above the greatest ratio of the two at the share `cleared` of the draws. So
    the bound takes effect only away from them, where the form extrapolates badly.
    """

    name: str
    description: str
    form: LogDensity
    envelope: Envelope
    draws: Draws
    refit: Callable[[Draws], LogDensity]
    terms: int
    misfit: float
    margin: float = 2.0
    cleared: float = 1.0
    leeway: float = 1.0
    simplicity: float = 0.5
    exact: bool = False
    log_cap: float = math.inf
    log_normaliser: float = 0.0

    @property
    def complexity(self) -> float:
        return self.simplicity

    def _bounded(self, points: Tensor) -> Tensor:
        value = self.form(points).nan_to_num(LEAST_LOG_PROB, -LEAST_LOG_PROB, LEAST_LOG_PROB)
        with torch.no_grad():
            bound = self.envelope.log_prob(points.detach()) + self.log_cap
        # The bound has no gradient, which slows a chain there but does not change its target.
        return torch.minimum(value, bound.nan_to_num(LEAST_LOG_PROB, neginf=LEAST_LOG_PROB))

    def log_prob(self, points: Tensor) -> Tensor:
        return linalg.map_rows(self._bounded, points) - self.log_normaliser

    def weighted_sample(self, count: int, rng: Random) -> tuple[Tensor, Tensor]:
        points = self.envelope.sample(count, rng)
        points = points[points.isfinite().all(1)]
        return points, self._log_ratio(points).nan_to_num(LEAST_LOG_PROB).clamp(max=self.log_cap)

    def _log_ratio(self, points: Tensor) -> Tensor:
        return linalg.map_rows(lambda part: self.form(part) - self.envelope.log_prob(part), points)

    def normalised(self, judges: Draws) -> "Tilted":
        """Set the cap and estimate the normaliser. `judges` should be held-out draws.

        Importance sampling from the envelope underestimates it where the envelope is poor, and
        bridge sampling misses mass where there are no draws. So if the importance weights have a
        small effective size, the larger of the two estimates is taken.
        """
        judges = judges.thinned(MOST_DRAWS)
        real = self._log_ratio(judges.points)
        fitted = self._log_ratio(self.draws.resampled(MOST_DRAWS).points)
        ratios = torch.cat([real[judges.weights > 0.1 / len(judges)], fitted])
        log_cap = float(ratios.quantile(self.cleared, interpolation="higher")) + self.margin
        noise = self._log_ratio(noise_of(self.envelope, judges.points))
        noise = noise.nan_to_num(LEAST_LOG_PROB, neginf=LEAST_LOG_PROB).clamp(max=log_cap)
        total = (weights := Weights(noise)).log_mean
        if weights.effective_size < LEAST_WEIGHTS:
            fit = NCE.of(judges.weights, len(noise)).fit(torch.cat([real, noise]))
            total = max(total, -float(fit.coefficients[0]))
        return replace(self, log_cap=log_cap, log_normaliser=total)

    def refitted(self, draws: Draws, chosen: bool) -> "Tilted":
        return replace(self, form=self.refit(draws), draws=draws).normalised(draws)

    def subset_log_probs(self, draws: Draws, masks: Tensor, theta: Tensor) -> list[Tensor]:
        forms = (
            self.form if mask.sum() == len(self.draws) else self.refit(draws.where(mask))
            for mask in masks[: FEWER_SUBSETS if self.terms > MANY_TERMS else SUBSETS]
        )
        return [linalg.map_rows(form, theta) for form in forms]
