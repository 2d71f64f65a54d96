"""The cases that need no search: rows with a parameter to themselves, and labels of groups."""

import math

import torch
from torch import Tensor

from flagtorch.models.problem import Problem
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.privacy.search import row_count
from flagtorch.reservoir import Reservoir
from flagtorch.sampling.state import with_leading
from flagtorch.synthetic.columns import Role
from flagtorch.synthetic.likelihood import OpenLikelihood
from flagtorch.synthetic.pair import Task

FEW_ROWS = 2
PROBES = 3  # draws; at any one, a rectifier may hide a dependence
NUDGE = 1e-3  # of a parameter's standard deviation
ROUNDING = 1e-12  # a relative change that is none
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
        self.likelihood = self._given_locals(points[:1])[0]
        self.touched = points.new_zeros(points.shape[1], self.count, dtype=torch.bool)
        for point in task.draws.even_points(PROBES):
            self.slopes = self._slopes(point)
            self.touched |= self.slopes != 0

    def _given_locals(self, theta: Tensor) -> tuple[OpenLikelihood, Tensor]:
        """Give all these points the same draw of the local variables."""
        problem = self.problem
        position = with_leading(problem.complete(theta[:1], self.rng).expand(len(theta), -1), theta)
        columns = problem.model_columns(position)[:, None]
        return self.task.template.likelihood.given_locals(columns, self.rng)

    def _has_rows(self, shape: tuple[int, ...]) -> bool:
        return (*shape, 1)[0] == self.count

    @property
    def other_terms(self) -> int:
        return sum(math.prod(own) for own in self.likelihood.shapes if not self._has_rows(own))

    @property
    def has_integer_inputs(self) -> bool:
        """Whether an array of the rows has whole numbers that are no outcome, index or dummy."""
        known = {*(column.place for column in self.task.columns), *self.likelihood.frozen}
        return any(
            self._has_rows(array.shape) and not array.is_floating_point() and array.max() > 1
            for place, array in enumerate(self.likelihood.arrays)
            if place not in known
        )

    def _by_row(self, position: Tensor) -> Tensor:
        likelihood, total = self.likelihood, position.new_zeros(len(position), self.count)
        terms = likelihood.terms(position, {0: likelihood.arrays[0][None, None]})[:, 0]
        sites = terms.split([math.prod(shape) for shape in likelihood.shapes], 1)
        for site, shape in zip(sites, likelihood.shapes, strict=True):
            if self._has_rows(shape):
                total += site.view(len(position), self.count, -1).sum(2)
        return total.nan_to_num(0.0, 0.0, 0.0)

    def _slopes(self, point: Tensor) -> Tensor:
        """Return the change in each row's log likelihood on a nudge, as [columns, rows]."""
        moved = self._given_locals(torch.cat([point[None], point + NUDGE * self.scale.diag()]))[1]
        values = linalg.map_rows(self._by_row, moved, self.likelihood.observations)
        return (values[1:] - values[0]).masked_fill(values[1:].isclose(values[0], ROUNDING, 0), 0)

    def isolated(self) -> tuple[Tensor, Tensor]:
        """Return the directions that only one or two rows inform, and a mask of those rows.

        A column is such a direction for a small group. So is any mix of columns that moves one row
        alone, which then has a leverage of 1. With inputs and no more rows than columns all rows
        have that, but it tells only someone who knows those inputs.
        """
        counts = self.touched.sum(1)
        few = (counts > 0) & (counts <= FEW_ROWS)
        directions, rows = self.scale.diag()[few], self.touched[few]
        inputs = any(column.role is Role.INPUT for column in self.task.columns)
        if inputs and self.count <= len(self.scale):
            return directions, rows.any(0)
        inverse = torch.linalg.pinv(self.slopes, rtol=NUDGE**2)
        alone = ((inverse * self.slopes.T).sum(1) > WHOLE_LEVERAGE) & ~rows.any(0)
        return torch.cat([directions, inverse[alone] * self.scale]), rows.any(0) | alone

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
        """Return the labels of the variables that are not coefficients of all the rows."""
        found, variables = dict[str, list[str]](), self.problem.model.layout.variables
        for name in (name for name in reservoir if name in variables):
            common = self.touched[[label == name for label in self.task.labels]].all(1).any()
            for axis, length in zip(reservoir.axes(name), variables[name].shape, strict=False):
                if axis is not None and (length == 1 or not common):
                    found[name] = max(found.get(name, []), list(axis.labels), key=len)
        return found
