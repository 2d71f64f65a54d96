"""Step 4: question the run and its prior."""

from dataclasses import dataclass
from typing import Any

from flagtorch.models.problem import Problem
from flagtorch.numerics.random import Random
from flagtorch.priors.interface import Prior
from flagtorch.sampling.samplers import AutoSampler
from flagtorch.stage.chains import Chains
from flagtorch.stage.request import Request
from flagtorch.verdict import sensitivity
from flagtorch.verdict.doubts import Doubt, prior_doubts, sampling_doubts, stage_error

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
    request: Request, problem: Problem, prior: Prior | None, chains: Chains, rng: Random
) -> Findings:
    run, count, sampler = chains.run, request.num_draws, request.sampler
    size = run.effective_size * count / run.trace.index.numel()
    wanted = sampler.share * count if isinstance(sampler, AutoSampler) else 0.0
    doubts = list(sampling_doubts(size, run.rhat, run.drift, wanted, chains.arrived))
    found, settings = None, {"kernel": "none"}
    if prior is not None:
        theta = run.trace.position[:, : problem.inherited]
        found = sensitivity.measure(prior, theta, run.trace.anchor, run.trace.index.T, rng)
        doubts += prior_doubts(found, problem.labels)
        settings = prior.settings
    return Findings(
        log_evidence=run.log_evidence,
        effective_size=size,
        rhat=min(run.rhat, MOST_RHAT),
        error=stage_error(size, found),
        evaluations=problem.count.evaluations,
        doubts=doubts,
        settings=settings | chains.graph_settings | run.settings,
        checks=found.figures() if found else {},
    )
