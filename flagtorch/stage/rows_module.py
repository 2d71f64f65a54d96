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
    """Make the Lightning module that learns synthetic rows, so that you can train it yourself.

    Synthetic rows are made-up, weighted data on which the model's own likelihood explains the draws
    of `prior`. Train the module with `Trainer().fit(module)`, or leave that to its first use. Pass
    it as `kernel` to `update` or to `FittedPrior`.

    Args:
        prior: The draws that the rows are to explain.
        model: A Pyro, NumPyro or PyMC model.
        data: Shows what rows look like. These rows are not counted as observations.
        rows: About how many rows each of two fits gets; each fit learns from half of the draws. The
            default is 1.5 for each parameter, but from 64 to 256.
        local: The names of latent variables that belong to this holder. See `update`.
        new: The names of latent variables that `prior` lacks and that are shared from now on. See
            `update`.
        keep: The names of variables in another tool's draws to carry along although the model does
            not sample them. See `update`.
        coords: The labels along each named axis, by which groups are matched. See `update`.
        dims: For a variable, the names of its axes that are not plates, as in `{"beta": ["term"]}`.
        seed: The same seed gives the same starting rows. The default is a fresh random seed.
        device: Where to compute, "cpu" or "cuda". The default is the GPU if `prior` or the data are
            on one, and otherwise the CPU.

    Returns:
        An untrained `embeddings.SyntheticRows`.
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
