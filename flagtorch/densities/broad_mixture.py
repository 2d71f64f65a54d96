"""A warped Gaussian mixture fitted to points, with wider copies of each part for heavy tails."""

import math

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.em import MixtureFitter
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.numerics.random import Random, locate
from flagtorch.numerics.sample import Sample
from flagtorch.transforms.warp import Warp, grow_warp

LEAST_GAIN = 0.01  # in mean log density; less would not show in an acceptance rate
# A copy is wider by so many times 1 / sqrt(d), the relative thickness of a Gaussian's typical set.
STRETCHES = (0, 1, 4)
STRETCH_WEIGHTS = (0.88, 0.09, 0.03)


class BroadMixture:
    def __init__(self, parts: Gaussians, warp: Warp) -> None:
        self.parts, self.warp = parts, warp
        reach = parts.means.shape[1] ** -0.5
        self.stretches = parts.weights.new_tensor([1.0 + times * reach for times in STRETCHES])
        self.weights = parts.weights.new_tensor(STRETCH_WEIGHTS)

    @classmethod
    def fit(cls, points: Tensor, most: int) -> "BroadMixture":
        """Add components for as long as they predict the last quarter of the rows better."""
        cut = 3 * len(points) // 4
        train, held = (Sample.even(part, len(part) / 2) for part in (points[:cut], points[cut:]))
        most = min(most, len(points) // (2 * linalg.feature_count(points.shape[1])))
        grown = grow_warp(train, held)
        found: list[tuple[float, BroadMixture]] = []
        for warp in [Warp(), grown] if grown else [grown]:
            best = -math.inf
            fitter = MixtureFitter(train.moved(warp(train.points)))
            for parts in fitter.doublings(most, iterations=12):
                mixture = cls(parts, warp)
                score = float(mixture.log_prob(held.points).mean().nan_to_num(-math.inf))
                if found and not score > best + LEAST_GAIN:
                    break
                found.append((best := score, mixture))
        mixture = max(found, key=lambda entry: entry[0])[1]
        whole = Sample.even(mixture.warp(points), len(points) / 2)
        return cls(MixtureFitter(whole).refine(mixture.parts, 2), mixture.warp)

    def log_prob(self, points: Tensor) -> Tensor:
        warped, log_det = self.warp.forward(points)
        distances = self.parts.squared_distances(warped).T
        offsets = self.weights.log() - points.shape[1] * self.stretches.log()
        terms = (self.parts.log_heights + offsets[:, None])[:, :, None]
        terms = terms - distances * (0.5 / self.stretches.square())[:, None, None]
        return linalg.log_sum_exp(terms.flatten(0, 1), 0) + log_det

    def sample(self, count: int, rng: Random) -> Tensor:
        uniform, noise = rng.spread(count, self.parts.means.shape[1])
        index = locate(torch.outer(self.weights, self.parts.weights).flatten().cumsum(0), uniform)
        noise *= self.stretches[index // len(self.parts), None]
        return self.warp.inv(self.parts.place(index % len(self.parts), noise))
