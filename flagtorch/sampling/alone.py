"""Sample a bare log density, from points that are already close to it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.schedule import LOOSELY_MIXED, decorrelate
from flagtorch.sampling.state import State, Target
from flagtorch.sampling.tuning import Tuner

EVALUATIONS = 200  # a chain, at most


@dataclass(frozen=True)
class _Bare:
    log_density: Callable[[Tensor], Tensor]
    continuous: int
    discrete_bounds: Tensor
    differentiable = True

    @property
    def labels(self) -> list[str]:
        return [f"column {number}" for number in range(self.continuous)]

    def evaluate(self, position: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.log_density(position)[:, None], (0, 1))

    def gradient(self, position: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
        values, slope = linalg.with_gradient(self.log_density, position)
        return torch.nn.functional.pad(values[:, None], (0, 1)), slope

    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        return theta


def bare_target(log_density: Callable[[Tensor], Tensor], like: Tensor) -> Target:
    density = _Bare(log_density, like.shape[1], like.new_zeros(2, 0))
    return Target(KernelMixture.empty(like.device), density, temperature=0.0)


def moved_on(log_density: Callable[[Tensor], Tensor], points: Tensor, rng: Random) -> Tensor:
    """A chain from each point, run until it has mostly forgotten it."""
    target, anchor = bare_target(log_density, points), points.new_zeros(len(points)).long()
    state = State(points, anchor, target.density.evaluate(points))
    schedule = Tuner(rng).tune(state, target)
    most = round(EVALUATIONS / schedule.cost)
    return decorrelate(state, schedule, target, rng, LOOSELY_MIXED / 3, most)[0].position
