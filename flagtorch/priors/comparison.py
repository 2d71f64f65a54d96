"""Rank candidate priors by their log density at draws that they were not fitted to."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.numerics.random import Random
from flagtorch.priors.interface import Candidate, NonMixture, Scored
from flagtorch.variables.draws import Draws

# A candidate that fails on a few draws has a large standard error, and that is no excuse. So the
# error is capped at this many times that of a Gaussian's mean log density, sqrt(d / n).
MOST_STANDARD_ERROR = 2
# An alternative fits within so many standard errors of the best, plus so much mean log density.
ALTERNATIVE_ERRORS, ALTERNATIVE_MARGIN = 3, 0.01
MOST_DESCRIBED = 6
MOST_ALTERNATIVES = 2  # each costs a refit
WINDOW_DRAWS = 300  # effective held-out draws under the window, for a steady score
WINDOW_FRACTION = (0.1, 0.5)  # of them: never a few outliers, and never so many as to lose focus
FLAT_WINDOW = 1e-30  # a power at which the window is flat over any draws
EXTRA_MASS_DRAWS = 500  # a candidate, so that a small reservoir still gives a steady mass


class Ranking(NamedTuple):
    chosen: Candidate
    alternatives: list[Candidate]


@dataclass(frozen=True)
class HeldOutScores:
    """Candidates from simple to flexible, each with its log density at the `held` draws."""

    scored: list[Scored]
    held: Draws
    remarks: dict[str, str] = field(default_factory=dict)

    def mixtures(self) -> "HeldOutScores":
        return replace(
            self, scored=[s for s in self.scored if not isinstance(s.candidate, NonMixture)]
        )

    def describe(self) -> str:
        """List the candidates from the best down, each mixture with its score less the best one's.

        The others' scores would give away the model's prior, which may come from a holder's rows.
        """
        ranked = sorted(self.scored, key=lambda entry: -entry.mean)
        best = max(entry.mean for entry in self.mixtures().scored)
        return "; ".join(
            s.candidate.label + f": {s.mean - best:.3f}" * (not isinstance(s.candidate, NonMixture))
            for s in ranked[:MOST_DESCRIBED]
        )

    def rank(self, posterior: Tensor | None, rng: Random, times: float = 1.0) -> Ranking:
        """Choose the simplest candidate within a standard error of the best, and its close rivals.

        Given `posterior` draws, half the score comes from the held-out draws near them. `times`
        multiplies that standard error.
        """
        candidates = [entry.candidate for entry in self.scored]
        scores = torch.stack([entry.log_probs for entry in self.scored])
        weights = self.held.weights
        means, influence = _mean_and_influence(scores, weights)
        if posterior is not None and len(scores) > 1:
            window = _Window(posterior, self.held)
            near = weights * window(self.held.points)
            focused, extra = _mean_and_influence(scores, near / near.sum())
            focused = focused - _log_masses(candidates, window, len(self.held), rng)
            means, influence = (means + focused) / 2, (influence + extra) / 2
        best = int(means.argmax())
        noise = (influence - influence[best]).square().sum(1)
        noise = (noise * linalg.effective_count(weights) / self.held.effective).sqrt()
        noise = noise.clamp(max=MOST_STANDARD_ERROR * (self.held.dim / self.held.effective) ** 0.5)
        deficit = means[best] - means
        leeway = noise.new_tensor([candidate.leeway for candidate in candidates])
        chosen = int((deficit <= times * leeway * noise).nonzero()[0, 0])
        close = (deficit <= ALTERNATIVE_ERRORS * noise + ALTERNATIVE_MARGIN).tolist()
        others = [candidates[i] for i in deficit.argsort().tolist() if close[i] and i != chosen]
        return Ranking(candidates[chosen], others[:MOST_ALTERNATIVES])


def _mean_and_influence(scores: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    means = scores @ weights
    return means, (scores - means[:, None]) * weights


class _Window:
    """A Gaussian bump over the posterior, flattened until it covers enough held-out draws."""

    def __init__(self, posterior: Tensor, held: Draws) -> None:
        self.bump = Gaussians.single(posterior)
        distances = self.bump.squared_distances(held.points)[:, 0]
        self.nearest, self.power = distances.min(), 1.0
        least, most = WINDOW_FRACTION
        fraction = min(most, max(least, WINDOW_DRAWS / held.effective))
        wanted = linalg.effective_count(held.weights) * fraction
        while self.power > FLAT_WINDOW and not (
            linalg.effective_count(held.weights * self._height(distances)) >= wanted
        ):
            self.power /= 2

    def _height(self, distances: Tensor) -> Tensor:
        return (-0.5 * self.power * (distances - self.nearest).clamp(min=0)).exp()

    def __call__(self, points: Tensor) -> Tensor:
        return self._height(self.bump.squared_distances(points)[:, 0])


def _log_masses(candidates: list[Candidate], window: _Window, count: int, rng: Random) -> Tensor:
    """Estimate each candidate's mass under the window, from one pool of about `count` draws."""
    each = count // len(candidates) + EXTRA_MASS_DRAWS
    pool = torch.cat([candidate.sample(each, rng) for candidate in candidates])
    pool = pool[pool.isfinite().all(1)]
    weights = torch.stack([candidate.log_prob(pool) for candidate in candidates]).softmax(0)
    return (weights @ window(pool) / weights.sum(1)).clamp(min=linalg.TINY).log()
