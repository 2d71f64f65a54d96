"""The boundary between the points at which a function is finite and those at which it is not."""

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

SHARPNESS = (0.1, 1.0)  # of the kernel, over the dimension
PENALTIES = (1e4, 30.0)  # of a point on the wrong side: for a sharp boundary, and a ragged one
FOLDS, MOST_ITERATIONS = 3, 20_000
MOST_MISSED = 0.8  # of the errors that no boundary at all would make


@dataclass(frozen=True)
class Boundary:
    """A support vector machine's decision: 0 on the boundary, and 1 at the first points beyond."""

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
    """For whitened points. None if `beyond` cannot be told from them, as when it is by chance."""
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
