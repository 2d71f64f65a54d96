"""Estimate the boundary of the region in which a function is finite, by a classifier."""

import warnings
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.svm import SVC
from torch import Tensor

from flagtorch.numerics import linalg

SHARPNESS = (0.1, 1.0)  # values tried for the radial kernel's gamma, times the dimension
PENALTIES = (1e4, 30.0)  # for a misclassified point: to suit a sharp boundary, and a ragged one
FOLDS, MOST_ITERATIONS = 3, 20_000
MOST_MISSED = 0.8  # the most errors allowed, as a share of those made with no boundary


@dataclass(frozen=True)
class Boundary:
    """The decision function of a support vector machine.

    It is 0 on the boundary, and 1 at the margin on the side where the function is not finite.
    """

    vectors: Tensor
    weights: Tensor
    offset: float
    sharpness: float

    def __call__(self, points: Tensor) -> Tensor:
        def decision(rows: Tensor) -> Tensor:
            exponents = -self.sharpness * torch.cdist(rows, self.vectors).square_()
            return exponents.clamp_(min=linalg.LEAST_EXPONENT).exp_() @ self.weights + self.offset

        return linalg.map_rows(decision, points.detach(), len(self.vectors))


def find_boundary(points: Tensor, beyond: Tensor) -> Boundary | None:
    """Fit a classifier of the mask `beyond` to whitened points, tuned by cross-validation.

    Return None if the points do not predict the mask, as when calls fail at random.
    """
    x, y = points.cpu().numpy(), beyond.cpu().numpy()
    if min(y.sum(), (~y).sum()) < FOLDS:
        return None

    def errors(machine: Any) -> int:
        return int((cross_val_predict(machine, x, y, cv=StratifiedKFold(FOLDS)) != y).sum())

    machines = [
        SVC(C=penalty, gamma=sharpness / x.shape[1], max_iter=MOST_ITERATIONS, random_state=0)
        for sharpness, penalty in product(SHARPNESS, PENALTIES)
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        missed = [errors(machine) for machine in machines]
        if min(missed) > MOST_MISSED * y.sum():
            return None
        best = machines[int(np.argmin(missed))].fit(x, y)
    vectors, weights = map(points.new_tensor, (best.support_vectors_, best.dual_coef_[0]))
    return Boundary(vectors, weights, float(best.intercept_[0]), best.gamma)
