"""Bind a stage's model to its data, and to whatever revises the old draws."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from flagtorch import runtime
from flagtorch.errors import FlagtorchError, listing, notice
from flagtorch.models.binding import bind, inherited_draws
from flagtorch.models.data import argument_names
from flagtorch.models.emulated import PriorAlone
from flagtorch.models.function import LogLikelihood, without_likelihood
from flagtorch.models.old_prior import OldPrior
from flagtorch.models.own_prior import OwnPrior
from flagtorch.models.prior_only import (
    NeedsData,
    as_first_stage,
    bound_for_prior,
    required_arguments,
    within_supports,
)
from flagtorch.models.problem import Distribute, Problem
from flagtorch.models.refusals import NoObservations
from flagtorch.models.replaced import Replaced
from flagtorch.models.translation import places_of
from flagtorch.numerics.random import Random
from flagtorch.reservoir import Reservoir
from flagtorch.sampling.samplers import AutoSampler
from flagtorch.stage.request import Request
from flagtorch.stage.revision import Reviser

REVISED_ROWS = 1024


def placed_on(request: Request, device: torch.device) -> Request:
    """Move the reservoir there. Under a new prior, leave out the draws that it rules out."""
    if (prior := request.prior and request.prior.to(device)) is None:
        return request
    if request.revision.old_prior is not None and not request.one_by_one:
        prior = within_supports(prior, as_first_stage(request.model, request.data, prior))
    return replace(request, prior=prior)


def bound_problem(request: Request, device: torch.device, distribute: Distribute | None) -> Problem:
    """Return the model with its data and roles, if the stage fits in memory."""
    options = {"local": request.local, "new": request.new, "device": device}
    options |= {"coords": request.coords, "dims": request.dims}
    options |= {"sampled": (*request.gibbs, *request.sampled)}
    options |= {"new_parents": () if request.revision.old_prior is None else request.new}
    problem = _bound(request, keep=request.keep, distribute=distribute, **options)
    # The run, the result and working copies; and the prior's rows, centres and tables.
    size = 8 * (3 * problem.width + 16) * request.num_draws
    size += 8 * (4 * problem.inherited + 16) * len(request.prior or ())
    runtime.require_memory(size, device, "Lower num_draws.")
    if request.robust is not None and problem.skipped:
        raise FlagtorchError(
            f"robust needs the model's own prior for every shared variable, and it has none for "
            f"{listing(problem.carried.layout.variables)}. Add one, or leave that out with "
            "Reservoir.select. For absent groups, give the model those too, with no rows."
        )
    return _revised(request, problem, options) if request.revision else problem


def _bound(request: Request, **options: Any) -> Problem:
    """A stage that revises the draws may have no data. Only the model's prior is then used."""
    model, prior = request.model, request.prior
    may_lack_data = bool(request.revision) and request.data is None
    if not (may_lack_data and prior and _needs_data(model, prior)):
        try:
            return bind(
                model,
                request.data,
                prior,
                integrate=isinstance(request.sampler, AutoSampler) and request.affords_chains,
                power=request.power,
                ledger=request.ledger,
                **options,
            )
        except NoObservations:
            if not may_lack_data:
                raise
    assert prior is not None
    if isinstance(model, LogLikelihood):
        model = replace(
            without_likelihood(model, prior, [prior], prior.names)[0], priors=model.priors
        )
    try:
        problem = bound_for_prior(model, None, prior, no_other_groups=True, **options)
    except NeedsData:
        raise FlagtorchError(
            "With no data, the model's prior must not depend on its arguments, and its groups must "
            "be the reservoir's. Give a model of the prior alone, which takes no arguments."
        ) from None
    problem.model, problem.power = PriorAlone(problem.model, request.new), 1.0
    return problem


def _needs_data(model: Any, prior: Reservoir) -> bool:
    """A PyMC model holds its own rows. A plain function may take variables, or a dict of them."""
    if not isinstance(model, LogLikelihood):
        return callable(model) and bool(required_arguments(model))
    names = argument_names(model.fn) or {}
    others = [n for n, needed in names.items() if needed and n not in (*prior, *model.priors)]
    return len(others) > names.keys().isdisjoint([*prior, *model.priors])


def plausible_rows(request: Request, problem: Problem, count: int) -> Tensor:
    rng, prior = Random(0, problem.discrete_bounds.device), request.prior
    theta = inherited_draws(problem, prior).even_points(count) if prior else rng.normal(count, 0)
    with runtime.aside(rng.device):
        return problem.complete(theta, rng)


def _revised(request: Request, problem: Problem, options: dict[str, Any]) -> Problem:
    revision, prior, old, replaced = request.revision, request.prior, None, None
    assert prior is not None
    if revision.changes_prior and isinstance(request.model, LogLikelihood):
        variables = problem.model.layout.variables
        if flat := [name for name in variables if name not in request.model.priors]:
            notice(f"{listing(flat)} has no prior in priors=, so it is taken as flat.")
    own = OwnPrior(problem, rows := plausible_rows(request, problem, REVISED_ROWS))
    if revision.old_prior is not None:
        places = [places_of(problem, prior)]
        old = OldPrior(revision.old_prior, problem, own, prior, places, request.data)
    if revision.replaces is not None:
        replaced = Replaced(request.model, revision.replaces, prior, problem, rows, **options)
    return problem.tilted(Reviser.of(problem, own, revision.discount, old, replaced, rows))
