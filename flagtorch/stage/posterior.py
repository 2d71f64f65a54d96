"""Steps 2 to 4 for one bound problem: by chains or, where no prior fits, by reweighting."""

from dataclasses import replace

import torch
from torch import Tensor

from flagtorch.models.emulated import EmulatedModel
from flagtorch.models.problem import Problem
from flagtorch.models.relabelling import Symmetry
from flagtorch.numerics.random import Random
from flagtorch.progress import phase
from flagtorch.stage.calibration import calibrate, calibrating_draws
from flagtorch.stage.chains import sample
from flagtorch.stage.judgement import Findings, judge, judge_weights
from flagtorch.stage.ordering import MARK, ordered_prior
from flagtorch.stage.outcome import Outcome, kept_rows, named_draws
from flagtorch.stage.plan import Plan
from flagtorch.stage.prior import Choice, choose_prior
from flagtorch.stage.quantities import Quantities
from flagtorch.stage.request import Request
from flagtorch.stage.revision import Reviser
from flagtorch.stage.reweighting import reweighted
from flagtorch.stage.view import View


def posterior(request: Request, problem: Problem, rng: Random) -> Outcome:
    """Plan, choose the prior, sample and judge. The report's settings say what was planned."""
    plan, settings = request.plan(problem), request.settings
    request, symmetry = ordered_prior(request, problem, rng) if plan.may_order else (request, None)
    quantities = quantities_of(request, problem)
    phase("fitting the prior")
    choice = choose_prior(request, problem, plan, rng)
    if plan.may_reweight and choice.trial and not choice.faithful:
        least = (settings.error_of_gap * choice.trial.fidelity.gap) ** -2
        if outcome := _by_weights(request, quantities, plan, choice, least, symmetry, rng):
            return outcome
    if choice.learned and not problem.model.hidden:  # integrals leave no funnel, and few columns
        plan = request.plan(problem, learned=True)
        sampling = choice.learned.pair.task.settings.sampling(settings.sampling)
        request = replace(request, settings=replace(settings, sampling=sampling))
    if isinstance(problem.tilt, Reviser) and choice.prior:
        quantities.problem = problem = problem.tilted(problem.tilt.under(choice.prior))
    phase("running the chains")
    chains = sample(request, problem, plan, choice, rng)
    phase("judging the result")
    findings = judge(request, quantities, plan, choice, chains)
    earlier = calibrating_draws(choice, request.num_draws) if plan.may_calibrate else None
    del choice  # the result takes the anchors' memory
    rows, chain = kept_rows(request, chains)
    if earlier is not None:
        rows, findings = calibrate(problem, earlier, chains, rows, findings, rng)
    position, symmetry = chains.run.trace.position, symmetry or chains.symmetry
    drawn = _outcome(request, quantities, chains.view, position, rows, findings, symmetry, rng)
    return replace(drawn, chains=chain)


def quantities_of(request: Request, problem: Problem) -> Quantities:
    return Quantities.of(problem, request.quantities, request.has_scarce_calls(problem))


def _outcome(
    request: Request,
    quantities: Quantities,
    view: View,
    position: Tensor,
    rows: Tensor,
    found: Findings,
    symmetry: Symmetry | None,
    rng: Random,
) -> Outcome:
    if symmetry is not None:
        position = symmetry.shuffled(view.unconstrained(position[rows]), rng)
        view, rows = View.of(symmetry.problem), torch.arange(len(rows), device=rng.device)
        found = replace(found, settings=found.settings | {MARK: symmetry.count})
    emulated = isinstance(view.likelihood.model, EmulatedModel)
    columns = view.model_columns(position[rows]) if emulated else None
    values = named_draws(request, view, position, rows, rng)
    named = quantities.named(view.unconstrained(position[rows])) if request.quantities else {}
    return Outcome(values=values, named=named, chains=None, findings=found, columns=columns)


def _by_weights(
    request: Request,
    quantities: Quantities,
    plan: Plan,
    choice: Choice,
    least: float,
    symmetry: Symmetry | None,
    rng: Random,
) -> Outcome | None:
    """Resample the real draws. Return None if they are then worth fewer than `least`."""
    assert choice.prior is not None
    problem = quantities.problem
    found = reweighted(problem, choice.prior.real_draws(), request.num_draws, rng)
    if not found.effective >= least:
        return None
    rows = rng.resample(found.weights, request.num_draws)
    findings = judge_weights(quantities, plan, choice, found, rows)
    return _outcome(
        request, quantities, View.of(problem), found.position, rows, findings, symmetry, rng
    )
