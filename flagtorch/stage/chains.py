"""Step 3: bring the chains to the posterior, and run them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from flagtorch.graph.knn import Anchors, KnnGraph
from flagtorch.models.problem import Problem
from flagtorch.models.relabelling import Symmetry
from flagtorch.numerics.random import Random
from flagtorch.priors.interface import Prior
from flagtorch.priors.kernels import OrdinaryKernel
from flagtorch.priors.walls import Walls
from flagtorch.sampling.long_chains import run_long_chains
from flagtorch.sampling.neighbors import Neighbors
from flagtorch.sampling.run import Run
from flagtorch.sampling.samplers import AutoSampler
from flagtorch.sampling.state import Target
from flagtorch.sampling.tempering import Start, importance_start, temper
from flagtorch.sampling.tuning import Tuner
from flagtorch.sampling.windows import Hooks, warm_up
from flagtorch.stage.ordering import Relabeller, log_orders, ordered_start
from flagtorch.stage.plan import Initialiser, Plan
from flagtorch.stage.prior import Choice
from flagtorch.stage.request import Request
from flagtorch.stage.view import View
from flagtorch.verdict.rounding import Rounding, held_by_rounding

NEIGHBORS = (2, 32)  # the paper's sqrt(B), within what connects a graph and what fits in memory
MOST_FENCES = 2
AT_A_FENCE = 0.002  # a share of the chains that shows true mass beyond it
CHAINS_FOR_MEDIAN = 256


@dataclass(frozen=True, kw_only=True)
class Chains:
    """A finished run. It holds nothing as large as the prior's anchors."""

    run: Run
    view: View  # in the coordinates of the run
    anchored: bool  # whether each draw descends from one of the reservoir's
    arrived: bool  # whether the warm-up reached the posterior
    failed: float  # the share of the run's calls of one draw that failed
    graph_settings: dict[str, Any]
    symmetry: Symmetry | None = None  # if the chains were kept to one order of the components
    noisy: int | None = None  # a column far out in which the likelihood is rounding error

    def some_points(self) -> Tensor:
        """Each chain's last, without the warp. A chain that is held anywhere is still there."""
        return self.view.unconstrained(self.run.last.position)


def sample(request: Request, problem: Problem, plan: Plan, choice: Choice, rng: Random) -> Chains:
    """Run the chains.

    If some get stuck where the log likelihood is only rounding error, truncate that region and run
    again.
    """
    view = View.of(problem).within(choice.walls if plan.cut else None)
    chains, fences = _run(request, view, plan, choice, rng), list[Walls]()
    while found := _rounding(view, chains, choice):
        if found.wall is None or len(fences) == MOST_FENCES:
            return replace(chains, noisy=found.column)
        fences.append(found.wall)
        view = view.within(found.wall)
        chains = _run(request, view, plan, replace(choice, guide=None), rng)
    for fence in fences:
        # In these chains' own spread. Those that ran away had a far wider one.
        heights = fence.heights(chains.some_points())
        near = heights > -(heights - heights.median()).abs().median()
        if near.double().mean() > AT_A_FENCE:
            return replace(chains, noisy=int(fence.normals.abs().argmax()))
    return chains


def _rounding(view: View, chains: Chains, choice: Choice) -> Rounding | None:
    def from_prior() -> Tensor:
        rng, count = Random(0, view.device), CHAINS_FOR_MEDIAN
        theta = choice.prior.real_draws().even_points(count) if choice.prior else None
        return view.complete(rng.normal(count, 0) if theta is None else theta, rng)

    def log_likelihood(rows: Tensor) -> Tensor:
        return view.evaluate(rows, deterministic=True)[:, 1]

    return held_by_rounding(log_likelihood, chains.some_points(), view.continuous, from_prior)


