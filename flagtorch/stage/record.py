"""Step 5: make a reservoir of the shared draws, and add this stage's report to its history."""

import math
from collections.abc import Mapping
from dataclasses import replace

from torch import Tensor

from flagtorch.errors import VerdictWarning, notice
from flagtorch.models.problem import Problem
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import collect
from flagtorch.reservoir.contents import require_finite
from flagtorch.reservoir.report import Report
from flagtorch.stage.judgement import Findings
from flagtorch.stage.outcome import Outcome
from flagtorch.stage.request import Request
from flagtorch.verdict import imports, relay
from flagtorch.verdict.checks import Doubt, needed_figure, own_figures, verdict_of, worst_level
from flagtorch.verdict.doubts import NOISE
from flagtorch.verdict.misuse import links_text
from flagtorch.verdict.quantities import described
from flagtorch.verdict.support import TAIL_DRAWS

NAMED_STAGES = 8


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
    report = with_quantities(report, outcome.findings, outcome.named)
    links = {"links": links_text(problem.model.links)} if problem.model.links else {}
    settings = report.settings | links | problem.model.design.settings(names)
    report = replace(report, groups=labelling.groups(result.dims), settings=settings)
    if report.verdict != "ok":
        notice(report.verdict_text(), VerdictWarning)
    return replace(result, history=(*history, report))


def _renamed(history: tuple[Report, ...], names: Mapping[str, str]) -> tuple[Report, ...]:
    """Rename the elements in the earlier stages' marginals, since they may have gained labels."""
    return tuple(stage.with_elements(lambda old: names.get(old, old)) for stage in history)


def _report(
    request: Request, history: tuple[Report, ...], found: Findings, result: Reservoir
) -> Report:
    """Return this stage's report: its findings, with the errors and doubts that it inherits."""
    marginals = result.recorded_marginals()
    forgets = request.widen > 1 or request.robust is not None or request.revision.discount < 1
    drift = relay.relay_drift(() if forgets else history, marginals)
    doubts, checks = [*found.doubts, relay.drift_doubt(drift, history)], dict(found.checks)
    error = found.error
    if request.prior is not None:
        chains = imports.convergence(request.prior, [n for n in request.prior if n in result])
        imported = list(imports.import_doubts(request.prior, chains))
        if level := worst_level(imported):
            checks |= {"imported_level": level, "stage_level": worst_level(doubts)}
        doubts += imported
        checks |= chains.figures() if chains else {}
        if chains and chains.error:
            left = relay.carried_between(request.prior.recorded_marginals(), marginals, 1.0)
            error = max(error, chains.error * left.typical)
        checks |= {"divergences": n} if (n := request.prior.divergences) else {}
    checks |= {"failed_calls": n} if (n := len(request.ledger.failures)) else {}
    checks |= {"relay_drift": drift[0]} | own_figures(doubts, error)
    verdict, reasons = verdict_of(doubts)
    alone = Report(
        holder=request.holder,
        verdict=verdict,
        reasons=reasons,
        num_draws=len(result),
        effective_size=found.effective_size,
        rhat=found.rhat,
        estimated_error=math.hypot(error, NOISE / math.sqrt(max(found.effective_size, 1))),
        log_evidence=found.log_evidence,
        likelihood_evaluations=request.ledger.budget.spent,
        settings=found.settings
        | {"power": float(request.power), "widen": float(request.widen)}
        | request.revision.settings,
        checks=checks,
        marginals=marginals,
        parent=request.prior.fingerprint() if request.prior else None,
        prior_weight=found.prior_weight,
        prior_probes=found.prior_probes,
    )
    return in_relay(alone, doubts, history) if request.prior else alone


def with_quantities(report: Report, found: Findings, named: Mapping[str, Tensor]) -> Report:
    """Add the derived quantities and the least tail, now that the whole error is known."""
    rest = math.sqrt(max(report.estimated_error**2 - found.error**2, 0))
    quantities = {
        name: described(named.get(name), errors, found.error, rest)
        for name, errors in found.quantities.items()
    }
    tail = TAIL_DRAWS * (report.estimated_error / NOISE) ** 2
    tail = min(max(tail, report.checks.get("least_tail", 0.0)), 0.5)
    return replace(report, quantities=quantities, checks=report.checks | {"least_tail": tail})


def in_relay(alone: Report, own: list[Doubt], history: tuple[Report, ...]) -> Report:
    """Add to a stage's report what remains of the earlier stages' errors and doubts."""
    carried = relay.carried_to(alone, history)
    error = math.hypot(alone.estimated_error, relay.earlier_error(history, carried))
    inherited, faded = relay.inherited_doubts((*history, alone), carried)
    doubts, total = own + inherited, relay.total_doubt(error, (*history, alone))
    # The total error is given as a reason only if it is more serious than every other doubt.
    doubts += [total] if total.level > worst_level(doubts) else []
    verdict, reasons = verdict_of(doubts)
    settings = alone.settings | ({"faded": "; ".join(faded[:NAMED_STAGES])} if faded else {})
    figures = {key: value for key, value in alone.checks.items() if key != "draws_needed"}
    return replace(
        alone,
        checks=figures | needed_figure(doubts),
        verdict=verdict,
        reasons=reasons,
        estimated_error=error,
        settings=settings,
    )
