"""Two independent fits, each to the half of the draws that the other is tested on.

Their mean is the result, and half their difference is as large as its error.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.synthetic import newton
from flagtorch.synthetic.columns import Column
from flagtorch.synthetic.density import LogDensity, RowsDensity
from flagtorch.synthetic.learner import Learner
from flagtorch.synthetic.likelihood import Template
from flagtorch.synthetic.rows import Rows
from flagtorch.synthetic.settings import LearningSettings
from flagtorch.synthetic.start import first_rows
from flagtorch.variables.draws import Draws

START_DRAWS = 64
UNEVEN = 0.2  # the most by which a half's share of the weight may differ from 1/2
LIGHT = 0.03  # the weight of rows that are added to a fit


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """Draws, the density that they began from, and the form of the rows to explain them."""

    template: Template
    columns: Sequence[Column]
    draws: Draws
    labels: Sequence[str]
    base: LogDensity
    prior_terms: Callable[[Tensor], Tensor]  # the model's log prior and Jacobian: [n, 2, variables]
    settings: LearningSettings

    def rows(self, count: int, rng: Random, simulated: bool = True) -> Rows | None:
        index = rng.resample(self.draws.weights, START_DRAWS)[rng.permutation(START_DRAWS)]
        return first_rows(
            self.template, self.columns, count, self.draws.points[index], simulated, rng
        )

    def density(self, rows: Rows, numbers: Tensor) -> RowsDensity:
        return RowsDensity(rows, numbers, self.base, self.labels)

    def in_first_half(self, draws: Draws) -> Tensor:
        """Mark those of the task's draws that the first fit learns from.

        Halves are made of whole blocks, and of whole chains if there are several of like weight.
        """
        whole, blocks = self.draws, torch.arange(draws.blocks, device=draws.block.device)
        if whole.chains is not None:
            chains = whole.chains.unique(return_inverse=True)[1]
            side = (
                blocks.scatter_reduce(0, whole.block, chains, "amax", include_self=False) % 2 == 0
            )
            if abs(float(whole.weights[side[whole.block]].sum()) - 0.5) < UNEVEN:
                return side[draws.block]
        return draws.block % 2 == 0


class Pair:
    def __init__(self, task: Task, densities: Sequence[RowsDensity], rng: Random) -> None:
        self.task, self.rng, side = task, rng, task.in_first_half(task.draws)
        halves = task.draws.where(side), task.draws.where(~side)
        self.learners = [
            Learner(density, *sides, task.settings, rng)
            for density, sides in zip(densities, (halves, halves[::-1]), strict=True)
        ]

    @classmethod
    def of(cls, task: Task, count: int, rng: Random) -> "Pair | None":
        """Start with about `count` rows in each fit. Return None if no row has a likelihood."""
        if not (first := task.rows(count, rng)) or not (second := task.rows(count, rng)):
            return None
        dtype = torch.promote_types(first.dtype, second.dtype)
        both = (replace(rows, dtype=dtype) for rows in (first, second))
        weight = task.settings.first_weight
        return cls(task, [task.density(rows, rows.first_numbers(weight)) for rows in both], rng)

    @property
    def densities(self) -> list[RowsDensity]:
        return [learner.density for learner in self.learners]

    @property
    def count(self) -> int:
        return self.densities[0].rows.count

    @property
    def cost(self) -> int:
        return self.densities[0].rows.pages * self.task.template.likelihood.cost

    @property
    def weight(self) -> float:
        """The rows' total weight, which is about the number of rows that the draws came from."""
        return sum(float(d.rows.weights(d.numbers).sum()) for d in self.densities) / 2

    def joined(self) -> RowsDensity:
        a, b = self.densities
        return self.task.density(*a.rows.joined(a.numbers, b.rows, b.numbers, 0.5))

    def doubled(self) -> "Pair | None":
        """Give each fit as many rows again, which are light at first."""
        densities = []
        for own in self.densities:
            count = own.rows.pages * self.task.template.likelihood.observations
            if (more := self.task.rows(count, self.rng)) is None:
                return None
            joined = own.rows.joined(own.numbers, more, more.first_numbers(LIGHT), 1.0)
            densities.append(self.task.density(*joined))
        return Pair(self.task, densities, self.rng)

    def regressed(self, log_likelihoods: Tensor) -> tuple["Pair", float]:
        """Fit copies of both to the draws' log likelihoods. Return their held-out residual too."""
        task = replace(self.task, draws=replace(self.task.draws, log_density=log_likelihoods))
        copies = [task.density(own.rows, own.numbers.clone()) for own in self.densities]
        pair = Pair(task, copies, self.rng)
        errors = [newton.regress(own.density, own.train, own.held) for own in pair.learners]
        for own, before in zip(pair.learners, self.learners, strict=True):
            own.chains.position = before.chains.position
        return pair, math.hypot(*errors) / math.sqrt(2)


class LearnedRows:
    """What a stage needs to know of the Lightning module, which it may not import."""

    pair: Pair
    trained: bool
