"""The state of a batch of chains, the density it follows, and the one acceptance step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from flagtorch.batching.capture import Captures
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
        """Return [n, 2]: the log prior of the variables not inherited, and the log likelihood."""

    def gradient(self, position: Tensor, temperature: Tensor | float) -> tuple[Tensor, Tensor]:
        """Return `evaluate`, and the gradient of its tempered sum."""

    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        """Append a draw of the other columns from their prior given `theta`."""


class Score(NamedTuple):
    """What `move` worked out for each chain, so that its next step need not do so again."""

    move: object
    values: Any  # a tensor with one row a chain, or a named tuple of such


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

    def thinned(self, count: int) -> "State":
        """Take between `count` and twice as many evenly spaced chains, or all if they are fewer."""
        return self.take(slice(None, None, max(1, len(self) // count)))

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
    temperature: Tensor | float = 1.0
    final: bool = True  # whether it is the posterior itself, and no step on the way there
    gibbs: Callable[[Tensor, Random], Tensor] | None = field(default=None, repr=False)
    # If given, convergence is judged by these functions of the position, and not by its columns.
    predictions: Callable[[Tensor], Tensor] | None = field(default=None, repr=False)
    captures: Captures = field(default_factory=Captures, repr=False)

    def at(self, temperature: float) -> "Target":
        """Return a step on the way. Its temperature is a tensor, so a move's work is the same."""
        return replace(self, temperature=self.prior.centres.new_tensor(temperature), final=False)

    def weigh(self, terms: Tensor) -> Tensor:
        """Return the model's part of the log target."""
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
    scores: tuple[Any, Any] | None = None  # to remember: of the state and of the proposal
    divergent: Tensor | None = None  # whether each Hamiltonian trajectory diverged


class Info(NamedTuple):
    """What happened to each chain in one step."""

    accepted: Tensor
    log_ratio: Tensor
    divergent: Tensor | None

    @property
    def acceptance(self) -> Tensor:
        """Return each chain's probability of accepting."""
        return self.log_ratio.clamp(max=0).exp().nan_to_num(0.0)


class Move(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def cost(self) -> float:
        """Likelihood evaluations a chain."""

    def propose(self, state: State, target: Target, rng: Random) -> Proposal: ...


def accepts(log_ratio: Tensor, rng: Random) -> Tensor:
    """Apply the Metropolis-Hastings rule. A NaN is a rejection."""
    return rng.uniform(len(log_ratio)).log() < log_ratio


def step(move: Move, state: State, target: Target, rng: Random) -> tuple[State, Info]:
    """Take one Metropolis-Hastings step of every chain. Nothing is read back from the device."""
    return decide(move, move.propose(state, target, rng), state, target, rng)


def decide(
    move: Move, proposal: Proposal, state: State, target: Target, rng: Random
) -> tuple[State, Info]:
    """Accept or reject each chain's proposal."""
    position, anchor, log_factor, terms, scores, divergent = proposal
    if terms is None:
        terms = target.density.evaluate(position)
    log_ratio = log_factor + target.weigh(terms) - target.weigh(state.terms)
    accepted = accepts(log_ratio, rng)
    moved = State(
        by_chain(accepted, position, state.position),
        by_chain(accepted, anchor, state.anchor),
        by_chain(accepted, terms, state.terms),
        scores and Score(move, by_chain(accepted, scores[1], scores[0])),
    )
    return moved, Info(accepted, log_ratio, divergent)


def by_chain(mask: Tensor, new: Any, old: Any) -> Any:
    """Take each chain's row from `new` where the mask is set, through any named tuple."""
    if isinstance(new, Tensor):
        return torch.where(mask.view(-1, *[1] * (new.ndim - 1)), new, old)
    return type(new)(*(by_chain(mask, *pair) for pair in zip(new, old, strict=True)))


def with_leading(position: Tensor, leading: Tensor) -> Tensor:
    """Return `position` with its first columns replaced."""
    if leading.shape[1] == position.shape[1]:
        return leading
    return torch.cat([leading, position[:, leading.shape[1] :]], 1)
