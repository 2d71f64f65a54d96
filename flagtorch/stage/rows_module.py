"""`synthetic_rows`: the Lightning module that `update` would train, for a Trainer of one's own."""

import importlib
from dataclasses import replace
from typing import Any

import torch

from flagtorch import runtime
from flagtorch.errors import FlagtorchError, require_count
from flagtorch.models.binding import inherited_draws
from flagtorch.models.own_prior import model_prior_of
from flagtorch.models.template import task_of
from flagtorch.priors.interface import Options
from flagtorch.priors.kernels import LocalKernel
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims
from flagtorch.stage.binding import bound_problem
from flagtorch.stage.ordering import ordered_prior
from flagtorch.stage.request import Request
from flagtorch.stage.transfer import ModelLike, Names, as_names, require_reservoir
from flagtorch.synthetic.pair import Pair


def synthetic_rows(
    prior: Reservoir,
    model: ModelLike,
    data: Any = None,
    *,
    rows: int | None = None,
    local: Names = (),
    new: Names = (),
    keep: Names = (),
    coords: Coords | None = None,
    dims: Dims | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
) -> Any:
    """Return an untrained `embeddings.SyntheticRows` for the draws of `prior`.

    Train it with `Trainer().fit(module)`, or leave that to its first use. Pass it as `kernel` to
    `update` or to `FittedPrior`.

    Args:
        prior: The draws that the rows are to explain.
        model: A Pyro, NumPyro or PyMC model.
        data: Shows what rows look like. These rows are not counted.
        rows: About how many each of the two fits gets. By default that follows the parameters.
        local, new, keep, coords, dims, seed, device: As in `update`.
    """
    require_reservoir("prior", prior)
    if rows is not None:
        require_count("rows", rows)
    request = Request(
        prior=prior,
        model=model,
        data=data,
        num_draws=2,
        local=as_names(local),
        new=as_names(new),
        keep=as_names(keep),
        coords=coords,
        dims=dims,
    )
    where = runtime.resolve_device(device, request.default_device())
    prior, settings = prior.to(where), request.settings.learning
    with runtime.isolated(runtime.resolve_seed(seed), -1, where) as rng:
        problem = bound_problem(request := replace(request, prior=prior), where, None)
        if request.plan(problem).may_order:
            prior = ordered_prior(request, problem, rng)[0].prior or prior
        draws = inherited_draws(problem, prior)
        options = Options(kernel=LocalKernel(), known=model_prior_of(problem, draws.points))
        task = task_of(problem, draws, options, settings)
        if isinstance(task, str) or not (
            pair := Pair.of(task, rows or settings.row_count(draws.dim), rng)
        ):
            why = task if isinstance(task, str) else "no row has a finite likelihood at the draws"
            raise FlagtorchError(f"Synthetic rows cannot be learned: {why}. Leave kernel out.")
    return importlib.import_module("flagtorch.embeddings").SyntheticRows(pair)
