"""Sample a log density over the union's columns, as a first stage samples a model."""

from collections import Counter
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from flagtorch.calls.budget import Budget
from flagtorch.models.interface import Model
from flagtorch.models.problem import Problem
from flagtorch.models.torch_tools import autograd
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.priors.tilted import Envelope, LogDensity
from flagtorch.priors.walls import Walls
from flagtorch.variables.labelling import Labelling
from flagtorch.variables.layout import Layout, Variable
from flagtorch.variables.static import StaticVariables

CHUNK_ROWS = 1024
# The chains add the start to the rest. Below this, their sum would be rounding, and might be high.
LEAST_START = -1e12


class Bridge(Model):
    """The chains are tempered from `start` to `target`, in at most so many evaluations."""

    counts_calls = True  # and makes none

    def __init__(
        self, labels: Sequence[str], start: Envelope, target: LogDensity, most: float
    ) -> None:
        self.envelope, self.target, self.budget = start, target, Budget(most)
        self.layout = Layout(
            [
                Variable(name=name, shape=(n,), raw_shape=(n,), kind="real", inherited=False)
                for name, n in Counter(labels).items()
            ]
        )

    def evaluate(self, position: Tensor) -> Tensor:
        self.budget.spend(len(position))
        start = self.envelope.log_prob(position)
        rest = linalg.map_rows(self.target, position) - start
        return torch.stack([start, rest.where(start > LEAST_START, -torch.inf)], 1)

    @property
    def differentiable(self) -> bool:
        return True

    def gradient(self, position: Tensor, power: float) -> tuple[Tensor, Tensor]:
        return autograd(self.evaluate, position, power, CHUNK_ROWS)

    def complete(self, theta: Tensor, rng: Random) -> Tensor:
        return self.envelope.sample(len(theta), rng)

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        return self.layout.split(position, raw=True)

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        return self.layout.join(values, len(next(iter(values.values()))))

    def problem(self, walls: Sequence[Walls], device: torch.device) -> Problem:
        problem = Problem(
            model=self,
            carried=StaticVariables([], {}),
            labelling=Labelling(None, None, None),
            data=None,
            power=1.0,
            device=device,
        )
        for each in walls:
            problem = problem.within(each)
        return problem
