"""Step 4: check the chains and the fitted prior, and collect the doubts about them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from flagtorch.models.problem import Problem
from flagtorch.priors.interface import PLAIN
from flagtorch.priors.log_density import is_regressed
from flagtorch.sampling.run import Run
from flagtorch.stage.chains import Chains
from flagtorch.stage.lens import lens_of
from flagtorch.stage.plan import Family, Plan
from flagtorch.stage.prior import FAILS_TEST, Choice
from flagtorch.stage.quantities import Quantities
from flagtorch.stage.request import Request
from flagtorch.stage.revision import Reviser
from flagtorch.stage.reweighting import Reweighted
from flagtorch.verdict import fits, sensitivity
from flagtorch.verdict.checks import Doubt
from flagtorch.verdict.doubts import (
    MOST_RHAT,
    divergence_doubt,
    failure_doubt,
    forbidden_doubt,
    parameters_doubt,
    pareto_doubt,
    rounding_doubt,
    sampling_doubts,
    weights_doubt,
)
from flagtorch.verdict.support import Factor


@dataclass(frozen=True, kw_only=True)
class Findings:
    """The diagnostics of one stage alone, without the errors and doubts of earlier stages."""

    log_evidence: float
    effective_size: float
    rhat: float
    error: float  # due to the prior; it leaves out the Monte Carlo error of the new draws
    doubts: list[Doubt]
    settings: dict[str, Any]
    checks: dict[str, float]
    prior_weight: float | None = None
    prior_probes: list[float] = field(default_factory=list)
    # The errors that are due to the prior, in some elements of each derived quantity.
    quantities: dict[str, Tensor] = field(default_factory=dict)


def _factor(problem: Problem, choice: Choice, plan: Plan) -> Factor:
    assert choice.prior is not None
    reviser = problem.tilt if isinstance(problem.tilt, Reviser) else None
    smooth = choice.prior.smooth
    return Factor(
        prior=choice.prior,
        columns=slice(None),
        labels=problem.labels,
        rivals=choice.prior.alternatives,
        fidelity=choice.trial.fidelity if choice.trial else None,
        tested=choice.trial.points if choice.trial else None,
        walls=choice.walls if plan.cut else None,
        power=reviser.discount if reviser else 1.0,
        exposed_tails=reviser is not None and not (smooth.reaches_far or is_regressed(smooth)),
    )


def _of_revision(problem: Problem, position: Tensor) -> Iterable[Doubt]:
    return problem.tilt.doubts(position) if isinstance(problem.tilt, Reviser) else ()


def of_run(run: Run, count: int, arrived: bool) -> Findings:
    """Return the findings of the chains alone, given that `count` of their draws are kept."""
    size = run.effective_size * count / run.trace.index.numel()
    doubts = list(sampling_doubts(size, run.rhat, run.drift, run.aim * count, arrived, count))
    doubts.append(divergence_doubt(run.divergent))
    checks = {"chain_drift": max(run.drift, 0.0), "divergent": run.divergent} | run.checks
    if run.parameter_size is not None:
        checks["parameter_size"] = run.parameter_size * count / run.trace.index.numel()
        doubts.append(parameters_doubt(checks["parameter_size"]))
    return Findings(
        log_evidence=run.log_evidence,
        effective_size=size,
        rhat=min(run.rhat, MOST_RHAT),
        error=0.0,
        doubts=doubts,
        settings=run.settings,
        checks=checks,
    )


def measure(
    request: Request, quantities: Quantities, plan: Plan, choice: Choice, chains: Chains
) -> sensitivity.Sensitivity:
    """Measure the fitted prior where the chains went."""
    problem, trace = quantities.problem, chains.run.trace
    prior = (factor := _factor(problem, choice, plan)).prior
    position = chains.view.unconstrained(trace.position[sensitivity.some_rows(trace.index.T)])
    lens = lens_of(quantities, position, choice, request.has_scarce_calls(problem))
    points, seen = position[:, : problem.inherited], quantities.elements(position)
    found = sensitivity.measure([factor], points, lens, seen)
    if not prior.anchored:
        return found
    theta = trace.position[:, : problem.inherited]
    return sensitivity.with_anchors(found, prior, theta, trace.anchor, trace.index.T)


def judge(
    request: Request, quantities: Quantities, plan: Plan, choice: Choice, chains: Chains
) -> Findings:
    problem, run, prior = quantities.problem, chains.run, choice.prior
    alone = of_run(run, request.num_draws, chains.arrived)
    doubts, checks = list(alone.doubts), dict(alone.checks)
    doubts.append(failure_doubt(chains.failed))
    if chains.noisy is not None:
        name = problem.labels[chains.noisy]
        doubts.append(rounding_doubt(None if name in request.local else name))
    found, settings, evidence = None, {"kernel": "none"}, run.log_evidence
    if prior is not None:
        found = measure(request, quantities, plan, choice, chains)
        kept = choice.trial.kept if choice.trial and plan.may_reweight else 0.0
        wording = fits.UPDATE if plan.family is Family.BEST else fits.AS_ASKED
        wording = wording._replace(edge=fits.OUT_OF_REACH) if request.revision else wording
        doubts += [
            *fits.fit_doubts(found, wording, kept),
            *_of_revision(problem, chains.some_points()),
        ]
        settings, checks = prior.settings | choice.remarks, checks | found.figures()
    if choice.walls and choice.trial and plan.cut:
        evidence -= math.log(choice.trial.inside)
        settings["prior"] += f", cut at {len(choice.walls)} wall(s)"
    elif choice.walls:
        checks["forbidden"] = 1 - float(choice.walls.allow(chains.some_points()).double().mean())
        doubts.append(forbidden_doubt(checks["forbidden"]))
    return replace(
        alone,
        log_evidence=evidence,
        error=found.error if found else 0.0,
        doubts=doubts,
        settings=settings | chains.graph_settings | run.settings | {"plan": str(plan)},
        checks=checks | choice.checks,
        prior_probes=choice.probes,
        quantities=quantities.by_name(found.errors if found else None),
    )


def judge_weights(
    quantities: Quantities, plan: Plan, choice: Choice, found: Reweighted, rows: Tensor
) -> Findings:
    """Return the findings of a stage that reweighted the reservoir's draws and kept `rows`."""
    assert choice.prior is not None
    problem, size = quantities.problem, min(found.effective, len(rows))
    points = found.position[sensitivity.some_rows(rows), : problem.inherited]
    settings = PLAIN | {"kernel": "reweighting", "bandwidth": 0.0, "graph": "none"}
    settings["prior"] = "the draws themselves, reweighted, since no fit kept their shape"
    settings |= choice.remarks
    if choice.prior.draws.log_density is not None:
        settings.setdefault("log_density", FAILS_TEST)
    settings |= {"sampler": "resampling", "moves": "", "chains": 0, "temperatures": 0, "thin": 1}
    settings |= {"leaps": 0, "plan": str(plan)}
    figures = sensitivity.of_reweighting(_factor(problem, choice, plan), points, size).figures()
    return Findings(
        log_evidence=found.log_evidence,
        effective_size=size,
        rhat=1.0,
        error=0.0,
        doubts=[
            weights_doubt(size, count=len(choice.prior.draws)),
            pareto_doubt(found.figures.get("pareto_k", 0.0)),
            *_of_revision(problem, found.position[sensitivity.some_rows(rows)]),
        ],
        quantities=quantities.by_name(),
        settings=settings,
        checks={"chain_drift": 0.0, "divergent": 0.0} | figures | choice.checks | found.figures,
    )
