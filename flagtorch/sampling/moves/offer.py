"""How a move offers itself to the tuner."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from flagtorch.sampling.neighbors import AnchorProposal
from flagtorch.sampling.state import State, Target
from flagtorch.transforms.noncentring import NonCentring

# Efficiency is half the mean squared jump, in variances, for each likelihood evaluation. An
# independent draw from the target has 1.
AMPLE_EFFICIENCY = 0.55  # one independent move then needs no other beside it

MOST_DENSE_COLUMNS = 40  # of a hierarchy; the chains are too few to fit more


class Role(Enum):
    INDEPENDENT = auto()  # tried in order until one is efficient enough; the best is kept
    STEP = auto()  # from the current point, with a `size` and `adapted`; the best is kept
    GRAPH = auto()  # along the anchor graph; the best is kept if it earns its place
    ANCHOR = auto()  # changes the anchor alone; goes untried with the steps
    FUNNEL = auto()  # goes untried into a sweep that has no other non-centred move
    DISCRETE = auto()  # goes untried into every sweep


@dataclass(frozen=True, kw_only=True)
class Context:
    """What a move may be built from."""

    state: State
    target: Target
    sample: State  # `state`, or more draws of the same chains
    first: int = 0  # steps leave the columns before this one alone
    gradients: bool = False  # whether they are worth a trial
    anchors: AnchorProposal = AnchorProposal()  # noqa: RUF009
    noncentring: NonCentring | None = None  # if the target is a hierarchy of many groups
    funnel: NonCentring | None = None  # the same for any hierarchy, under a kernel too

    @property
    def dense(self) -> bool:
        """Whether moves that fit a full covariance are worth their time."""
        return self.noncentring is None or self.target.density.continuous <= MOST_DENSE_COLUMNS


@dataclass(frozen=True, kw_only=True)
class Offer:
    role: Role
    build: Callable[[Context], Sequence[Any]]  # the moves; none where they do not apply
    # For an independent move, the efficiency above which no later one is tried.
    enough: Callable[[Target], float] = lambda target: math.inf
