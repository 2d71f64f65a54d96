"""One run of the chains: choose the prior, reach the posterior, sample it and question it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from flagtorch.diagnostics import sensitivity, verdict
from flagtorch.graph.knn import Anchors, KnnGraph
from flagtorch.models.problem import GibbsUpdate, Problem, nan_error
from flagtorch.numerics import linalg
from flagtorch.numerics.random import Random
from flagtorch.numerics.warp import Warp
from flagtorch.outcome import Outcome, gather, kin_together
from flagtorch.priors.draws import Draws
from flagtorch.priors.kernels import Kernel, LocalKernel, OrdinaryKernel
from flagtorch.priors.representation import Representation, contest_for, local_kernel, paper_kernel
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.moves.guided import GuidedMove
from flagtorch.sampling.neighbors import Neighbors
from flagtorch.sampling.preview import Preview, preview
from flagtorch.sampling.samplers import AutoSampler, GraphSampler, Run, widen
from flagtorch.sampling.state import Target
from flagtorch.sampling.surrogate import Surrogate, fit_surrogate
from flagtorch.sampling.tempering import Start, importance_start, temper
from flagtorch.sampling.tuning import Tuner


@dataclass(frozen=True)
class Plan:
    num_draws: int
    kernel: Kernel
    graph: KnnGraph | None
    sampler: AutoSampler | GraphSampler
    gibbs: Mapping[str, GibbsUpdate]

    @property
    def wants_graph(self) -> bool:
        if isinstance(self.sampler, GraphSampler):
            return self.sampler.refresh < 1
        return self.graph is not None


class Stage:
    """`draws` is the inherited reservoir, or None for the model's own prior."""

    def __init__(self, problem: Problem, draws: Draws | None, plan: Plan, rng: Random) -> None:
        self.problem, self.draws, self.plan, self.rng = problem, draws, plan, rng
        self.chains = plan.sampler.chain_count(plan.num_draws)
        # Enough particles for a covariance and, up to 35 dimensions, for a quadratic fit.
        needed = max(
            min(3 * linalg.feature_count(problem.continuous), 2048), 16 * problem.continuous
        )
        self.particles = min(max(1024, 2 ** math.ceil(math.log2(needed))), 4096)
        self.graph_settings: dict[str, Any] = {"graph": "none"}
        self.prepared = False

    def run(self) -> Outcome:
        prior, target, start = self._reach_posterior()
        self.draws = None  # the prior has them in its own coordinates, and one copy is enough
        graph = partial(self._build_graph, prior) if prior and prior.anchored else None
        tuner = Tuner(self.rng, graph, insist=self.plan.graph is not None)
        before = replace(self.problem.tally)
        run = self.plan.sampler.run(start, target, self.plan.num_draws, tuner, self.rng)
        view = self._view(prior.warp if prior else Warp())
        self.problem.check_nans(before)
        self.problem.model.verify(view.model_columns(run.last.position))
        outcome = self._judge(prior, view, start, run)
        by_anchor = bool(prior and prior.anchored) and isinstance(self.plan.sampler, AutoSampler)
        record = run.record
        del prior, target, start, graph, tuner, run  # the result takes the anchors' memory
        draws = kin_together(record, self.plan.num_draws, by_anchor)
        values = gather(view.constrain, record.position, record.index.flatten()[draws])
        named = isinstance(self.plan.sampler, GraphSampler)
        return replace(
            outcome, values=values, chains=draws % record.index.shape[1] if named else None
        )

    def _view(self, warp: Warp) -> Problem:
        return self.problem.seen_through(warp.inverse if warp else None)

    def _target(self, mixture: KernelMixture, warp: Warp) -> Target:
        view = self._view(warp)
        return Target(mixture, view, gibbs=view.gibbs(self.plan.gibbs) if self.plan.gibbs else None)

    def _temper(self, target: Target, warp: Warp, particles: int) -> Start:
        start = temper(target, particles, Tuner(self.rng), self.rng)
        if not self.prepared:
            columns = self._view(warp).model_columns(start.state.position)
            self.problem.model.speed_up(columns, 2 * self.plan.num_draws)
            self.prepared = True
        return start

    def _reach_posterior(self) -> tuple[Representation | None, Target, Start]:
        kernel, prior = self.plan.kernel, None
        start = None
        if self.draws is None:
            target = self._target(KernelMixture.empty(self.rng.device), Warp())
        else:
            self._refuse_nans(self.draws)
            if isinstance(kernel, LocalKernel):
                prior, guide = self._choose(kernel, self.draws)
                target = self._target(prior.mixture, prior.warp)
                start = importance_start(guide, target, self.chains, self.rng)
            else:
                prior = paper_kernel(kernel, self.draws, self.plan.wants_graph, self.rng)
                target = self._target(prior.mixture, prior.warp)
        if start is None:
            particles = max(self.particles, min(self.chains, 2048))
            start = self._temper(target, prior.warp if prior else Warp(), particles)
            start = widen(start, self.chains, self.rng)
        return prior, target, start

    def _refuse_nans(self, draws: Draws) -> None:
        """The reservoir's own draws are plausible, so the likelihood must be defined at them."""
        points = draws.thinned(512).points
        self.problem.evaluate(self.problem.complete(points, self.rng))
        # A wide prior on the other variables may overflow, so there only a total failure counts.
        tolerated = 0.01 if self.problem.width == draws.dim else 0.999
        if (nans := int(self.problem.tally.nans)) > tolerated * len(points):
            raise nan_error(nans, len(points))
        if self.problem.width == draws.dim:
            self.problem.model.speed_up(self.problem.model_columns(points), 0)

    def _choose(self, kernel: LocalKernel, draws: Draws) -> tuple[Representation, GuidedMove]:
        """A pilot under the best overall fit shows where the prior has to be good."""
        contest = contest_for(kernel, draws)
        first = contest.rank(None, self.rng)[0]
        target = self._target(KernelMixture.of_gaussians(first.regions), first.warp)
        pilot = self._temper(target, first.warp, self.particles).state
        points = self._view(first.warp).unconstrained(pilot.position)
        ranking = contest.rank(points[:, : draws.dim], self.rng)
        fitted: list[Surrogate] = []

        def surrogate(mixture: KernelMixture, warp: Warp) -> Surrogate:
            if not fitted:  # every bandwidth has the same regions, so one fit serves all
                theta = warp.forward(points[:, : draws.dim])
                position = torch.cat([theta, points[:, draws.dim :]], 1)
                region = mixture.outline.assign(theta, self.rng)
                target = self._target(mixture, warp)
                fitted.append(fit_surrogate(position, pilot.terms, region, target))
            return fitted[0]

        def look(mixture: KernelMixture, warp: Warp) -> Preview:
            return preview(mixture, surrogate(mixture, warp))

        prior = local_kernel(kernel, draws, ranking, look, self.plan.wants_graph, self.rng)
        return prior, GuidedMove(prior.mixture, surrogate(prior.mixture, prior.warp))

    def _build_graph(self, prior: Representation) -> Neighbors:
        draws = prior.draws.moved(prior.warp.inverse(prior.draws.points))

        def log_likelihood() -> Tensor:
            return self.problem.evaluate(self.problem.complete(draws.points, self.rng))[:, 1]

        graph = self.plan.graph or KnnGraph(min(32, max(2, math.isqrt(len(draws)))))
        anchors = Anchors(
            draws.points,
            draws.block,
            self.problem.labels[: draws.dim],
            log_likelihood,
            draws.chains,
        )
        self.graph_settings = {
            "graph": "symmetric" if graph.symmetric else "directed",
            "neighbors": int(graph.neighbors),
            "embedded": graph.embedding is not None,
        }
        return graph.build(anchors, whiten=not isinstance(self.plan.kernel, OrdinaryKernel))

    def _judge(
        self, prior: Representation | None, view: Problem, start: Start, run: Run
    ) -> Outcome:
        """The outcome, but for its draws."""
        count, sampler = self.plan.num_draws, self.plan.sampler
        size = run.effective_size * count / run.record.index.numel()
        wanted = sampler.share * count if isinstance(sampler, AutoSampler) else 0.0
        doubts = list(verdict.sampling_doubts(size, run.rhat, run.drift, wanted, start.arrived))
        found, settings = None, {"kernel": "none"}
        if prior is not None:
            theta, anchor = run.record.position[:, : view.inherited], run.record.anchor
            found = sensitivity.measure(prior, theta, anchor, run.record.index.T, self.rng)
            doubts += verdict.prior_doubts(found, view.labels)
            settings = prior.settings
        return Outcome(
            {},
            None,
            run.log_evidence,
            size,
            min(run.rhat, 1e6),
            verdict.stage_error(size, found),
            self.problem.tally.evaluations,
            doubts,
            settings | self.graph_settings | run.settings,
            found.figures() if found else {},
        )
