"""Step 1: check what a stage is asked to do, and bind the model to the data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from flagtorch.calls.ledger import Ledger
from flagtorch.errors import FlagtorchError, listing, require_count, require_positive
from flagtorch.files import PathLike
from flagtorch.graph.knn import KnnGraph
from flagtorch.models.binding import inherited_draws
from flagtorch.models.data import tensors
from flagtorch.models.function import LogLikelihood
from flagtorch.models.problem import GibbsUpdate, Problem
from flagtorch.numerics.random import Random
from flagtorch.priors.kernels import Kernel, LocalKernel
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.axes import Coords, Dims
from flagtorch.reservoir.lineage import WITHOUT, main_line
from flagtorch.reservoir.report import Report
from flagtorch.sampling.samplers import AutoSampler, GraphSampler
from flagtorch.stage.named import Functions
from flagtorch.stage.plan import DISTANCE_DRAWS, Facts, Plan, Settings, measured_plan
from flagtorch.stage.revision import Revision
from flagtorch.synthetic.pair import LearnedRows


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `update`. `prior` is None for the model's own prior."""

    prior: Reservoir | None = None
    model: Any
    data: Mapping[str, Any] | None
    num_draws: int
    local: tuple[str, ...] = ()
    new: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    coords: Coords | None = None
    dims: Dims | None = None
    holder: str | None = None
    kernel: Kernel = field(default_factory=LocalKernel)
    rows: LearnedRows | None = None  # the user's own, in the place of a kernel
    graph: KnnGraph | None = None
    sampler: AutoSampler | GraphSampler = field(default_factory=AutoSampler)
    gibbs: Mapping[str, GibbsUpdate] = field(default_factory=dict)
    widen: float = 1.0
    power: float = 1.0
    robust: float | None = None
    revision: Revision = field(default_factory=Revision)
    keep_local: bool = False
    quantities: Functions = field(default_factory=dict)
    sampled: tuple[str, ...] = ()  # local variables that could not be summed out after all
    max_evaluations: int | None = None
    resume: PathLike | None = None
    ledger: Ledger = field(default_factory=Ledger.unlimited)  # opened as the stage begins
    settings: Settings = field(default_factory=Settings)

    @property
    def history(self) -> tuple[Report, ...]:
        return self.prior.history if self.prior else ()

    @property
    def wants_graph(self) -> bool:
        if isinstance(self.sampler, GraphSampler):
            return self.sampler.refresh < 1
        return self.graph is not None

    @property
    def affords_chains(self) -> bool:
        """Whether chains on the likelihood itself could finish within the cap."""
        return self.settings.affords_chains(self.max_evaluations, self.num_draws)

    @property
    def one_by_one(self) -> bool:
        return isinstance(self.model, LogLikelihood) and not self.model.batched

    def has_scarce_calls(self, problem: Problem) -> bool:
        return bool(self.max_evaluations or problem.model.counts_calls)

    def __post_init__(self) -> None:
        if self.max_evaluations is not None:
            require_count("max_evaluations", self.max_evaluations)
        if self.resume is not None and not self.one_by_one:
            raise FlagtorchError(
                "resume keeps calls of one draw: LogLikelihood(fn, batched=False)."
            )
        require_count("num_draws", self.num_draws, least=2)
        require_positive("power", self.power)
        require_positive("widen", self.widen)
        if self.widen < 1:
            raise FlagtorchError(f"widen must be at least 1: {self.widen} would narrow the prior.")
        if self.robust is not None and not 0 < self.robust < 1:
            raise FlagtorchError(f"robust is a weight between 0 and 1, not {self.robust!r}.")
        for name, value, kinds, example in (
            ("kernel", self.kernel, Kernel, "ShrinkageKernel(0.22)"),
            ("graph", self.graph, KnnGraph | None, "KnnGraph(32)"),
            ("sampler", self.sampler, AutoSampler | GraphSampler, "GraphSampler(0.05)"),
        ):
            if not isinstance(value, kinds):
                raise FlagtorchError(f"{name} must be an object such as {example}, not {value!r}.")
        if self.rows is not None and (
            self.wants_graph or self.widen != 1 or not isinstance(self.sampler, AutoSampler)
        ):
            raise FlagtorchError(
                "Synthetic rows have no anchors, so they go with no graph, GraphSampler or widen. "
                "Drop one of them."
            )
        if stray := [name for name in self.gibbs if name not in self.local]:
            raise FlagtorchError(f"gibbs names {listing(stray)}, which is not listed in local.")
        if self.gibbs and self.power != 1:
            raise FlagtorchError(
                "A Gibbs update is for the unpowered likelihood. Drop one of them."
            )
        if self.holder is not None:
            self._check_holder(self.holder)
        self._check_revision()

    def _check_revision(self) -> None:
        revision = self.revision
        if revision and self.robust is not None:
            raise FlagtorchError(
                "robust weighs a prior that sums to one, so it cannot go with old_prior, discount "
                "or replaces. Update with those and no data first, and then with robust."
            )
        if revision and (self.widen != 1 or self.gibbs):
            raise FlagtorchError(
                "old_prior, discount and replaces go with neither widen nor gibbs. Drop one."
            )
        paper = self.kernel != LocalKernel() or self.graph or isinstance(self.sampler, GraphSampler)
        if revision.discount != 1 and paper:
            raise FlagtorchError(
                "discount raises a smooth fit to a power. Leave the kernel, the graph and the "
                "sampler to be chosen."
            )
        if revision.replaces is not None and (self.one_by_one or self.max_evaluations):
            raise FlagtorchError(
                "replaces needs a batched likelihood and no max_evaluations. Or write one "
                "LogLikelihood that subtracts the replaced rows' log likelihood itself."
            )

    def _check_holder(self, holder: str) -> None:
        if not isinstance(holder, str) or not holder.strip():
            raise FlagtorchError(f"holder must be a name, not {holder!r}.")
        for number, stage in enumerate(self.history if self.revision.replaces is None else (), 1):
            if stage.holder and stage.holder.strip().casefold() == holder.strip().casefold():
                raise FlagtorchError(
                    f"The holder {holder!r} is already in this reservoir's history (stage "
                    f"{number}), so its data would count twice. Start from the reservoir before "
                    "that stage, or use another name if these are new data. If they repeat its "
                    "earlier rows, give those as replaces."
                )

    def plan(self, problem: Problem, learned: bool = False) -> Plan:
        """Plan the stage. `learned` says that its prior has turned out to be synthetic rows."""
        local, auto = isinstance(self.kernel, LocalKernel), isinstance(self.sampler, AutoSampler)
        facts = Facts(
            draws=self.num_draws,
            reservoir=self.prior is not None,
            own=problem.continuous - problem.inherited,
            learned=problem.inherited if learned else 0,
            discrete=problem.width > problem.continuous,
            carried=problem.skipped > 0,
            differentiable=problem.differentiable,
            scarce_calls=self.has_scarce_calls(problem),
            earlier_stages=len(main_line(self.history)),
            paper_kernel=not local,
            set_kernel=local and self.kernel != LocalKernel(),
            graph=self.graph is not None,
            graph_sampler=not auto,
            set_chains=auto and self.sampler.chains is not None,
            gibbs=bool(self.gibbs),
            widened=self.widen != 1,
            discounted=self.revision.discount != 1,
            cavity=bool(self.history) and WITHOUT in self.history[-1].settings,
        )

        def log_likelihood() -> Tensor:
            rng = Random(0, problem.discrete_bounds.device)
            theta = rng.normal(DISTANCE_DRAWS, 0)
            if self.prior:
                theta = inherited_draws(problem, self.prior, self.widen).even_points(DISTANCE_DRAWS)
            return problem.evaluate(problem.complete(theta, rng))[:, 1]

        return measured_plan(facts, self.settings, log_likelihood)

    def default_device(self) -> torch.device:
        held = [self.prior.device] if self.prior else []
        devices = held + [tensor.device for tensor in tensors(self.data)]
        return next((device for device in devices if device.type == "cuda"), torch.device("cpu"))
