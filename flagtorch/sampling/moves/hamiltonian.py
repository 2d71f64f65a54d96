"""Hamiltonian Monte Carlo with the anchor fixed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from flagtorch.numerics.linalg import squared_norm
from flagtorch.numerics.noncentring import NonCentring
from flagtorch.numerics.random import Random
from flagtorch.sampling.moves.offer import Context, Offer, Role
from flagtorch.sampling.state import Proposal, State, Target, with_leading

# A gradient costs about this many plain evaluations.
GRADIENT_COST = 2.5
PATH_LENGTH = 1.5  # a quarter turn of a standard normal, which gives a nearly independent draw
MOST_LEAPS = 24  # bounds the cost where the step has to be tiny
ACCEPTANCE = 0.75  # a little above the optimum, which is safer where the curvature varies
ADAPTATION = 1.2  # log size for each unit of acceptance; gentle, since acceptance falls steeply
JITTER = 0.35  # of the log size, so that no chain keeps to a periodic orbit


class _Leapfrog:
    """Leapfrog steps in coordinates in which the target is roughly a standard normal."""

    size: float

    @property
    def leaps(self) -> int:
        return min(MOST_LEAPS, math.ceil(PATH_LENGTH / self.size))

    @property
    def cost(self) -> float:
        return GRADIENT_COST * (self.leaps + 1)

    def adapted(self, acceptance: float) -> Self:
        size = self.size * math.exp(ADAPTATION * (acceptance - ACCEPTANCE))
        return replace(self, size=min(PATH_LENGTH, size))  # type: ignore[type-var]

    def _travel(
        self, force_after: Callable[[Tensor | None], Tensor], chains: int, dim: int, rng: Random
    ) -> Tensor:
        """The fall in kinetic energy. `force_after` takes a step, and gives the force there."""
        size = self.size * (JITTER * rng.normal(chains, 1)).exp()
        start = rng.normal(chains, dim)
        force = force_after(None)
        momentum = start + 0.5 * size * force
        for _ in range(self.leaps):
            force = force_after(size * momentum)
            momentum = momentum + size * force
        momentum = momentum - 0.5 * size * force
        return 0.5 * (squared_norm(start) - squared_norm(momentum))


@dataclass(frozen=True)
class HamiltonianMove(_Leapfrog):
    """Over the continuous columns from `first` on, preconditioned by `factor`."""

    factor: Tensor
    size: float = 0.4
    first: int = 0

    @property
    def name(self) -> str:
        return "local hamiltonian" if self.first else "hamiltonian"

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        position, terms = state.position.clone(), state.terms
        columns = slice(self.first, self.first + len(self.factor))

        def force_after(step: Tensor | None) -> Tensor:
            nonlocal terms
            if step is not None:
                position[:, columns] += step @ self.factor.T
            terms, gradient = target.density.gradient(position, target.temperature)
            theta = target.theta(position)
            gradient[:, : target.prior.dim] += target.prior.gradient(state.anchor, theta)
            # Any function of the position keeps the leapfrog map reversible.
            return gradient[:, columns].nan_to_num(0.0, 0.0, 0.0) @ self.factor

        log_factor = self._travel(force_after, len(state), len(self.factor), rng)
        log_factor = log_factor + target.log_prior_ratio(state, position, state.anchor)
        return Proposal(position, state.anchor, log_factor, terms)


@dataclass(frozen=True)
class NonCentredMove(_Leapfrog):
    """In non-centred coordinates, at O(d) a step. For a target with no kernel."""

    noncentring: NonCentring
    size: float = 0.4
    name = "non-centred hamiltonian"

    def propose(self, state: State, target: Target, rng: Random) -> Proposal:
        dim, position, terms = target.density.continuous, state.position, state.terms
        coordinates, before = self.noncentring.forward(position[:, :dim])
        after = before

        def force_after(step: Tensor | None) -> Tensor:
            nonlocal coordinates, position, terms, after
            coordinates = coordinates if step is None else coordinates + step
            with torch.enable_grad():
                moving = coordinates.detach().requires_grad_()
                points, log_volume = self.noncentring.inverse(moving)
            position, after = with_leading(position, points.detach()), log_volume.detach()
            terms, gradient = target.density.gradient(position, target.temperature)
            pulls = gradient[:, :dim], torch.ones_like(after)
            return torch.autograd.grad((points, log_volume), moving, pulls)[0].nan_to_num_(0, 0, 0)

        log_factor = self._travel(force_after, len(state), dim, rng)
        return Proposal(position, state.anchor, log_factor + after - before, terms)


def _build(context: Context) -> list[HamiltonianMove | NonCentredMove]:
    if not (context.gradients and context.target.density.differentiable):
        return []
    moves: list[HamiltonianMove | NonCentredMove] = []
    moves += [HamiltonianMove(context.step_factor, first=context.first)] if context.dense else []
    return moves + ([NonCentredMove(context.noncentring)] if context.noncentring else [])


HAMILTONIAN = Offer(role=Role.STEP, build=_build)
