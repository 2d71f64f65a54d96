"""Keep the Monte Carlo error of a long relay's stages from adding up.

After a small update, the reweighted earlier draws estimate the posterior's moments almost as
precisely as they estimated the prior's. Fresh draws add their full Monte Carlo error. So the fresh
draws are calibrated to the reweighted moments. It is still only draws that are handed on.
"""

import math
from dataclasses import replace

from torch import Tensor

from flagtorch.models.problem import Problem
from flagtorch.numerics.calibration import calibrated, nearly_normal
from flagtorch.numerics.random import Random
from flagtorch.stage.chains import Chains
from flagtorch.stage.judgement import Findings
from flagtorch.stage.prior import Choice
from flagtorch.stage.reweighting import reweighted
from flagtorch.variables.draws import Draws

MOST_NOISE = 0.5  # the most variance that reweighting may add, relative to that of fresh draws


def _added_variance(kept: float, draws: Draws) -> float:
    return (1 / kept - 1) / draws.effective if kept > 0 else math.inf


def calibrating_draws(choice: Choice, count: int) -> Draws | None:
    """Return the reservoir's draws if they are precise enough to calibrate `count` fresh ones.

    That is judged from the importance weights of the few draws in the two-sample check.
    """
    prior, trial = choice.prior, choice.trial
    if prior is None or trial is None or prior.non_mixture:
        return None
    if _added_variance(trial.kept, prior.draws) > MOST_NOISE / count:
        return None
    return prior.real_draws()


def calibrate(
    problem: Problem, draws: Draws, chains: Chains, rows: Tensor, findings: Findings, rng: Random
) -> tuple[Tensor, Findings]:
    """Resample the run's draws at `rows` to match the moments of the reweighted `draws`.

    Return the new rows, and the findings with the error that reweighting adds. Both are returned
    unchanged if that error is too large.
    """
    known = reweighted(problem, draws, len(rows), rng)
    if not (variance := _added_variance(known.kept, draws)) < MOST_NOISE / findings.effective_size:
        return rows, findings
    fresh, earlier = chains.run.trace.position[rows, : draws.dim], known.position[:, : draws.dim]
    # Avoid the warp if possible: it also fits noise in the tails, which would pass for their shape.
    if plain := nearly_normal(earlier):
        fresh = chains.view.warp.inv(fresh)
    else:
        earlier = chains.view.warp(earlier)
    rows = rows[calibrated(fresh, earlier, known.weights, rng, plain)]
    error = math.sqrt(max(variance, 0))
    return rows, replace(
        findings,
        error=error,
        quantities={name: own.clamp(min=error) for name, own in findings.quantities.items()},
        settings=findings.settings | {"calibrated": "to the earlier draws' reweighted moments"},
    )
