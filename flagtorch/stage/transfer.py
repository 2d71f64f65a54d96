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
    """Sample the posterior under the model's own prior. This is the first stage of a relay.

    The result can be the prior of a later `update`. A verdict other than "ok" gives a
    `VerdictWarning`.

    Args:
        model: A Pyro, NumPyro, PyMC or Bambi model, or a `LogLikelihood`.
        data: The model's arguments, as a dict by name. A model function also takes a tuple. For a
            `pymc.Model`, new values for its `pm.Data`, if any.
        local: The names of latent variables that belong to this holder and are not passed on. All
            other latent variables are shared.
        holder: A name for this data set or its owner, which the history records.
        num_draws: How many draws to make. The default is 50,000.
        sampler: An `AutoSampler` with settings of your own. The default is `AutoSampler()`.
        seed: The same seed gives the same draws. The default is a fresh random seed, or the one
            that the `resume` file records.
        device: Where to compute, "cpu" or "cuda". The default is the GPU if the data are on one,
            and otherwise the CPU.
        power: The power, above 0, to which the likelihood of `data` is raised.
        gibbs: For a variable in `local`, a function that draws it from its full conditional. The
            function gets a dict of all the variables' current values, each as `[chains, ...]`, and
            returns one draw for each chain.
        keep_local: Whether to keep the local variables' draws in the result's `local_draws`, in
            memory only.
        distributed: Whether to share the chains' work among the processes that `torchrun` started.
            By default that is done whenever the program runs under `torchrun`.
        coords: The labels along each named axis, as in `{"county": ["Aitkin", "Anoka"]}`. A plate
            names its axis. The labels of shared variables are stored with the draws.
        dims: For a variable, the names of its axes that are not plates, as in `{"beta": ["term"]}`.
        max_evaluations: The most draws at which the likelihood may be evaluated, set-up and checks
            included. The default is no limit. If the limit is too low for the chains, a surrogate
            is fitted to the likelihood and stands in for it.
        resume: A file that records each finished call of a `LogLikelihood` with `batched=False`, so
            that an interrupted run can go on. Calls that it holds already are not made again, and
            count towards `max_evaluations`.
        quantities: Derived quantities that the verdict should also cover, as functions by name.
            Each gets a dict of tensors, `[draws, ...]`, and returns a tensor with the draws first.
            `report.quantities` has their summaries and estimated errors.

    Returns:
        The draws of the shared variables. Its `report` has the verdict and the diagnostics.
    """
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
    """Sample the posterior of new data, with earlier draws as the prior.

    The target is proportional to `q(theta) * p(data | theta)`, where `q` is a density that is
    fitted to the draws of `prior`. It replaces the model's prior on the variables that `prior`
    holds. Name each other latent variable in `local` or in `new`. A verdict other than "ok" gives a
    `VerdictWarning`.

    Args:
        prior: The earlier posterior draws, from `fit`, `update`, `read_draws` or the like.
        model: A Pyro, NumPyro, PyMC or Bambi model, or a `LogLikelihood`.
        data: The model's arguments, as a dict by name. A model function also takes a tuple. For a
            `pymc.Model`, new values for its `pm.Data`, if any. With `old_prior`, `discount` or
            `replaces` it may be left out, and the result is then the revised prior itself.
        local: The names of latent variables that belong to this holder and are not passed on.
        holder: A name for this data set or its owner, which the history records. A name that the
            history has already is refused, unless `replaces` is given, since those data would count
            twice.
        num_draws: How many draws to make. The default is as many as `prior` has, and at least
            20,000.
        kernel: How `q` is made from the draws: a `LocalKernel`, `ShrinkageKernel` or
            `OrdinaryKernel`, or a module from `synthetic_rows`. The default, `LocalKernel()`,
            compares several kinds of fit on held-out draws.
        graph: A `KnnGraph` of the earlier draws, along which the sampler also proposes moves. The
            default sampler uses no graph unless you pass one.
        sampler: An `AutoSampler` or a `GraphSampler`. The default is `AutoSampler()`.
        seed: The same seed gives the same draws. The default is a fresh random seed, or the one
            that the `resume` file records.
        device: Where to compute, "cpu" or "cuda". The default is the GPU if `prior` or the data are
            on one, and otherwise the CPU.
        new: The names of latent variables that `prior` lacks and that are shared from now on. They
            get the model's prior.
        keep: The names of variables in another tool's draws to carry along although the model does
            not sample them. Otherwise such variables are left out, with a notice.
        widen: A factor of at least 1 on the prior's standard deviations. Each earlier draw is moved
            so many times as far from the mean, on the unconstrained scale.
        power: The power, above 0, to which the likelihood of `data` is raised.
        robust: A weight `w` between 0 and 1, which makes the prior the mixture
            `(1 - w) * q + w * the model's prior`. `report.prior_weight` is that weight after the
            data.
        gibbs: For a variable in `local`, a function that draws it from its full conditional. The
            function gets a dict of all the variables' current values, each as `[chains, ...]`, and
            returns one draw for each chain.
        keep_local: Whether to keep the local variables' draws in the result's `local_draws`, in
            memory only.
        distributed: Whether to share the chains' work among the processes that `torchrun` started.
            By default that is done whenever the program runs under `torchrun`.
        coords: The labels along each named axis, as in `{"county": ["Aitkin", "Anoka"]}`. Groups
            are matched to those of `prior` by these labels. A plate names its axis. The labels of
            shared variables are stored with the draws.
        dims: For a variable, the names of its axes that are not plates, as in `{"beta": ["term"]}`.
        max_evaluations: The most draws at which the likelihood may be evaluated, set-up and checks
            included. The default is no limit. If the limit is too low for the chains, a surrogate
            is fitted to the likelihood and stands in for it.
        resume: A file that records each finished call of a `LogLikelihood` with `batched=False`, so
            that an interrupted run can go on. Calls that it holds already are not made again, and
            count towards `max_evaluations`.
        quantities: Derived quantities that the verdict should also cover, as functions by name.
            Each gets a dict of tensors, `[draws, ...]`, and returns a tensor with the draws first.
            `report.quantities` has their summaries and estimated errors.
        old_prior: The prior that the earlier draws were made under, if it is not the model's: a
            model, a dict of distributions by variable, or "flat". It is divided out, and the
            model's prior takes its place.
        discount: The power, above 0 and at most 1, to which the earlier data's likelihood is
            raised. Their prior keeps its full weight, so this gives a power prior.
        replaces: Rows that the earlier draws already count, in the same form as `data`. Their
            likelihood is divided out.

    Returns:
        The draws of the shared variables. Its `report` has this stage's verdict and diagnostics,
            and its `history` has the earlier stages' too.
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
