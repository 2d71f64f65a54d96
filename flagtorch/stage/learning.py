"""Decide whether draws are to be explained by synthetic rows, and learn them if so."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import torch

from flagtorch.errors import FlagtorchError
from flagtorch.models.problem import Problem
from flagtorch.models.summing.choice import MOST_SLOTS
from flagtorch.models.template import MODEL_ERRORS, failure, task_of
from flagtorch.numerics.random import Random
from flagtorch.numerics.repeatable import median
from flagtorch.priors.fitting import Fitting
from flagtorch.priors.hierarchy import AMPLE_DRAWS_A_DIMENSION
from flagtorch.priors.interface import Candidate, NonMixture
from flagtorch.priors.synthetic import Synthetic, fit_synthetic, of_module
from flagtorch.synthetic.comparison import gap
from flagtorch.synthetic.pair import LearnedRows, Task
from flagtorch.synthetic.settings import LearningSettings

Result = TypeVar("Result")

REMARK = "synthetic_rows"  # among a report's settings
PAIRS = 16
# Draws of a rival that are compared with the real ones: if they are cheap, and if they need chains.
COMPARED_DRAWS, CHAIN_DRAWS, GROUPS = 4096, 512, 64
ROUGH = 0.005  # a misfit of log densities, in deviations, that a better form could mend


def bend(problem: Problem, theta: torch.Tensor, rng: Random) -> float:
    """Measure how far from quadratic the holder's log likelihood is, over pairs of draws.

    With g its gradient in standardised columns, that is the median of
    |g(a) + g(b) - 2 g(m)| / |g(a) - g(b)|, for draws a and b and their midpoint m.
    """
    a, b = theta.chunk(2)
    others = problem.complete(a, rng)[:, problem.inherited :].repeat(3, 1)
    position = problem.model_columns(torch.cat([torch.cat([theta, (a + b) / 2]), others], 1))
    with_data, without = (problem.model.gradient(position, power)[1] for power in (1.0, 0.0))
    moving = slice(None) if problem.skipped else slice(problem.model.layout.inherited)
    of_a, of_b, middle = ((with_data - without) * position.std(0))[:, moving].chunk(3)
    return float(((of_a + of_b - 2 * middle).norm(dim=1) / (of_a - of_b).norm(dim=1)).nanmedian())


class Attempt:
    """Learns the rows when they are first asked for, and ranks them against the best rival.

    `columns` are those of the problem's inherited ones that the draws have, if not all.
    """

    def __init__(
        self,
        problem: Problem,
        fitting: Fitting,
        rival: Candidate,
        settings: LearningSettings,
        rng: Random,
        columns: torch.Tensor | None = None,
        rows: Callable[[torch.Tensor], torch.Tensor] = lambda theta: theta,
    ) -> None:
        self.problem, self.fitting, self.rival = problem, fitting, rival
        self.columns, self.rows = columns, rows
        self.draws, self.settings, self.rng = fitting.draws, settings, rng
        self.remarks: dict[str, str] = {}

    @cached_property
    def _task(self) -> Task | None:
        found = task_of(self.problem, self.draws, self.fitting.options, self.settings, self.columns)
        if isinstance(found, str):
            self.remarks[REMARK] = f"not tried: {found}"
            return None
        return found

    def _guarded(self, work: Callable[[], Result]) -> Result | None:
        """The model was written for real rows. If it fails on others, the rival still serves."""
        try:
            return work()
        except MODEL_ERRORS as error:
            self.remarks[REMARK] = f"not used: {failure(error)}"
            return None

    def is_promising(self) -> bool:
        """Whether scarce draws of a nonlinear model leave the rival wrong in its predictions."""
        return bool(self._guarded(self._rival_falls_short))

    def _rival_falls_short(self) -> bool:
        draws, rival, rng = self.draws, self.rival, Random(0, self.draws.points.device)
        if not self.settings.least_columns <= draws.dim > draws.effective / AMPLE_DRAWS_A_DIMENSION:
            return False
        alone = rival if isinstance(rival, NonMixture) else None
        if not self.problem.differentiable or (alone and alone.exact and alone.misfit < ROUGH):
            return False
        theta = self.rows(draws.points[rng.resample(draws.weights, 2 * PAIRS)])
        if not bend(self.problem, theta, rng) > self.settings.least_bend or not (
            task := self._task
        ):
            return False
        if (rows := task.rows(self.settings.least_rows, rng, simulated=False)) is None:
            return False
        terms, count = (
            task.density(rows, rows.first_numbers(1.0)).terms,
            CHAIN_DRAWS if alone else COMPARED_DRAWS,
        )
        real = terms(draws.even_points(COMPARED_DRAWS))
        fitted = terms(rival.sample(count, rng)[rng.permutation(count)]).unflatten(0, (GROUPS, -1))
        return gap(real, min(draws.effective, len(real)), fitted).worst > self.settings.harmful_gap

    def spanned(self, points: torch.Tensor, count: int) -> torch.Tensor | None:
        """Return the log likelihoods of up to so many unfitted rows, [points, rows], if it can."""

        def terms() -> torch.Tensor | None:
            task, rng = self._task, Random(0, points.device)
            if task is None or (rows := task.rows(count, rng)) is None:
                return None
            found = rows.terms(points, rows.first_numbers(1.0))[:, rows.used].double()
            return found[:, rng.permutation(found.shape[1])[:count]].nan_to_num(0.0, 0.0, 0.0)

        remarks, found = dict(self.remarks), self._guarded(terms)
        self.remarks = remarks  # rows were not wanted as a prior
        return found

    def is_needed_at(self, pilot: torch.Tensor | None) -> bool:
        """Whether the pilot has gone far out among the draws of a hierarchy's scales.

        Their tails depend on the old groups in a way that no mixture extrapolates.
        """
        problem, settings = self.problem, self.settings
        if pilot is None or not any(own.bounds is None for own in problem.model.hidden.values()):
            return False
        draws, labels = self.draws.thinned(COMPARED_DRAWS), problem.labels[: self.draws.dim]
        above = (draws.weights @ (draws.points > median(pilot)).double()).tolist()
        least = min(settings.far_share, settings.far_draws / self.draws.effective)
        return any(
            min(share, 1 - share) < least
            for share, name in zip(above, labels, strict=True)
            if problem.kinds.get(name, "real") != "real" and labels.count(name) <= MOST_SLOTS
        )

    @cached_property
    def winner(self) -> Synthetic | None:
        """The learned rows, if they beat the rival."""
        return self._guarded(self._learned)

    def _learned(self) -> Synthetic | None:
        if self._task is None or (fit := fit_synthetic(self._task, self.rng)) is None:
            return None
        fit, wins = fit.against(self.rival, self.fitting.scores.held, self.rng)
        if wins:
            return fit
        self.remarks[REMARK] = "not used: another prior fits the draws better"
        return None

    def given(self, module: LearnedRows) -> Synthetic:
        """Take the user's own rows, whatever their score."""
        theirs, own = module.pair.task.draws.points, self.draws.points
        if theirs.device != own.device or theirs.shape != own.shape or not theirs.allclose(own):
            raise FlagtorchError(
                "These synthetic rows were made for other draws, groups, variables or device. Give "
                "synthetic_rows the same reservoir, model, data and options as update."
            )
        return of_module(module, self.rival, self.fitting.scores.held, self.rng)
