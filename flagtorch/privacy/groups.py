"""The cases that need no search: rows with a parameter to themselves, and labels of groups."""

from functools import cached_property

import torch
from torch import Tensor

from flagtorch.models.problem import Problem
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.privacy.search import row_count
from flagtorch.reservoir import Reservoir
from flagtorch.synthetic.columns import UNCHANGED, Role
from flagtorch.synthetic.pair import Task

FEW_ROWS = 2
PROBES = 3  # draws; at any one, a rectifier may hide a dependence
NUDGE = 1e-3  # of a parameter's standard deviation
WHOLE_LEVERAGE = 0.999
SCORED_DRAWS = 4000
STANDARD_ERRORS = 6.0  # by which a mean score may miss zero; the effective size is only a guess
MOST_MISSES = 0.2  # the share of the scores that may, if these rows made the draws


class Dependence:
    """Which rows' likelihoods depend on which of the reservoir's columns."""

    def __init__(self, problem: Problem, task: Task, rng: Random) -> None:
        self.problem, self.task, self.rng = problem, task, rng
        self.count, points = row_count(task.columns), task.draws.even_points(SCORED_DRAWS)
        self.points, self.scale = points, points.std(0)
        self.touched = points.new_zeros(points.shape[1], self.count, dtype=torch.bool)
        for point in task.draws.even_points(PROBES):
            self.slopes = self._slopes(point)
            self.touched |= self.slopes != 0

    def _slopes(self, point: Tensor) -> Tensor:
        """Return the change in each row's log likelihood on a nudge, as [columns, rows]."""
        problem, opened = self.problem, self.task.template.likelihood
        position = problem.complete(point[None], self.rng)
        nudges = torch.nn.functional.pad(
            NUDGE * self.scale.diag(), (0, problem.width - len(point), 0, 1)
        )
        likelihood, moved = opened.given_locals(
            problem.model_columns(position + nudges)[:, None], self.rng
        )
        sizes = [torch.Size(shape).numel() for shape in likelihood.shapes]

        def by_row(rows: Tensor) -> Tensor:
            sites = likelihood.terms(rows, {0: likelihood.arrays[0][None, None]})[:, 0].split(
                sizes, 1
            )
            total = rows.new_zeros(len(rows), self.count)
            for terms, shape in zip(sites, likelihood.shapes, strict=True):
                if (*shape, 1)[0] == self.count:
                    total += terms.view(len(rows), self.count, -1).sum(2)
            return total

        values = linalg.map_rows(by_row, moved, sum(sizes)).nan_to_num(0.0, 0.0, 0.0)
        return (values[:-1] - values[-1]).masked_fill(
            values[:-1].isclose(values[-1], UNCHANGED / 1000, 0), 0
        )

    @cached_property
    def isolated(self) -> tuple[Tensor, Tensor]:
        """Return the directions that only one or two rows inform, and a mask of each one's rows.

        A column is such a direction for a small group. In a model with no inputs, such as a series,
        so is any mix of columns that moves one row alone, which then has a leverage of 1.
        """
        counts = self.touched.sum(1)
        few = (counts > 0) & (counts <= FEW_ROWS)
        directions, rows = self.scale.diag()[few], self.touched[few]
        inputs = any(column.role is Role.INPUT for column in self.task.columns)
        if inputs or self.count > len(self.scale):
            return directions, rows
        inverse = torch.linalg.pinv(self.slopes, rtol=NUDGE**2)
        alone = ((inverse * self.slopes.T).sum(1) > WHOLE_LEVERAGE) & ~rows.any(0)
        return torch.cat([directions, inverse[alone] * self.scale]), torch.cat(
            [rows, alone.diag()[alone]]
        )

    def variables_of(self, directions: Tensor) -> list[str]:
        leading = (directions / self.scale).abs().argmax(1).tolist()
        return list(dict.fromkeys(self.task.labels[column] for column in leading))

    def made_the_draws(self, directions: Tensor) -> bool:
        """Whether these rows and the model's prior give the draws a mean score of zero there.

        They do so under their own posterior, by Stein's identity. That same equation gives a
        recipient the rows' outcomes. It needs draws of all the model's variables.
        """
        if self.problem.width > self.problem.inherited:
            return True
        of_prior = linalg.with_gradient(self.task.base, self.points)[1]
        scores = (of_prior + self.problem.gradient(self.points, 1.0)[1]) @ directions.T
        noise = scores.std(0) / min(self.task.draws.effective, len(scores)) ** 0.5
        misses = scores.mean(0).abs() > STANDARD_ERRORS * noise
        return bool(misses.double().mean() <= MOST_MISSES)

    def group_labels(self, reservoir: Reservoir) -> dict[str, list[str]]:
        """Return the labels of the variables whose elements each belong to some of the rows."""
        found = {}
        for name in reservoir:
            touched = self.touched[[label == name for label in self.task.labels]]
            labelled = [axis for axis in reservoir.axes(name) if axis is not None]
            if labelled and touched.any() and not touched.all(1).any():
                found[name] = list(max(labelled, key=lambda axis: len(axis.labels)).labels)
        return found
