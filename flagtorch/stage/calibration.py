"""Keep a long relay's noise from adding up.

After a small update, the earlier draws reweighted know the posterior's moments almost as well as
they knew the prior's, while fresh draws add all of their own noise. So the fresh draws are
calibrated to those moments. Only draws are handed on, as ever.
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

MOST_NOISE = 0.5  # the reweighting's variance, relative to that of fresh draws


def _added_variance(kept: float, draws: Draws) -> float:
    return (1 / kept - 1) / draws.effective if kept > 0 else math.inf


def calibrating_draws(choice: Choice, count: int) -> Draws | None:
    """Return the reservoir's draws, if a trial on a few says that they can calibrate `count`."""
    prior, trial = choice.prior, choice.trial
    if prior is None or trial is None or prior.non_mixture:
        return None
    if _added_variance(trial.kept, prior.draws) > MOST_NOISE / count:
        return None
    return prior.real_draws()


def calibrate(
    problem: Problem, draws: Draws, chains: Chains, rows: Tensor, findings: Findings, rng: Random
) -> tuple[Tensor, Findings]:
    """`rows` picks the run's draws. Returns those to keep instead, and the error that they add."""
    known = reweighted(problem, draws, len(rows), rng)
    if not (variance := _added_variance(known.kept, draws)) < MOST_NOISE / findings.effective_size:
        return rows, findings
    fresh, earlier = chains.run.trace.position[rows, : draws.dim], known.position[:, : draws.dim]
    # A warp is fitted to the tails' noise as well, which would then pass for their true shape.
    if plain := nearly_normal(earlier):
        fresh = chains.view.warp.inv(fresh)
    else:
        earlier = chains.view.warp(earlier)
    rows = rows[calibrated(fresh, earlier, known.weights, rng, plain)]
    return rows, replace(
        findings,
        error=math.sqrt(max(variance, 0)),
        settings=findings.settings | {"calibrated": "to the earlier draws' reweighted moments"},
    )
