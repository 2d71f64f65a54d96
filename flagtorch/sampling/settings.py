"""The constants that choose among the samplers' algorithms. Numerical guards stay where used."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from flagtorch.numerics import linalg
from flagtorch.sampling.moves import (
    carry,
    discrete,
    fitted,
    funnel,
    graph,
    guided,
    hamiltonian,
    swap,
    walk,
)
from flagtorch.sampling.moves.offer import Offer
from flagtorch.sampling.quadratic import CHAINS_PER_TERM

# Within a role, moves are tried in this order.
MOVES = (
    graph.REFRESH,
    guided.GUIDED,
    fitted.FITTED,
    guided.GUIDED_FIRST_STAGE,
    walk.WALK,
    hamiltonian.HAMILTONIAN,
    graph.GRAPH,
    carry.CARRY,
    swap.SWAP,
    funnel.FUNNEL,
    discrete.DISCRETE,
    discrete.GIBBS,
)


class Window(NamedTuple):
    trajectories: int
    most_steps: int


@dataclass(frozen=True, kw_only=True)
class SamplingSettings:
    # Tempering.
    most_tempering_work: float = 2500.0  # by `tempering.work`; the windows then cost about half
    least_particles: int = 1024  # enough to find the modes
    most_particles: int = 4096  # few beside the run itself
    quadratic_particles: int = 2048  # at most for a quadratic fit, which serves 35 dimensions
    particles_a_dimension: int = 16  # for a covariance
    distinct_starts: int = 2048  # further chains start from copies, which the warm-up parts

    # The warm-up in windows, where tempering would cost more than that.
    window_chains: int = 32
    most_window_chains: int = 128  # on a GPU, whose chunk has room for so many
    most_copies: int = 8  # a long run is cut into copies of each chain; more where a GPU has room
    windows: tuple[Window, ...] = tuple(
        map(Window, (10, 10, 12, 16, 20, 24, 32), (4, 8, 16, 32, 64, 128, 256))
    )
    first_settled: int = 3  # the window from which the chains are compared
    most_repeats: int = 6  # of the last window, while the chains drift
    most_searched_columns: int = 4000  # for a hierarchy's pattern, whose memory is their square
    least_proposal_size: float = 0.3  # a relative effective size, for a proposal to be of any use
    # In leapfrog steps. One costs about as much, but in many dimensions chains stick at rare heavy
    # weights, which the effective size of some thousand proposals does not show.
    proposal_cost: float = 3.0
    least_length: int = 100  # draws of a long chain, for its mean to show what it has not forgotten
    annealing_steps: int = 100  # for the evidence of long chains

    # The choice of moves. An independent draw from the target has an efficiency of 1.
    moves: tuple[Offer, ...] = MOVES
    poor_efficiency: float = 0.12  # below it, gradients are worth a try
    fair_efficiency: float = 0.3  # above it, a few repeats of an independent move renew most chains
    walk_columns: int = 3  # a walk is as good as gradients in up to so many
    local_walk_columns: int = 8  # the same for local columns alone
    many_groups: int = 16  # columns; a warp straightens the funnel of fewer, all but its neck

    # The length of the run.
    adequate_size: int = 1000  # an effective size of the slowest column that any run tries to reach
    budgeted_draws_a_column: int = 200  # since a short run needs no less mixing to get there
    most_budgeted_draws: int = 20_000
    most_budget_factor: float = 10.0
    full_budget_columns: int = 100  # with more, the budget for going beyond that size shrinks
    least_budget_share: float = 0.2
    tolerated_divergences: float = 0.005  # a share of the steps; with more, the step size is halved
    most_trajectories: int | None = None  # of all long chains; further draws lie along their way

    def for_learned_prior(self, most_steps: int) -> "SamplingSettings":
        """Bound the windows' trajectories, and fit no proposal to the chains.

        The chains start from real draws, which are in a funnel's neck as often as they should be. A
        fitted proposal would take them out of it, and seldom back.
        """
        windows = (Window(count, min(steps, most_steps)) for count, steps in self.windows)
        moves = (m for m in self.moves if m not in (fitted.FITTED, guided.GUIDED_FIRST_STAGE))
        return replace(self, windows=tuple(windows), moves=tuple(moves))

    def particles(self, dim: int) -> int:
        """Count the particles that tempering takes in so many dimensions."""
        quadratic = min(CHAINS_PER_TERM * linalg.feature_count(dim), self.quadratic_particles)
        needed = 2 ** math.ceil(math.log2(max(quadratic, self.particles_a_dimension * dim)))
        return min(max(self.least_particles, needed), self.most_particles)

    def starts(self, dim: int, chains: int) -> int:
        """Count the particles from which so many chains start."""
        return max(self.particles(dim), min(chains, self.distinct_starts))

    def warming_chains(self, room: int) -> int:
        """Count the chains of a warm-up in windows. `room` is a GPU's chunk, or 0 on a CPU."""
        return min(max(room // self.most_copies, self.window_chains), self.most_window_chains)

    def trajectories(self, draws: int) -> int:
        """Count those that long chains take for so many draws, before any thinning."""
        return min(draws, self.most_trajectories or draws)

    def copies(self, chains: int, draws: int, room: int) -> int:
        """Count the long chains into which each of those is cut."""
        most = max(self.most_copies, room // chains)
        return min(max(self.trajectories(draws) // (chains * self.least_length), 1), most)

    def prefers_proposal(self, relative_size: float, steps: float) -> bool:
        """Whether a proposal gives an effective draw for less than a trajectory of so many steps.

        Under weights of that relative effective size e, it takes about 2 / e - 1 proposals.
        """
        return (2 / relative_size - 1) * self.proposal_cost < steps

    def budgets(self, budget: float, draws: int, columns: int) -> tuple[float, float]:
        """Return the evaluations a draw that may be spent: to reach `adequate_size`, and beyond."""
        counted = min(self.budgeted_draws_a_column * columns, self.most_budgeted_draws)
        share = min(max(self.full_budget_columns / max(columns, 1), self.least_budget_share), 1)
        return budget * min(max(counted / draws, 1), self.most_budget_factor), budget * share
