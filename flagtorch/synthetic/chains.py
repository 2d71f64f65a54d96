"""Hamiltonian chains that follow a density while it is learned (Tieleman, ICML 2008)."""

from dataclasses import replace
from itertools import cycle

import torch
from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.sampling.adaptation import fit_coordinates
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.moves.hamiltonian import LENGTHS, HamiltonianMove
from flagtorch.sampling.schedule import Schedule, Sweeps
from flagtorch.sampling.state import Density, Score, State, Target, step
from flagtorch.transforms.base import Composed

FIRST_SIZE, ADAPTATION = 0.05, 0.5
FIT_GROUPS = 16  # of the points to which the coordinates are fitted
SETTLING = 8  # trajectories, over which the step size follows new coordinates
PATIENCE = 20  # rejections in a row, after which a chain starts again from another's place


class PersistentChains:
    def __init__(self, density: Density, starts: Tensor, most_steps: int, rng: Random) -> None:
        self.target = Target(KernelMixture.empty(starts.device), density)
        self.position, self.most_steps, self.rng = starts, most_steps, rng
        self.move = HamiltonianMove(Composed(), starts.new_tensor(FIRST_SIZE), most_steps)
        self.rejections = starts.new_zeros(len(starts), dtype=torch.long)
        self.lengths = cycle(LENGTHS)

    def state(self, position: Tensor) -> State:
        """Evaluate the density as it now is, and its gradient for the move."""
        move, anchor = self.move, self.rejections.new_zeros(len(position))
        point = move.point(State(position, anchor, position[:, :2]), self.target)
        return State(position, anchor, point.terms, Score(move, point))

    def tune(self, points: Tensor) -> None:
        """Fit the coordinates to draws that are close to the density, and then the trajectory."""
        sample = self.state(points[: len(points) // FIT_GROUPS * FIT_GROUPS])
        transform, noncentred = fit_coordinates(sample, self.target, FIT_GROUPS)
        self.move = replace(self.move, transform=transform, noncentred=noncentred)
        for _ in range(SETTLING):
            self.step(steps=2, rate=4 * ADAPTATION)
        state = self.state(self.position)
        self.move = self.move.to_turn(state, self.target, self.most_steps, self.rng)

    def step(self, steps: int = 0, rate: float = ADAPTATION) -> Tensor:
        """Take one trajectory under the density as it now is, and return the chains' places."""
        move = replace(
            self.move, steps=steps or max(1, round(next(self.lengths) * self.move.steps))
        )
        state = self.state(self.position)
        state, info = step(move, state, self.target, self.rng)
        self.move = self.move.adapted(info.acceptance.mean(), rate)
        self.rejections = (self.rejections + 1) * ~info.accepted
        stuck = self.rejections > PATIENCE
        self.position = state.position.where(~stuck[:, None], state.position.roll(1, 0))
        self.rejections = self.rejections * ~stuck
        return self.position

    def moved(self, points: Tensor, trajectories: int, rng: Random) -> Tensor:
        """Take other points along so many trajectories."""
        sweeps = Sweeps(
            Schedule(self.move.shortened(), in_turn=True), self.state(points), self.target, rng
        )
        return sweeps.advance(trajectories).position