def _run(request: Request, view: View, plan: Plan, choice: Choice, rng: Random) -> Chains:
    prior, problem = choice.prior, view.likelihood
    view = view.with_prior(prior) if prior else view
    target = view.target(prior.mixture if prior else None, request.gibbs)
    graph = _LazyGraph(request, problem, prior, rng) if prior and prior.anchored else None
    symmetry = None
    if plan.initialiser is Initialiser.WINDOWS:
        arrived, draw = _warmed_up(request, view, target, rng)
    else:
        start = _start(request, view, target, choice, rng)
        if prior is None and plan.may_order:
            view, start, symmetry = ordered_start(view, start)
            target = replace(target, density=view)
        tuner, arrived = Tuner(rng, graph, require_graph=request.graph is not None), start.arrived
        draw = partial(request.sampler.run, start, target, request.num_draws, tuner, rng)
    before = replace(problem.count)
    run = draw()
    failed = problem.check_nans(before)
    problem.model.verify(view.model_columns(run.last.position))
    return Chains(
        run=replace(run, log_evidence=run.log_evidence + log_orders(symmetry)),
        symmetry=symmetry,
        view=view,
        anchored=graph is not None,
        arrived=arrived,
        failed=failed,
        graph_settings=graph.settings() if graph else {"graph": "none"},
    )


def _start(request: Request, view: View, target: Target, choice: Choice, rng: Random) -> Start:
    """Start by importance sampling if the pilot's guide is good enough, and else by tempering."""
    chains, prior = request.sampler.chain_count(request.num_draws), choice.prior
    if choice.guide and (start := importance_start(choice.guide, target, chains, rng)):
        return start
    dim = view.continuous - (prior.draws.dim - prior.free_dim if prior else 0)
    start = temper(target, request.settings.starts(dim, chains), Tuner(rng), rng)
    if choice.guide is None:
        view.speed_up(start.state.position, request.num_draws)
        if view.likelihood.model.hidden:  # their integrals now come from another rule
            terms = view.evaluate(start.state.position)
            start = replace(start, state=replace(start.state, terms=terms, score=None))
    return start.resampled(chains, rng)


def _warmed_up(
    request: Request, view: View, target: Target, rng: Random
) -> tuple[bool, Callable[[], Run]]:
    """Warm up long chains. Return whether they came to rest, and the function that runs them on."""
    relabeller, settings = Relabeller(view.likelihood), request.settings.long_chains
    speed_up = partial(view.speed_up, draws=request.num_draws)
    hooks = Hooks(inherited=view.fitted, speed_up=speed_up, relabelled=relabeller)
    warm = warm_up(target, hooks, settings, rng)

    def draw() -> Run:
        assert isinstance(request.sampler, AutoSampler)
        run = run_long_chains(warm, target, request.sampler, request.num_draws, settings, rng)
        if (symmetry := relabeller.symmetry) is None:
            return run
        run = run.described(labels=f"one order of {symmetry.count} components")
        return replace(run, log_evidence=run.log_evidence + log_orders(symmetry))

    return warm.arrived, draw


class _LazyGraph:
    """The anchor graph, built when a sampler first asks for it."""

    def __init__(self, request: Request, problem: Problem, prior: Prior, rng: Random) -> None:
        neighbors = min(NEIGHBORS[1], max(NEIGHBORS[0], math.isqrt(len(prior.draws))))
        self.graph = request.graph or KnnGraph(neighbors)
        self.whiten = not isinstance(request.kernel, OrdinaryKernel)
        self.problem, self.prior, self.rng = problem, prior, rng
        self.built: Neighbors | None = None

    def __call__(self) -> Neighbors:
        if self.built is None:
            self.built = self.graph.build(self._anchors(), self.whiten)
        return self.built

    def _anchors(self) -> Anchors:
        problem, draws = self.problem, self.prior.draws
        points = self.prior.warp.inv(draws.points)

        def log_likelihood() -> Tensor:
            return problem.evaluate(problem.complete(points, self.rng))[:, 1]

        return Anchors(
            points=points,
            block=draws.block,
            labels=problem.labels[: draws.dim],
            log_likelihood=log_likelihood,
            chains=draws.chains,
        )

    def settings(self) -> dict[str, Any]:
        if self.built is None:
            return {"graph": "none"}
        return {
            "graph": "symmetric" if self.graph.symmetric else "directed",
            "neighbors": int(self.graph.neighbors),
            "embedded": self.graph.embedding is not None,
        }
