"""Handle Bambi's intercepts, whose prior is at the predictors' means but draws are at zero."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from flagtorch.errors import FlagtorchError
from flagtorch.models.problem import Problem
from flagtorch.numerics import linalg

STEP = 1e-4  # of an intercept, for a finite difference


class Intercept(NamedTuple):
    name: str
    columns: Tensor  # one for each outcome
    slopes: list[str]
    slope_columns: Tensor  # [predictors, outcomes]
    means: Tensor  # of the predictors in the model's data, in the same shape
    common: Tensor  # whether every part has that coefficient, as it must for its mean to be used


class Centring:
    """Moves each such intercept to the predictors' means, where the model's prior for it applies.

    The map is intercept + means . slopes, on rows over all of the problem's columns. `held` has the
    indices of each part's columns.
    """

    def __init__(self, problem: Problem, held: Sequence[Tensor]) -> None:
        self.problem, self.intercepts = problem, list[Intercept]()
        layout, centres = problem.model.layout, problem.model.design.centres
        if not centres:
            return
        index = torch.arange(layout.width, device=held[0].device) + problem.skipped
        columns = layout.split(index, raw=True)
        holders = torch.cat(list(held)).bincount(minlength=problem.width)
        for name, means in centres.items():
            if not (variable := layout.variables[name]).inherited:
                continue
            if variable.kind != "real":
                raise FlagtorchError(
                    f"The prior of {name!r} is bounded at the predictors' means, which differ "
                    "among holders. Fit every part with center_predictors=False."
                )
            own = columns[name].flatten()
            slopes = torch.cat([columns[slope].reshape(-1, len(own)) for slope in means])
            mean = torch.cat([torch.as_tensor(v, device=own.device) for v in means.values()])
            mean, common = mean.double()[:, None].expand(slopes.shape), holders[slopes] == len(held)
            self.intercepts.append(Intercept(name, own, list(means), slopes, mean, common))

    def slopes(self, intercept: Intercept, rows: Tensor) -> Tensor:
        """Return the slopes on their constrained scale, as [rows, predictors, outcomes]."""
        values = self.problem.model.constrain(rows[:, self.problem.skipped :])
        shape = len(rows), -1, len(intercept.columns)
        return torch.cat([values[name].reshape(shape) for name in intercept.slopes], 1)

    def moved(self, intercept: Intercept, rows: Tensor, means: Tensor) -> Tensor:
        return rows.index_add(1, intercept.columns, (self.slopes(intercept, rows) * means).sum(1))

    def __call__(self, rows: Tensor) -> Tensor:
        for own in self.intercepts:
            rows = self.moved(own, rows, own.means * own.common)
        return rows

    def means_behind(self, intercept: Intercept, draws: Tensor, columns: Tensor) -> Tensor:
        """Estimate the predictors' means in a part's data, from its posterior draws.

        In a linear model the intercept at those means is uncorrelated with the slopes, so the means
        are minus the coefficients of a regression of the intercept on the slopes. In any other
        model that regression gives weighted means. The effect of the weights is measured on the
        model's own data, and subtracted.
        """
        held = torch.isin(intercept.slope_columns, columns)
        slopes, levels = self.slopes(intercept, draws) * held, draws[:, intercept.columns]
        design, levels = (slopes - slopes.mean(0)).mT.flatten(0, 1), levels - levels.mean(0)
        scale = design.std(0).clamp(min=linalg.TINY)
        inverse = torch.linalg.pinv((design / scale).T @ (design / scale), hermitian=True)
        weighted = -(inverse @ (levels.flatten() @ design / scale)) / scale
        return (weighted[:, None] - self._weighting(intercept, draws.mean(0))) * held

    def _weighting(self, intercept: Intercept, row: Tensor) -> Tensor:
        """Return the predictors' curvature-weighted means minus their plain means.

        The weights are the likelihood's curvature in the model's own data.
        """
        model, skipped = self.problem.model, self.problem.skipped
        if not model.differentiable or {
            model.layout.variables[n].kind for n in intercept.slopes
        } != {"real"}:
            return torch.zeros_like(intercept.means)
        step = torch.zeros_like(row).index_fill_(0, intercept.columns, STEP)
        pair = torch.stack([row + step, row - step])[:, skipped:]
        curvature = (model.gradient(pair, 1.0)[1] - model.gradient(pair, 0.0)[1]).diff(dim=0)[0]
        weighted = (
            curvature[intercept.slope_columns - skipped] / curvature[intercept.columns - skipped]
        )
        return (weighted - intercept.means).nan_to_num(0.0, 0.0, 0.0)
