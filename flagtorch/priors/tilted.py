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

NOISE_DRAWS = (4096, 16_384)  # in many dimensions, and in few, where they are cheap
NOISE_ELEMENTS = 2**20
MOST_DRAWS = 8000  # that a fit or a test uses
LEAST_WEIGHTS = 50  # effective ones, with which their mean gives the normaliser
MANY_TERMS, SUBSETS = 100, (4, 3)  # the whole among them; more fitted numbers need fewer refits


class Envelope(Protocol):
    """A plain density that is close to the draws, and no thinner in the tails than it need be."""

    def log_prob(self, points: Tensor) -> Tensor: ...

    def sample(self, count: int, rng: Random) -> Tensor: ...


def noise_of(envelope: Envelope, like: Tensor) -> Tensor:
    """The same draws at every call, so that fits differ by their data alone."""
    count = min(max(NOISE_ELEMENTS // like.shape[1], NOISE_DRAWS[0]), NOISE_DRAWS[1])
    noise = envelope.sample(count, Random(0, like.device))
    return noise[noise.isfinite().all(1)]


@dataclass(frozen=True, kw_only=True, eq=False)
class Tilted(NonMixture):
    """min(form, envelope * cap) / Z.

    The cap is a margin above the greatest ratio at any draw. So the form rules where there are
    draws, and where it runs wild the envelope takes over.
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
        # A chain at the bound gets no force, which slows it and leaves its target as it is.
        return torch.minimum(value, bound.nan_to_num(LEAST_LOG_PROB, neginf=LEAST_LOG_PROB))

    def log_prob(self, points: Tensor) -> Tensor:
        return linalg.map_rows(self._bounded, points) - self.log_normaliser

    def _log_ratio(self, points: Tensor) -> Tensor:
        return linalg.map_rows(lambda part: self.form(part) - self.envelope.log_prob(part), points)

    def normalised(self, judges: Draws) -> "Tilted":
        """`judges` should be draws that the form was not fitted to.

        Bridge sampling cannot see mass that lies where there are no draws, and importance sampling
        falls short where the envelope is poor. So the larger of the two is taken.
        """
        judges = judges.thinned(MOST_DRAWS)
        real = self._log_ratio(judges.points)
        fitted = self._log_ratio(self.draws.resampled(MOST_DRAWS).points)
        log_cap = (
            float(torch.cat([real[judges.weights > 0.1 / len(judges)], fitted]).max()) + self.margin
        )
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
            for mask in masks[: SUBSETS[self.terms > MANY_TERMS]]
        )
        return [linalg.map_rows(form, theta) for form in forms]
