"""What the moves that ignore the current state have in common."""

from abc import ABC, abstractmethod

from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.sampling.state import Proposal, State, Target, with_leading


class IndependentMove(ABC):
    """Proposes all continuous columns and the anchor from one fixed density q."""

    name: str
    cost = 1.0

    @abstractmethod
    def draw(self, count: int, target: Target, rng: Random) -> tuple[Tensor, Tensor]:
        """Continuous columns and anchors."""

    @abstractmethod
    def log_ratio(self, columns: Tensor, anchor: Tensor, target: Target) -> Tensor:
        """log prior(anchor, theta) - log q(anchor, columns)"""

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        columns, anchor = self.draw(len(state), target, rng)
        before = self.log_ratio(state.position[:, : columns.shape[1]], state.anchor, target)
        log_factor = self.log_ratio(columns, anchor, target) - before
        return Proposal(with_leading(state.position, columns), anchor, log_factor)

    def weighted(self, count: int, target: Target, rng: Random) -> tuple[State, Tensor]:
        """Draws with log importance weights, whose mean weight estimates the evidence."""
        columns, anchor = self.draw(count, target, rng)
        terms = target.density.evaluate(columns)
        log_weights = self.log_ratio(columns, anchor, target) + target.weigh(terms)
        return State(columns, anchor, terms), log_weights
