"""`fit` and `update`: check the request, wire the parts together, and write the record."""

import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from flagtorch import runtime
from flagtorch.diagnostics import verdict
from flagtorch.errors import (
    FlagtorchError,
    VerdictWarning,
    listing,
    require_count,
    require_positive,
)
from flagtorch.graph.knn import KnnGraph
from flagtorch.models.binding import bind, inherited_draws
from flagtorch.models.data import tensors
from flagtorch.models.function import LogLikelihood
from flagtorch.models.problem import GibbsUpdate
from flagtorch.outcome import Outcome, blend
from flagtorch.priors.kernels import Kernel, LocalKernel
from flagtorch.report import Report
from flagtorch.reservoir import Reservoir, require_finite
from flagtorch.sampling.processes import Processes, under_torchrun
from flagtorch.sampling.samplers import AutoSampler, GraphSampler
from flagtorch.stage import Plan, Stage

FIRST_DRAWS = 50_000
LEAST_DRAWS = 20_000
RECORDED_ELEMENTS = 200  # whose marginals the history keeps

Names = Sequence[str] | str
ModelLike = Callable[..., Any] | LogLikelihood


def fit(
    model: ModelLike,
    data: Mapping[str, Any] | None = None,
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
) -> Reservoir:
    """The first stage: the posterior under the model's exact prior. Options are as in `update`."""
    if isinstance(sampler, GraphSampler):
        raise FlagtorchError("A first stage has no anchors for a GraphSampler. Leave sampler out.")
    count = FIRST_DRAWS if num_draws is None else num_draws
    plan = Plan(count, LocalKernel(), None, sampler or AutoSampler(), gibbs or {})
    request = _Request(None, model, data, as_names(local), (), (), holder, plan, power, keep_local)
    return request.run(seed, device, distributed)


def update(
    prior: Reservoir,
    model: ModelLike,
    data: Mapping[str, Any] | None = None,
    *,
    local: Names = (),
    holder: str | None = None,
    num_draws: int | None = None,
    kernel: Kernel | None = None,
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
) -> Reservoir:
    """One stage. The reservoir replaces the model's prior on the variables that it holds.

    Args:
        prior: The draws so far.
        model: A Pyro model written for one parameter value, or a `LogLikelihood`.
        data: The model's arguments by name.
        local: Latent variables that belong to this holder and are not passed on.
        holder: A name for the history. A name that is there already is refused.
        num_draws: By default as many as `prior` has, and at least 20,000.
        kernel, graph, sampler: Chosen for you when left at None.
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
    """
    if not isinstance(prior, Reservoir):
        raise FlagtorchError(
            f"prior must be a Reservoir, not a {type(prior).__name__}. Make one with "
            "Reservoir.load, Reservoir.from_draws or read_draws."
        )
    count = max(len(prior), LEAST_DRAWS) if num_draws is None else num_draws
    plan = Plan(count, kernel or LocalKernel(), graph, sampler or AutoSampler(), gibbs or {})
    roles = as_names(local), as_names(new), as_names(keep)
    request = _Request(prior, model, data, *roles, holder, plan, power, keep_local, widen, robust)
    return request.run(seed, device, distributed)


def as_names(names: Names | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names or ())


