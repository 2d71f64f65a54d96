"""`fit` and `update`."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from flagtorch.errors import FlagtorchError
from flagtorch.files import PathLike
from flagtorch.graph.knn import KnnGraph
from flagtorch.models.problem import GibbsUpdate
from flagtorch.priors.kernels import Kernel, LocalKernel
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims
from flagtorch.sampling.samplers import AutoSampler, GraphSampler
from flagtorch.stage.named import Functions, checked
from flagtorch.stage.request import Request
from flagtorch.stage.revision import Revision
from flagtorch.stage.steps import run_stage
from flagtorch.synthetic.pair import LearnedRows

FIRST_DRAWS = 50_000  # a first stage's noise stays in every later one
LEAST_DRAWS = 20_000  # of an update, which then adds an error of about 0.01

Names = Sequence[str] | str
ModelLike = Any  # a function, a `LogLikelihood`, a `pymc.Model` or a `bambi.Model`


def fit(
    model: ModelLike,
    data: Any = None,
    *,
    local: Names = (),
    holder: str | None = None,
    num_draws: int | None = None,
    sampler: AutoSampler | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    power: float = 1.0,
    gibbs: Mapping[str, GibbsUpdate] | None = None,
    keep_local: bool = False,
    distributed: bool | None = None,
    coords: Coords | None = None,
    dims: Dims | None = None,
    max_evaluations: int | None = None,
    resume: PathLike | None = None,
    quantities: Functions | None = None,
) -> Reservoir:
    """The first stage: the posterior under the model's exact prior. Options are as in `update`."""
    if isinstance(sampler, GraphSampler):
        raise FlagtorchError("A first stage has no anchors for a GraphSampler. Leave sampler out.")
    request = Request(
        model=model,
        data=data,
        num_draws=FIRST_DRAWS if num_draws is None else num_draws,
        local=as_names(local),
        coords=coords,
        dims=dims,
        holder=holder,
        sampler=sampler or AutoSampler(),
        gibbs=gibbs or {},
        power=power,
        keep_local=keep_local,
        max_evaluations=max_evaluations,
        resume=resume,
        quantities=checked(quantities),
    )
    return run_stage(request, seed, device, distributed)


def update(
    prior: Reservoir,
    model: ModelLike,
    data: Any = None,
    *,
    local: Names = (),
    holder: str | None = None,
    num_draws: int | None = None,
    kernel: Kernel | LearnedRows | None = None,
    graph: KnnGraph | None = None,
    sampler: AutoSampler | GraphSampler | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    new: Names = (),
    keep: Names = (),
    widen: float = 1.0,
    power: float = 1.0,
    robust: float | None = None,
    gibbs: Mapping[str, GibbsUpdate] | None = None,
    keep_local: bool = False,
    distributed: bool | None = None,
    coords: Coords | None = None,
    dims: Dims | None = None,
    max_evaluations: int | None = None,
    resume: PathLike | None = None,
    quantities: Functions | None = None,
    old_prior: Any = None,
    discount: float = 1.0,
    replaces: Any = None,
) -> Reservoir:
    """One stage. The reservoir replaces the model's prior on the variables that it holds.

    Args:
        prior: The draws so far.
        model: A Pyro, NumPyro or PyMC model, or a `LogLikelihood`.
        data: The model's arguments, by name or as a tuple. For a `pymc.Model`, its `pm.Data`.
        local: Latent variables that belong to this holder and are not passed on.
        holder: A name for the history. A name that is there already is refused.
        num_draws: By default as many as `prior` has, and at least 20,000.
        kernel, graph, sampler: Chosen for you when left at None. The kernel may also be a module
            from `synthetic_rows`.
        seed: The same seed gives the same draws.
        device: "cpu" or "cuda"; by default where the reservoir or the data are.
        new: Latent variables that are shared from now on, under the model's prior for them.
        keep: Imported variables to carry along although the model does not name them.
        widen: Multiplies the inherited prior's standard deviations.
        power: Raises this holder's likelihood to a power.
        robust: The weight of the model's own prior in a mixture with the reservoir.
        gibbs: For a local variable, a function from all current values (chains first) to a draw
            from its full conditional.
        keep_local: Leave the local variables' draws in `local_draws`, in memory only.
        distributed: Shard the chains over processes; by default, whenever under torchrun.
        coords: Labels for axes, by which groups are matched to the reservoir's. A plate names its
            axis. The labels of shared variables travel with the draws.
        dims: For a variable, the names of its axes that are not plates.
        max_evaluations: A cap on the draws at which the likelihood is evaluated, set-up and checks
            included. Under a small one a surrogate stands in for the likelihood.
        resume: A file that keeps each finished call of a one-draw likelihood. Calls that it holds
            already are not made again, and count towards the cap.
        quantities: Functions by name, each from a dict of draws, draws first, to a tensor. The
            verdict covers them, and `report.quantities` has their errors.
        old_prior: The prior that the draws were made under, which is divided out for the model's:
            a model, a dict of distributions, or "flat". With this or the next two, `data` may be
            left out.
        discount: Raises the old likelihood, and not the old prior, to this power of at most 1.
        replaces: Rows that the draws already count, in the form of `data`. They are taken out.
    """
    require_reservoir("prior", prior)
    request = Request(
        prior=prior,
        model=model,
        data=data,
        num_draws=max(len(prior), LEAST_DRAWS) if num_draws is None else num_draws,
        local=as_names(local),
        new=as_names(new),
        keep=as_names(keep),
        coords=coords,
        dims=dims,
        holder=holder,
        kernel=LocalKernel() if kernel is None or isinstance(kernel, LearnedRows) else kernel,
        rows=kernel if isinstance(kernel, LearnedRows) else None,
        graph=graph,
        sampler=sampler or AutoSampler(),
        gibbs=gibbs or {},
        widen=widen,
        power=power,
        robust=robust,
        revision=Revision(old_prior=old_prior, discount=discount, replaces=replaces),
        keep_local=keep_local,
        max_evaluations=max_evaluations,
        resume=resume,
        quantities=checked(quantities),
    )
    return run_stage(request, seed, device, distributed)


def require_reservoir(what: str, value: object) -> None:
    if not isinstance(value, Reservoir):
        raise FlagtorchError(
            f"{what} must be a Reservoir, not a {type(value).__name__}. Make one with "
            "Reservoir.load, Reservoir.from_draws or read_draws."
        )


def as_names(names: Names | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names or ())
