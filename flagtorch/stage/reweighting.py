"""The real draws, weighted by the new likelihood. No prior is fitted, so no shape is lost."""

import math
from dataclasses import dataclass

from torch import Tensor

from flagtorch.models.problem import Problem
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.variables.draws import Draws


@dataclass(frozen=True, kw_only=True)
class Reweighted:
    position: Tensor  # with any other variables drawn from their prior
    weights: Tensor
    log_evidence: float
    kept: float  # the fraction of the draws' effective size
    effective: float


def reweighted(problem: Problem, draws: Draws, wanted: int, rng: Random) -> Reweighted:
    """Where there are other variables, a draw is repeated with several values of them."""
    repeats = 1 if problem.width == draws.dim else math.ceil(wanted / len(draws))
    position = problem.complete(draws.points.repeat_interleave(repeats, 0), rng)
    log_weights = (draws.weights / repeats).log().repeat_interleave(repeats)
    log_weights = log_weights + problem.evaluate(position)[:, 1]
    weights = log_weights.softmax(0).nan_to_num(0.0)
    merged = weights.view(-1, repeats).sum(1)
    kept = (
        linalg.effective_count(merged) / linalg.effective_count(draws.weights)
        if merged.any()
        else 0.0
    )
    return Reweighted(
        position=position,
        weights=weights,
        log_evidence=float(log_weights.logsumexp(0)),
        kept=kept,
        effective=kept * draws.effective,
    )
