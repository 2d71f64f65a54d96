"""Step 4: question the run and its prior."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from flagtorch.models.problem import Problem
from flagtorch.numerics.random import Random
from flagtorch.priors.interface import PLAIN
from flagtorch.sampling.samplers import AutoSampler
from flagtorch.stage.chains import Chains
from flagtorch.stage.prior import Choice
from flagtorch.stage.request import Request
from flagtorch.stage.reweighting import Reweighted
from flagtorch.verdict import sensitivity
from flagtorch.verdict.doubts import (
    Doubt,
    fidelity_doubt,
    prior_doubts,
    sampling_doubts,
    stage_error,
    weights_doubt,
)

MOST_RHAT = 1e6  # frozen chains give infinity, which JSON cannot store


@dataclass(frozen=True, kw_only=True)
class Findings:
    """The figures of this stage alone, whatever came before it."""

    log_evidence: float
    effective_size: float
    rhat: float
    error: float
    evaluations: int
    doubts: list[Doubt]
    settings: dict[str, Any]
    checks: dict[str, float]
    prior_weight: float | None = None


def judge(
    request: Request, problem: Problem, choice: Choice, chains: Chains, rng: Random
) -> Findings:
    run, count, sampler, prior = chains.run, request.num_draws, request.sampler, choice.prior
    size = run.effective_size * count / run.trace.index.numel()
    wanted = sampler.share * count if isinstance(sampler, AutoSampler) else 0.0
    doubts = list(sampling_doubts(size, run.rhat, run.drift, wanted, chains.arrived))
    found, settings = None, {"kernel": "none"}
    if prior is not None:
        theta = run.trace.position[:, : problem.inherited]
        found = sensitivity.measure(prior, theta, run.trace.anchor, run.trace.index.T, rng)
        doubts += prior_doubts(found, problem.labels)
        doubts += [fidelity_doubt(choice.trial.fidelity)] if choice.trial else []
        settings = prior.settings | choice.remarks
    return Findings(
        log_evidence=run.log_evidence,
        effective_size=size,
        rhat=min(run.rhat, MOST_RHAT),
        error=stage_error(size, found),
        evaluations=problem.count.evaluations,
        doubts=doubts,
        settings=settings | chains.graph_settings | run.settings,
        checks=(found.figures() if found else {}) | choice.checks,
    )


def judge_weights(problem: Problem, choice: Choice, found: Reweighted, rows: Tensor) -> Findings:
    """For real draws that were resampled at `rows`, in place of a run."""
    assert choice.prior is not None
    size, points = min(found.effective, len(rows)), found.position[rows, : problem.inherited]
    why = "the chains hardly moved under a fit" if choice.faithful else "no fit kept their shape"
    settings = PLAIN | {"kernel": "reweighting", "bandwidth": 0.0, "graph": "none"}
    settings |= {"prior": f"the draws themselves, reweighted, since {why}"} | choice.remarks
    settings |= {"sampler": "resampling", "moves": "", "chains": 0, "temperatures": 0, "thin": 1}
    return Findings(
        log_evidence=found.log_evidence,
        effective_size=size,
        rhat=1.0,
        error=stage_error(size, None),
        evaluations=problem.count.evaluations,
        doubts=[weights_doubt(size)],
        settings=settings,
        checks=sensitivity.of_reweighting(choice.prior, points, size).figures() | choice.checks,
    )