@dataclass(frozen=True)
class _Request:
    prior: Reservoir | None
    model: ModelLike
    data: Mapping[str, Any] | None
    local: tuple[str, ...]
    new: tuple[str, ...]
    keep: tuple[str, ...]
    holder: str | None
    plan: Plan
    power: float
    keep_local: bool
    widen: float = 1.0
    robust: float | None = None

    @property
    def history(self) -> tuple[Report, ...]:
        return self.prior.history if self.prior else ()

    def __post_init__(self) -> None:
        plan = self.plan
        require_count("num_draws", plan.num_draws, least=2)
        require_positive("power", self.power)
        require_positive("widen", self.widen)
        if self.widen < 1:
            raise FlagtorchError(f"widen must be at least 1: {self.widen} would narrow the prior.")
        if self.robust is not None and not 0 < self.robust < 1:
            raise FlagtorchError(f"robust is a weight between 0 and 1, not {self.robust!r}.")
        for name, value, kinds, example in (
            ("kernel", plan.kernel, Kernel, "ShrinkageKernel(0.22)"),
            ("graph", plan.graph, KnnGraph | None, "KnnGraph(32)"),
            ("sampler", plan.sampler, AutoSampler | GraphSampler, "GraphSampler(0.05)"),
        ):
            if not isinstance(value, kinds):
                raise FlagtorchError(f"{name} must be an object such as {example}, not {value!r}.")
        if stray := [name for name in plan.gibbs if name not in self.local]:
            raise FlagtorchError(f"gibbs names {listing(stray)}, which is not listed in local.")
        if plan.gibbs and self.power != 1:
            raise FlagtorchError(
                "A Gibbs update is for the unpowered likelihood. Drop one of them."
            )
        if self.holder is not None:
            self._check_holder(self.holder)

    def _check_holder(self, holder: str) -> None:
        if not isinstance(holder, str) or not holder.strip():
            raise FlagtorchError(f"holder must be a name, not {holder!r}.")
        for number, stage in enumerate(self.history, 1):
            if stage.holder and stage.holder.strip().casefold() == holder.strip().casefold():
                raise FlagtorchError(
                    f"The holder {holder!r} is already in this reservoir's history (stage "
                    f"{number}), so its data would count twice. Start from the reservoir before "
                    "that stage, or use another name if these are new data."
                )

    def _default_device(self) -> torch.device:
        held = [self.prior.device] if self.prior else []
        devices = held + [tensor.device for tensor in tensors(self.data)]
        return next((device for device in devices if device.type == "cuda"), torch.device("cpu"))

    def run(
        self, seed: int | None, device: torch.device | str | None, distributed: bool | None
    ) -> Reservoir:
        shard = under_torchrun() if distributed is None else distributed
        if shard and str(device) == "cuda":
            device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
        where = runtime.resolve_device(device, self._default_device())
        seed = runtime.resolve_seed(seed)
        processes = Processes(where) if shard else None
        seed = processes.common_seed(seed) if processes else seed
        with runtime.isolated(seed, len(self.history), where) as rng:
            prior = self.prior.to(where) if self.prior else None
            roles = self.local, self.new, self.keep
            problem = bind(self.model, self.data, prior, *roles, self.power, where, processes)
            # The run, the result and working copies; and the prior's rows, centres and tables.
            size = 8 * (3 * problem.width + 16) * self.plan.num_draws
            size += 8 * (4 * problem.inherited + 16) * len(prior or ())
            runtime.require_memory(size, where, "Lower num_draws.")
            if self.robust is not None and problem.skipped:
                raise FlagtorchError(
                    f"robust needs the model's own prior for every shared variable, and it has "
                    f"none for {listing(problem.carried.layout.variables)}. Add one, or leave "
                    "that out with Reservoir.select."
                )
            draws = inherited_draws(problem, prior, self.widen) if prior else None
            stage = Stage(problem, draws, self.plan, rng)
            del draws  # so that the stage can let go of them
            outcome = stage.run()
            if self.robust is not None:
                own = bind(
                    self.model, self.data, None, self.local, (), (), self.power, where, processes
                )
                if missing := problem.kinds.keys() - own.kinds.keys():
                    raise FlagtorchError(f"robust needs a prior for {listing(sorted(missing))}.")
                plan = replace(self.plan, sampler=AutoSampler())
                outcome = blend(outcome, Stage(own, None, plan, rng).run(), self.robust, rng)
            return self._record(outcome, problem.kinds)

    def _record(self, outcome: Outcome, kinds: Mapping[str, str]) -> Reservoir:
        order = dict.fromkeys([*(self.prior or ()), *kinds])
        shared: dict[str, Tensor] = {
            name: outcome.values[name] for name in order if name in kinds and name not in self.local
        }
        for name, values in shared.items():
            require_finite(name, values)
        result = Reservoir(
            shared,
            chains=outcome.chains,
            supports={name: kinds[name] for name in shared},
            local_draws={name: outcome.values[name] for name in self.local if self.keep_local},
        )
        marginals = result.marginals(step=max(1, len(result) // 10_000))
        marginals = dict(list(marginals.items())[:RECORDED_ELEMENTS])
        earlier = self.history[-1].estimated_error if self.history else 0.0
        error = math.hypot(earlier, outcome.error)
        forgets = self.widen > 1 or self.robust is not None
        drift = verdict.relay_drift(() if forgets else self.history, marginals)
        doubts = outcome.doubts + verdict.inherited_doubts(self.history)
        if self.prior and not any(doubt.level for doubt in doubts):
            doubts += verdict.relay_doubts(drift, error)
        level, reasons = verdict.judge(doubts)
        settings = outcome.settings | {"power": float(self.power), "widen": float(self.widen)}
        report = Report(
            self.holder,
            level,
            reasons,
            len(result),
            outcome.effective_size,
            outcome.rhat,
            error,
            outcome.log_evidence,
            outcome.evaluations,
            settings,
            outcome.checks | {"relay_drift": drift[0]},
            marginals,
            self.prior.fingerprint() if self.prior else None,
            outcome.prior_weight,
        )
        if level != "ok":
            warnings.warn(report.verdict_text(), VerdictWarning, stacklevel=4)
        return replace(result, history=(*self.history, report))
