"""Weight the reservoir's draws by the new likelihood. No prior is fitted, so no shape is lost."""

import math
from dataclasses import dataclass

from torch import Tensor

from flagtorch.models.problem import Problem
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.numerics.weights import Weights
from flagtorch.variables.draws import Draws


@dataclass(frozen=True, kw_only=True)
class Reweighted:
    position: Tensor  # with any other variables drawn from their prior
    weights: Tensor
    log_evidence: float
    kept: float  # the effective size after reweighting, as a fraction of that before
    effective: float
    merged: Weights  # one for each of the reservoir's draws

    @property
    def figures(self) -> dict[str, float]:
        return self.merged.figures()


def reweighted(problem: Problem, draws: Draws, wanted: int, rng: Random) -> Reweighted:
    """Return `draws` with their importance weights under the new likelihood.

    If the model has other variables, these are drawn from their prior. Each draw is then repeated
    with several values of them, to give at least `wanted` rows.
    """
    repeats = 1 if problem.width == draws.dim else math.ceil(wanted / len(draws))
    position = problem.complete(draws.points.repeat_interleave(repeats, 0), rng)
    log_weights = (draws.weights / repeats).log().repeat_interleave(repeats)
    log_weights = log_weights + problem.evaluate(position)[:, 1]
    weights = Weights(log_weights)
    merged = Weights(log_weights.view(-1, repeats).logsumexp(1))  # of each draw, over its repeats
    kept = merged.effective_size / linalg.effective_count(draws.weights)
    return Reweighted(
        position=position,
        weights=weights.normalised,
        log_evidence=weights.log_mean + math.log(len(weights)),
        kept=kept,
        effective=kept * draws.effective,
        merged=merged,
    )
