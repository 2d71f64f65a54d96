"""The state of a batch of chains, the density it follows, and the one acceptance step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.sampling.mixture import KernelMixture


class Density(Protocol):
    """A model as the samplers see it: functions of a matrix with one row a chain.

    The columns are the inherited variables, then the model's other continuous variables, all
    unconstrained, then its discrete ones.
    """

    @property
    def labels(self) -> Sequence[str]:
        """The name of each column, for messages."""

    @property
    def continuous(self) -> int:
        """The number of continuous columns."""

    @property
    def discrete_bounds(self) -> Tensor:
        """[2, discrete columns]: the least and the greatest value of each."""

    @property
    def differentiable(self) -> bool: ...

    def evaluate(self, position: Tensor) -> Tensor:
        """[n, 2]: the log prior of the variables not inherited, and the log likelihood."""

    def gradient(self, position: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
        """`evaluate`, and the gradient of its tempered sum."""

    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        """Append a draw of the other columns from their prior given `theta`."""


class Score(NamedTuple):
    """What `move` worked out for each chain, so that its next step need not do so again."""

    move: object
    values: Tensor


@dataclass(frozen=True)
class State:
    position: Tensor  # [chains, columns]
    anchor: Tensor  # [chains]
    terms: Tensor  # [chains, 2], as `Density.evaluate` gives them
    score: Score | None = None

    def __len__(self) -> int:
        return len(self.position)

    @property
    def log_likelihood(self) -> Tensor:
        return self.terms[:, 1]

    def take(self, index: Tensor | slice) -> "State":
        return State(self.position[index], self.anchor[index], self.terms[index])

    @staticmethod
    def join(states: list["State"]) -> "State":
        return State(
            torch.cat([state.position for state in states]),
            torch.cat([state.anchor for state in states]),
            torch.cat([state.terms for state in states]),
        )


@dataclass(frozen=True)
class Target:
    """prior(anchor, theta) * p(other variables | theta) * likelihood ** temperature"""

    prior: KernelMixture
    density: Density
    temperature: float = 1.0
    gibbs: Callable[[Tensor, Random], Tensor] | None = field(default=None, repr=False)

    def at(self, temperature: float) -> "Target":
        return replace(self, temperature=temperature)

    def weigh(self, terms: Tensor) -> Tensor:
        """The model's part of the log target."""
        return terms[:, 0] + self.temperature * terms[:, 1]

    def theta(self, position: Tensor) -> Tensor:
        return position[:, : self.prior.dim]

    def log_prior_ratio(self, state: State, position: Tensor, anchor: Tensor) -> Tensor:
        after = self.prior.log_joint(anchor, self.theta(position))
        return after - self.prior.log_joint(state.anchor, self.theta(state.position))


class Proposal(NamedTuple):
    position: Tensor
    anchor: Tensor
    log_factor: Tensor  # the Hastings ratio and the kernel prior's ratio; the model's is left out
    terms: Tensor | None = None  # given when the move has them already
    scores: tuple[Tensor, Tensor] | None = None  # to remember: of the state and of the proposal


class Move(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def cost(self) -> float:
        """Likelihood evaluations a chain."""

    def propose(self, state: State, target: Target, rng: Random) -> Proposal: ...


def accepts(log_ratio: Tensor, rng: Random) -> Tensor:
    """The Metropolis-Hastings rule. A NaN is a rejection."""
    return rng.uniform(len(log_ratio)).log() < log_ratio


def step(move: Move, state: State, target: Target, rng: Random) -> tuple[State, Tensor]:
    """One Metropolis-Hastings step of every chain. Returns the state and who accepted."""
    position, anchor, log_factor, terms, scores = move.propose(state, target, rng)
    if terms is None:
        terms = target.density.evaluate(position)
    log_ratio = log_factor + target.weigh(terms) - target.weigh(state.terms)
    accepted = accepts(log_ratio, rng)
    rows = accepted[:, None]
    moved = State(
        torch.where(rows, position, state.position),
        torch.where(accepted, anchor, state.anchor),
        torch.where(rows, terms, state.terms),
        scores and Score(move, torch.where(accepted, scores[1], scores[0])),
    )
    return moved, accepted


def with_leading(position: Tensor, leading: Tensor) -> Tensor:
    """`position` with its first columns replaced."""
    if leading.shape[1] == position.shape[1]:
        return leading
    return torch.cat([leading, position[:, leading.shape[1] :]], 1)
