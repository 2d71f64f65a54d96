"""Step 3: bring the chains to the posterior, and run them."""

import math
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
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.neighbors import Neighbors
from flagtorch.sampling.samplers import Run
from flagtorch.sampling.state import Target
from flagtorch.sampling.tempering import Start, importance_start, temper
from flagtorch.sampling.tuning import Tuner
from flagtorch.stage.ordering import log_orders, ordered_start
from flagtorch.stage.prior import Choice, is_wide, particle_count, speed_up, target_of
from flagtorch.stage.request import Request
from flagtorch.stage.wide import warmed_up
from flagtorch.verdict.rounding import Rounding, held_by_rounding

DISTINCT_STARTS = 2048  # further chains start from copies, which the warm-up parts
NEIGHBORS = (2, 32)  # the paper's sqrt(B), within what connects a graph and what fits in memory
MOST_FENCES = 2
AT_A_FENCE = 0.002  # a share of the chains that shows true mass beyond it
CHAINS_FOR_MEDIAN = 256


@dataclass(frozen=True, kw_only=True)
class Chains:
    """A finished run. It holds nothing as large as the prior's anchors."""

    run: Run
    view: Problem  # in the coordinates of the run
    anchored: bool  # whether each draw descends from one of the reservoir's
    arrived: bool  # whether the warm-up reached the posterior
    failed: float  # the share of the run's calls of one draw that failed
    graph_settings: dict[str, Any]
    symmetry: Symmetry | None = None  # if the chains were kept to one order of the components
    noisy: int | None = None  # a column far out in which the likelihood is rounding error

    def some_points(self) -> Tensor:
        """Each chain's last, without the warp. A chain that is held anywhere is still there."""
        return self.view.unconstrained(self.run.last.position)


def sample(request: Request, problem: Problem, choice: Choice, rng: Random) -> Chains:
    """Chains that rounding error holds are run again, behind a wall that keeps them from it."""
    problem = problem.within(choice.walls if choice.cut else None)
    chains, fences = _run(request, problem, choice, rng), list[Walls]()
    while found := _rounding(problem, chains, choice):
        if found.wall is None or len(fences) == MOST_FENCES:
            return replace(chains, noisy=found.column)
        fences.append(found.wall)
        problem = problem.within(found.wall)
        chains = _run(request, problem, replace(choice, guide=None), rng)
    for fence in fences:
        # In these chains' own spread. Those that ran away had a far wider one.
        heights = fence.heights(chains.some_points())
        near = heights > -(heights - heights.median()).abs().median()
        if near.double().mean() > AT_A_FENCE:
            return replace(chains, noisy=int(fence.normals.abs().argmax()))
    return chains


def _rounding(problem: Problem, chains: Chains, choice: Choice) -> Rounding | None:
    def from_prior() -> Tensor:
        rng, count = Random(0, problem.discrete_bounds.device), CHAINS_FOR_MEDIAN
        theta = choice.prior.real_draws().even_points(count) if choice.prior else None
        return problem.complete(rng.normal(count, 0) if theta is None else theta, rng)

    def log_likelihood(rows: Tensor) -> Tensor:
        return problem.evaluate(rows, steady=True)[:, 1]

    return held_by_rounding(log_likelihood, chains.some_points(), problem.continuous, from_prior)


def _run(request: Request, problem: Problem, choice: Choice, rng: Random) -> Chains:
    prior = choice.prior
    view = problem.seen_through(prior.warp, prior.smooth.correction) if prior else problem
    view = view.under(prior.standalone) if prior and prior.standalone else view
    target = target_of(request, view, prior.mixture if prior else KernelMixture.empty(rng.device))
    graph = _LazyGraph(request, problem, prior, rng) if prior and prior.anchored else None
    symmetry = None
    if is_wide(request, problem):
        arrived, draw = warmed_up(request, view, target, rng)
    else:
        start = _start(request, view, target, choice, rng)
        if prior is None:
            view, start, symmetry = ordered_start(request, view, start)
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


def _start(request: Request, view: Problem, target: Target, choice: Choice, rng: Random) -> Start:
    """By importance sampling if the pilot's guide is good enough, and by tempering otherwise."""
    chains = request.sampler.chain_count(request.num_draws)
    if choice.guide and (start := importance_start(choice.guide, target, chains, rng)):
        return start
    particles = max(particle_count(view, choice.prior), min(chains, DISTINCT_STARTS))
    start = temper(target, particles, Tuner(rng), rng)
    if choice.guide is None:
        speed_up(request, view, start.state.position)
        if view.model.hidden:  # their integrals now come from another rule
            start = replace(
                start,
                state=replace(start.state, terms=view.evaluate(start.state.position), score=None),
            )
    return start.resampled(chains, rng)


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
        points = self.prior.warp.inverse(draws.points)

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
