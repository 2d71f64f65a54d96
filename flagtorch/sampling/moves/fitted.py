"""Independent proposals from a mixture fitted to the chains. They cross between modes."""

from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.em import MixtureFitter
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.numerics.random import Random
from flagtorch.sampling.moves.independent import IndependentMove
from flagtorch.sampling.state import Target


class FittedMove(IndependentMove):
    """For a tractable prior: the anchor is drawn exactly, so it drops out of the ratio."""

    name = "fitted"

    def __init__(self, parts: Gaussians) -> None:
        self.parts = parts
        # Wider copies give the proposal heavier tails than the chains have shown so far.
        reach = parts.means.shape[1] ** -0.5
        self.stretches = parts.weights.new_tensor([1.0, 1 + reach, 1 + 4 * reach])
        self.shares = parts.weights.new_tensor([0.8, 0.16, 0.04])

    @classmethod
    def fit(cls, points: Tensor, most: int) -> "FittedMove":
        """Add components for as long as they predict the last quarter of the rows better."""
        cut = 3 * len(points) // 4
        ones = points.new_ones(len(points))
        most = min(most, len(points) // (2 * linalg.feature_count(points.shape[1])))
        best, best_score = None, -float("inf")
        for parts in MixtureFitter(points[:cut], ones[:cut], cut / 2).ladder(most, iterations=12):
            score = float(cls(parts).log_prob(points[cut:]).mean())
            if best is not None and not score > best_score + 0.01:
                break
            best, best_score = parts, score
        assert best is not None
        return cls(MixtureFitter(points, ones, len(points) / 2).refine(best, 2))

    def log_prob(self, columns: Tensor) -> Tensor:
        distances = self.parts.squared_distances(columns)[:, None, :]
        offsets = self.shares.log() - columns.shape[1] * self.stretches.log()
        terms = self.parts.log_heights + offsets[:, None]
        terms = terms - distances * (0.5 / self.stretches.square())[:, None]
        return terms.flatten(1).logsumexp(1)

    def draw(self, count: int, target: Target, rng: Random) -> tuple[Tensor, Tensor]:
        stretch = self.stretches[rng.choice(self.shares, count)]
        columns = self.parts.sample(count, rng, stretch[:, None])
        return columns, target.prior.components.assign(target.theta(columns), rng)

    def log_ratio(self, columns: Tensor, anchor: Tensor, target: Target) -> Tensor:
        return target.prior.log_prob(target.theta(columns)) - self.log_prob(columns)
