"""The base class of independence samplers, whose proposals ignore the current state."""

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
        """Return `count` draws from q, as continuous columns and anchors."""

    @abstractmethod
    def log_ratio(self, columns: Tensor, anchor: Tensor, target: Target) -> Tensor:
        """Return log prior(anchor, theta) - log q(anchor, columns)."""

    def scored(self, count: int, target: Target, rng: Random) -> tuple[Tensor, Tensor, Tensor]:
        """Return the columns and anchors of `draw`, and `log_ratio` at them."""
        columns, anchor = self.draw(count, target, rng)
        return columns, anchor, self.log_ratio(columns, anchor, target)

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        columns, anchor, after = self.scored(len(state), target, rng)
        if state.score is not None and state.score.move is self:
            before = state.score.values
        else:
            before = self.log_ratio(state.position[:, : columns.shape[1]], state.anchor, target)
        position = with_leading(state.position, columns)
        return Proposal(position, anchor, after - before, scores=(before, after))

    def weighted(self, count: int, target: Target, rng: Random) -> tuple[State, Tensor]:
        """Return draws and their log importance weights. The mean weight estimates the evidence."""
        columns, anchor, log_ratio = self.scored(count, target, rng)
        terms = target.density.evaluate(columns)
        return State(columns, anchor, terms), log_ratio + target.weigh(terms)
