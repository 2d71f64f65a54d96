"""The constants of learning synthetic rows."""

from dataclasses import dataclass, replace

import torch

from flagtorch.numerics import devices
from flagtorch.sampling.settings import SamplingSettings


@dataclass(frozen=True, kw_only=True)
class LearningSettings:
    # Whether to try them, where no cheaper prior has failed outright.
    least_columns: int = 12  # with fewer, mixtures follow any shape that the draws can show
    least_bend: float = 0.15  # of the holder's own likelihood, by `stage.learning.bend`
    harmful_gap: float = 0.01  # of the best cheaper prior on predictions, beyond its noise
    # With local variables, a pilot is far out if under this share of the draws lie beyond its
    # median in some scale, and under so many effective ones.
    far_share: float = 0.05
    far_draws: int = 100
    most_terms: int = 20_000  # of all the pages; with more, each step costs too much

    # How many. They are doubled while they are too few for their weight and fail their check.
    rows_a_column: float = 1.5
    least_rows: int = 64
    first_rows: int = 256  # at most
    most_rows: int = 2048
    first_weight: float = 0.3
    crowded_weight: float = 0.7  # the mean weight from which more rows may help

    # The chains.
    chains: int = 32
    most_chains: int = 256  # on a GPU
    most_steps: int = 24  # of a trajectory while the rows change
    most_final_steps: int = 64  # afterwards, when the rows of both fits are joined
    most_trajectories: int | None = None  # of the new chains
    tuned_epochs: tuple[int, ...] = (0, 1, 3, 7, 15)  # before which their coordinates are fitted

    # Adam, on numbers that are in their columns' standard deviations.
    rate: float = 0.02
    betas: tuple[float, float] = (0.5, 0.99)  # more momentum would outrun the chains
    most_change: float = 1.0  # of the log density in one step, at that rate
    epoch_steps: int = 50
    most_epochs: int = 40
    better: float = 0.05  # a smaller fall in the held-out loss is a stall
    stalls: int = 2  # in a row, after which the rate is halved
    scoring_halvings: int = 2  # until Fisher scoring ends
    halvings: int = 4  # and until learning ends

    narrow_columns: int = 500
    wide_trajectories: int = 5000  # on a wider model, whose noise is small beside the rows' error

    def row_count(self, columns: int) -> int:
        return min(max(round(self.rows_a_column * columns), self.least_rows), self.first_rows)

    def may_double(self, rows: int, weight: float, cost: int) -> bool:
        affordable = 2 * rows <= self.most_rows and 2 * cost <= self.most_terms
        return affordable and weight > self.crowded_weight * rows

    def for_model(self, columns: int, integrated: bool) -> "LearningSettings":
        """Economise where every step is costly: on a wide model, or one with integrals."""
        if columns <= self.narrow_columns and not integrated:
            return self
        return replace(
            self,
            most_steps=16,
            most_final_steps=24,
            most_trajectories=None if integrated else self.wide_trajectories,
            tuned_epochs=(0, 2, 6),
            stalls=1,
        )

    def sampling(self, settings: SamplingSettings) -> SamplingSettings:
        """Return the settings of new chains, under a prior that was learned with these."""
        limited = replace(settings, most_trajectories=self.most_trajectories)
        return limited.for_learned_prior(self.most_final_steps)

    def chain_count(self, chunk: int, device: torch.device) -> int:
        return self.chains if devices.on_host(device) else min(chunk, self.most_chains)
