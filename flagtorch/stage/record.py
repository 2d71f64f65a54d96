"""Step 5: the shared draws as a reservoir, with this stage's report added to the history."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace

from flagtorch.errors import VerdictWarning
from flagtorch.models.problem import Problem
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import collect
from flagtorch.reservoir.contents import require_finite
from flagtorch.reservoir.report import Report
from flagtorch.stage.judgement import Findings
from flagtorch.stage.outcome import Outcome
from flagtorch.stage.request import Request
from flagtorch.verdict.doubts import inherited_doubts, relay_doubts, relay_drift, verdict_of

RECORDED_ELEMENTS = 200  # whose marginals the history keeps, which bounds a file's header
MARGINAL_DRAWS = 10_000  # enough for marginals to a hundredth of a standard deviation


def record(request: Request, problem: Problem, outcome: Outcome) -> Reservoir:
    prior, supports, labelling = request.prior, problem.kinds, problem.labelling
    order = dict.fromkeys([*(prior or ()), *supports])
    names = [name for name in order if name in outcome.values and name not in request.local]
    for name in names:
        require_finite(name, outcome.values[name])
    axes = {name: prior.axes(name) for name in prior} if prior else {}
    axes |= labelling.axes
    result = Reservoir(
        draws={name: outcome.values[name] for name in names},
        chains=outcome.chains,
        supports={name: supports[name] for name in names},
        local_draws={name: outcome.values[name] for name in request.local if request.keep_local},
        **collect({name: axes[name] for name in names}),
    )
    history = _renamed(request.history, labelling.renamed_elements())
    report = _report(request, history, outcome.findings, result)
    report = replace(report, groups=labelling.groups(result.dims))
    if report.verdict != "ok":
        warnings.warn(report.verdict_text(), VerdictWarning, stacklevel=4)
    return replace(result, history=(*history, report))


def _renamed(history: tuple[Report, ...], names: Mapping[str, str]) -> tuple[Report, ...]:
    """Earlier marginals follow their elements, which may have gained labels."""
    return tuple(
        replace(stage, marginals={names.get(old, old): row for old, row in stage.marginals.items()})
        for stage in history
    )


def _report(
    request: Request, history: tuple[Report, ...], found: Findings, result: Reservoir
) -> Report:
    """The findings, joined to what the earlier stages left."""
    marginals = result.marginals(step=max(1, len(result) // MARGINAL_DRAWS))
    marginals = dict(list(marginals.items())[:RECORDED_ELEMENTS])
    error = math.hypot(history[-1].estimated_error if history else 0.0, found.error)
    forgets = request.widen > 1 or request.robust is not None
    drift = relay_drift(() if forgets else history, marginals)
    doubts = found.doubts + inherited_doubts(history)
    if request.prior and not any(doubt.level for doubt in doubts):
        doubts += relay_doubts(drift, error)
    verdict, reasons = verdict_of(doubts)
    return Report(
        holder=request.holder,
        verdict=verdict,
        reasons=reasons,
        num_draws=len(result),
        effective_size=found.effective_size,
        rhat=found.rhat,
        estimated_error=error,
        log_evidence=found.log_evidence,
        likelihood_evaluations=found.evaluations,
        settings=found.settings | {"power": float(request.power), "widen": float(request.widen)},
        checks=found.checks | {"relay_drift": drift[0]},
        marginals=marginals,
        parent=request.prior.fingerprint() if request.prior else None,
        prior_weight=found.prior_weight,
    )
