"""Independent proposals from a mixture fitted to the chains. They cross between modes."""

import math

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.em import MixtureFitter
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.numerics.random import Random, locate
from flagtorch.numerics.sample import Sample
from flagtorch.numerics.warp import Warp, grow_warp
from flagtorch.sampling.moves.independent import IndependentMove
from flagtorch.sampling.moves.offer import AMPLE_EFFICIENCY, Context, Offer, Role
from flagtorch.sampling.state import Target

MOST_COMPONENTS, MOST_WHILE_TEMPERING = 32, 8  # a fit made while tempering serves one step only
LEAST_GAIN = 0.01  # in mean log density; less would not show in the acceptance rate
# Wider copies give the proposal heavier tails than the chains have shown so far. Each copy is
# stretched by so many times 1 / sqrt(d), which is the relative thickness of a Gaussian's shell.
STRETCHES = (0, 1, 4)
STRETCH_WEIGHTS = (0.88, 0.09, 0.03)


class FittedMove(IndependentMove):
    """For a tractable prior: the anchor is drawn exactly, so it drops out of the ratio."""

    name = "fitted"

    def __init__(self, parts: Gaussians, warp: Warp) -> None:
        self.parts, self.warp = parts, warp
        reach = parts.means.shape[1] ** -0.5
        self.stretches = parts.weights.new_tensor([1.0 + times * reach for times in STRETCHES])
        self.weights = parts.weights.new_tensor(STRETCH_WEIGHTS)

    @classmethod
    def fit(cls, points: Tensor, most: int) -> "FittedMove":
        """Add components for as long as they predict the last quarter of the rows better."""
        cut = 3 * len(points) // 4
        train, held = (Sample.even(part, len(part) / 2) for part in (points[:cut], points[cut:]))
        most = min(most, len(points) // (2 * linalg.feature_count(points.shape[1])))
        grown = grow_warp(train, held)
        found: list[tuple[float, FittedMove]] = []
        for warp in [Warp(), grown] if grown else [grown]:
            best = -math.inf
            fitter = MixtureFitter(train.moved(warp.forward(train.points)))
            for parts in fitter.doublings(most, iterations=12):
                move = cls(parts, warp)
                score = float(move.log_prob(held.points).mean().nan_to_num(-math.inf))
                if found and not score > best + LEAST_GAIN:
                    break
                found.append((best := score, move))
        move = max(found, key=lambda entry: entry[0])[1]
        whole = Sample.even(move.warp.forward(points), len(points) / 2)
        return cls(MixtureFitter(whole).refine(move.parts, 2), move.warp)

    def log_prob(self, columns: Tensor) -> Tensor:
        warped, log_slope = self.warp.with_log_slope(columns)
        distances = self.parts.squared_distances(warped).T
        offsets = self.weights.log() - columns.shape[1] * self.stretches.log()
        terms = (self.parts.log_heights + offsets[:, None])[:, :, None]
        terms = terms - distances * (0.5 / self.stretches.square())[:, None, None]
        return linalg.log_sum_exp(terms.flatten(0, 1), 0) + log_slope

    def draw(self, count: int, target: Target, rng: Random) -> tuple[Tensor, Tensor]:
        uniform, noise = rng.spread(count, self.parts.means.shape[1])
        index = locate(torch.outer(self.weights, self.parts.weights).flatten().cumsum(0), uniform)
        noise *= self.stretches[index // len(self.parts), None]
        columns = self.warp.inverse(self.parts.place(index % len(self.parts), noise))
        return columns, target.prior.components.assign(target.theta(columns), rng)

    def log_ratio(self, columns: Tensor, anchor: Tensor, target: Target) -> Tensor:
        return target.prior.log_prob(target.theta(columns)) - self.log_prob(columns)


def _build(context: Context) -> list[FittedMove]:
    target = context.target
    if not target.prior.tractable:
        return []
    most = MOST_COMPONENTS if target.temperature == 1 else MOST_WHILE_TEMPERING
    return [FittedMove.fit(context.sample.position[:, : target.density.continuous], most)]


FITTED = Offer(role=Role.INDEPENDENT, build=_build, enough=lambda target: AMPLE_EFFICIENCY)
