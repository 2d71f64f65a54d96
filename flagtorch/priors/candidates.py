"""Smooth densities fitted to the draws, ranked on blocks that they did not see."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.em import MixtureFitter
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.numerics.random import Random
from flagtorch.numerics.warp import Warp, grow_warp
from flagtorch.priors.draws import Draws

MOST_REGIONS = 64
TRAIN_DRAWS = 30_000
HELD_DRAWS = 20_000
FINAL_DRAWS = 100_000


@dataclass(frozen=True)
class Candidate:
    """Gaussian regions in the coordinates of a warp."""

    warp: Warp
    regions: Gaussians

    def log_prob(self, points: Tensor) -> Tensor:
        warped, log_slope = self.warp.with_log_slope(points)
        return (self.regions.log_prob(warped) + log_slope).nan_to_num(-1e30, neginf=-1e30)

    def sample(self, count: int, rng: Random) -> Tensor:
        return self.warp.inverse(self.regions.sample(count, rng))


def polish(candidates: list[Candidate], draws: Draws) -> list[Candidate]:
    """The same shapes, fitted to draws that include the held-out ones."""
    sample = draws.thinned(FINAL_DRAWS)
    fitters: dict[int, MixtureFitter] = {}
    polished: list[Candidate] = []
    for candidate in candidates:
        warp, regions = candidate.warp, candidate.regions
        if len(regions) == 1:
            warp = warp if polished else warp.refitted(sample)
            regions = Gaussians.single(warp.forward(sample.points), sample.weights)
        else:
            if id(warp) not in fitters:
                fitters[id(warp)] = MixtureFitter(sample.moved(warp.forward(sample.points)))
            regions = fitters[id(warp)].refine(regions, 4)
        polished.append(Candidate(warp, regions))
    return polished


class Contest:
    """Candidates from simple to flexible, each with its log density at the held-out draws."""

    def __init__(self, draws: Draws, regions: int | None = None, warp: bool = True) -> None:
        held = draws.block % 4 == 3
        share = float(draws.weights[held].sum())
        if draws.effective < 10 * (draws.dim + 2) or not 0.02 < share < 0.75:
            self.held = draws.thinned(HELD_DRAWS)
            self.candidates = [Candidate(Warp(), Gaussians.single(draws.points, draws.weights))]
            self.scores = [self.candidates[0].log_prob(self.held.points)]
            return
        sample = draws.thinned(4 * HELD_DRAWS)
        held = sample.block % 4 == 3
        train, self.held = sample.where(~held).thinned(TRAIN_DRAWS), sample.where(held)
        self.candidates, self.scores = [], []
        grown = grow_warp(train, self.held) if warp else Warp()
        self._climb(train, grown, regions)
        if grown:
            plain = Candidate(Warp(), Gaussians.single(train.points, train.weights))
            gain = self.held.weights @ (self.scores[0] - plain.log_prob(self.held.points))
            # A strong warp can tangle separate modes, so regions also get a turn without it.
            if gain > 0.05 and (len(self.candidates) > 2 or train.dim <= 4):
                self._climb(train, Warp(), regions)
        order = sorted(range(len(self.scores)), key=lambda i: len(self.candidates[i].regions))
        self.candidates = [self.candidates[i] for i in order]
        self.scores = [self.scores[i] for i in order]

    def _climb(self, train: Draws, warp: Warp, regions: int | None) -> None:
        """Double the regions until that stops paying, or up to the number asked for."""
        terms = linalg.feature_count(train.dim)
        most = min(MOST_REGIONS, int(train.effective / (2 * terms)), max(2, 3200 // terms))
        fitter = MixtureFitter(train.moved(warp.forward(train.points)))
        if regions is not None:
            *_, parts = fitter.ladder(2 * regions - 1)
            largest = parts.subset(parts.weights.argsort(descending=True)[:regions])
            self._enter(Candidate(warp, fitter.refine(largest, 10)))
            return
        best, stalls = -math.inf, 0
        for parts in fitter.ladder(most, iterations=30 if train.dim <= 10 else 16):
            score = self._enter(Candidate(warp, parts))
            stalls = 0 if score > best + 2e-3 else stalls + 1
            # One rung can miss what the next finds, as with a ring or a lattice of modes.
            if stalls >= (2 if train.dim <= 4 else 1):
                break
            best = max(best, score)

    def _enter(self, candidate: Candidate) -> float:
        self.candidates.append(candidate)
        self.scores.append(candidate.log_prob(self.held.points))
        return float(self.held.weights @ self.scores[-1])

    def rank(self, posterior: Tensor | None, rng: Random) -> tuple[Candidate, list[Candidate]]:
        """The simplest candidate within a standard error of the best, and its close rivals.

        Given `posterior` draws, half the score comes from the held-out draws near them.
        """
        scores = torch.stack(self.scores)
        weights = self.held.weights
        means, influence = _mean_and_influence(scores, weights)
        if posterior is not None and len(scores) > 1:
            window = _Window(posterior, self.held)
            near = weights * window(self.held.points)
            focused, extra = _mean_and_influence(scores, near / near.sum())
            focused = focused - self._log_masses(window, rng)
            means, influence = (means + focused) / 2, (influence + extra) / 2
        best = int(means.argmax())
        noise = (influence - influence[best]).square().sum(1)
        noise = (noise * linalg.effective_count(weights) / self.held.effective).sqrt()
        deficit = means[best] - means
        # A candidate that fails on a few draws has a large standard error; that is no excuse.
        noise = noise.clamp(max=2 * (self.held.dim / self.held.effective) ** 0.5)
        chosen = int((deficit <= noise).nonzero()[0, 0])
        close = [i for i in deficit.argsort().tolist() if deficit[i] <= 3 * noise[i] + 0.01]
        return self.candidates[chosen], [self.candidates[i] for i in close if i != chosen][:2]

    def _log_masses(self, window: "_Window", rng: Random) -> Tensor:
        """Each candidate's mass under the window, from one pool of draws that all share."""
        each = len(self.held) // len(self.candidates) + 500
        pool = torch.cat([candidate.sample(each, rng) for candidate in self.candidates])
        pool = pool[pool.isfinite().all(1)]
        shares = torch.stack([candidate.log_prob(pool) for candidate in self.candidates]).softmax(0)
        return (shares @ window(pool) / shares.sum(1)).clamp(min=1e-300).log()


def _mean_and_influence(scores: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    means = scores @ weights
    return means, (scores - means[:, None]) * weights


class _Window:
    """A Gaussian bump over the posterior, widened until it covers a tenth of the held draws."""

    def __init__(self, posterior: Tensor, held: Draws) -> None:
        self.bump = Gaussians.single(posterior)
        distances = self.bump.squared_distances(held.points)[:, 0]
        self.nearest, self.power = distances.min(), 1.0
        wanted = linalg.effective_count(held.weights) * min(0.5, max(0.1, 300 / held.effective))
        while self.power > 1e-30 and not (
            linalg.effective_count(held.weights * self._height(distances)) >= wanted
        ):
            self.power /= 2

    def _height(self, distances: Tensor) -> Tensor:
        return (-0.5 * self.power * (distances - self.nearest).clamp(min=0)).exp()

    def __call__(self, points: Tensor) -> Tensor:
        return self._height(self.bump.squared_distances(points)[:, 0])
