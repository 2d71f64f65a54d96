"""Step 3: bring the chains to the posterior, and run them."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from flagtorch.graph.knn import Anchors, KnnGraph
from flagtorch.models.problem import Problem
from flagtorch.models.relabelling import Symmetry
from flagtorch.numerics.random import Random
from flagtorch.priors.interface import Prior
from flagtorch.priors.kernels import OrdinaryKernel
from flagtorch.priors.synthetic import Synthetic
from flagtorch.priors.walls import Walls
from flagtorch.sampling.neighbors import Neighbors
from flagtorch.sampling.run import Run
from flagtorch.sampling.start import Start, importance_start
from flagtorch.sampling.state import Target
from flagtorch.sampling.tuning import Tuner
from flagtorch.sampling.windows import Hooks
from flagtorch.stage.ordering import Relabeller, log_orders, matched_start, ordered_start
from flagtorch.stage.plan import Plan
from flagtorch.stage.prior import Choice
from flagtorch.stage.request import Request
from flagtorch.stage.view import View
from flagtorch.verdict.rounding import Rounding, held_by_rounding

# The paper's sqrt(B), within what connects a graph and what fits in memory.
LEAST_NEIGHBORS, MOST_NEIGHBORS = 2, 32
AT_A_WALL = 0.002  # a share of the chains that shows true mass beyond it
CHAINS_FOR_MEDIAN = 256
PREDICTED_ROWS = 64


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
        """Return each chain's last point, without the warp. A stuck chain is still stuck there."""
        return self.view.unconstrained(self.run.last.position)


def sample(request: Request, problem: Problem, plan: Plan, choice: Choice, rng: Random) -> Chains:
    """Run the chains.

    If some get stuck where the log likelihood is only rounding error, truncate that region and run
    again.
    """
    view = View.of(problem).within(choice.walls if plan.cut else None)
    chains, truncations = _run(request, view, plan, choice, rng), list[Walls]()
    while found := _rounding(view, chains, choice):
        if found.wall is None or len(truncations) == request.settings.most_truncations:
            return replace(chains, noisy=found.column)
        truncations.append(found.wall)
        view = view.within(found.wall)
        chains = _run(request, view, plan, replace(choice, guide=None), rng)
    for wall in truncations:
        # In these chains' own spread. Those that ran away had a far wider one.
        heights = wall.heights(chains.some_points())
        near = heights > -(heights - heights.median()).abs().median()
        if near.double().mean() > AT_A_WALL:
            return replace(chains, noisy=int(wall.normals.abs().argmax()))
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
    if choice.learned:
        target = replace(target, predictions=partial(_predictions, problem, choice.learned))
    graph = _LazyGraph(request, problem, prior, rng) if prior and prior.anchored else None
    relabeller, symmetry = Relabeller(problem), None
    start = _start(request, view, target, plan, choice, relabeller, rng)
    if relabeller.symmetry:
        start, symmetry = matched_start(start, relabeller.symmetry, plan.may_order)
    elif prior is None and plan.may_order and not start.schedule:
        view, start, symmetry = ordered_start(view, start)
        target = replace(target, density=view)
    tuner = Tuner(rng, graph, request.graph is not None, request.settings.sampling)
    before = problem.count.copy()
    run = request.sampler.run(start, target, request.num_draws, tuner, rng)
    failed = problem.check_nans(before)
    if choice.learned and (error := choice.learned.normaliser_error):
        error = math.hypot(error, run.checks.get("log_evidence_error", 0.0))
        run = replace(run, checks=run.checks | {"log_evidence_error": error})
    problem.model.verify(view.model_columns(run.last.position))
    return Chains(
        run=replace(
            run, log_evidence=run.log_evidence + (relabeller.log_modes or log_orders(symmetry))
        ),
        symmetry=symmetry,
        view=view,
        anchored=graph is not None,
        arrived=start.arrived,
        failed=failed,
        graph_settings=graph.settings() if graph else {"graph": "none"},
    )


def _predictions(problem: Problem, rows: Synthetic, position: Tensor) -> Tensor:
    """Return log likelihoods of the holder's rows, what `rows` watches, and the new columns.

    A network's weights wander among equivalent values for far longer than its predictions do.
    """
    own = problem.model.pointwise(problem.model_columns(position)).nan_to_num(0.0, 0.0, 0.0)
    theta, others = position[:, : problem.continuous].tensor_split([problem.inherited], 1)
    return torch.cat([rows.predictions(theta), own, others], 1)


def _start(
    request: Request,
    view: View,
    target: Target,
    plan: Plan,
    choice: Choice,
    relabeller: Relabeller,
    rng: Random,
) -> Start:
    """Start by importance sampling if the pilot's guide is good enough, and else as planned."""
    draws, prior = request.num_draws, choice.prior
    chains = request.sampler.chain_count(draws, rng.device)
    if choice.guide and (start := importance_start(choice.guide, target, chains, rng)):
        return start
    hooks = Hooks(inherited=view.fitted, chunk=view.likelihood.model.chunk, relabelled=relabeller)
    if choice.guide is None:  # or else the pilot has prepared the model
        hooks = replace(hooks, speed_up=partial(view.speed_up, draws=draws))
    dim = view.continuous - (prior.draws.dim - prior.free_dim if prior else 0)
    tuner = Tuner(rng, settings=request.settings.sampling)
    return plan.initialiser.start(target, chains, draws, dim, hooks, tuner)


class _LazyGraph:
    """The anchor graph, built when a sampler first asks for it."""

    def __init__(self, request: Request, problem: Problem, prior: Prior, rng: Random) -> None:
        neighbors = min(MOST_NEIGHBORS, max(LEAST_NEIGHBORS, math.isqrt(len(prior.draws))))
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

        def predictions() -> Tensor:
            position = problem.model_columns(problem.complete(points, self.rng))
            return problem.model.pointwise(position, PREDICTED_ROWS)

        return Anchors(
            points=points,
            block=draws.block,
            labels=problem.labels[: draws.dim],
            log_likelihood=log_likelihood,
            chains=draws.chains,
            predictions=predictions,
        )

    def settings(self) -> dict[str, Any]:
        if self.built is None:
            return {"graph": "none"}
        return {
            "graph": "symmetric" if self.graph.symmetric else "directed",
            "neighbors": int(self.graph.neighbors),
            "embedded": self.graph.embedding is not None,
        }
