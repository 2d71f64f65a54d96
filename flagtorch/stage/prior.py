"""Step 2: choose the prior. A pilot run shows where it has to be good."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from flagtorch import runtime
from flagtorch.errors import notice
from flagtorch.models.binding import inherited_draws
from flagtorch.models.interface import Model
from flagtorch.models.own_prior import model_prior_of
from flagtorch.models.problem import Problem
from flagtorch.numerics.random import Random
from flagtorch.priors.fitting import Fitting, paper_prior
from flagtorch.priors.interface import Candidate, ModelPrior, NonMixture, Options, Prior
from flagtorch.priors.kernels import LocalKernel
from flagtorch.priors.log_density import Regressed, is_regressed
from flagtorch.priors.probes import FITTED_BY, fitting_code, probe_points, probe_values
from flagtorch.priors.regions import fit_regions
from flagtorch.priors.synthetic import Synthetic
from flagtorch.priors.walls import Walls, find_walls
from flagtorch.sampling.conjugate import ApproximatePosterior, approximate_posterior
from flagtorch.sampling.initialisers import Initialiser
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.moves.guided import GuidedMove
from flagtorch.sampling.quadratic import QuadraticFit, fit_quadratic
from flagtorch.sampling.state import State, Target
from flagtorch.sampling.tempering import temper
from flagtorch.sampling.tuning import Tuner
from flagtorch.stage.learning import Attempt
from flagtorch.stage.other_prior import notice_other_prior
from flagtorch.stage.plan import Family, Plan
from flagtorch.stage.request import Request
from flagtorch.stage.revision import Reviser
from flagtorch.stage.trial import Trial, TwoSampleCheck
from flagtorch.stage.view import View
from flagtorch.transforms.warp import Warp
from flagtorch.variables.draws import Draws
from flagtorch.verdict.checks import DRAWS_A_PARAMETER

SCOUTS = 1024
FAILS_TEST = "not used: the fit to them fails a test against the draws"  # of log densities
SLOW_COLUMNS = 50  # with fewer, the verdict itself comes within seconds


@dataclass(frozen=True, kw_only=True)
class Choice:
    prior: Prior | None  # None for the model's own
    guide: GuidedMove | None = None  # fitted to the pilot, if there was one
    pilot: Tensor | None = None  # its inherited columns
    trial: Trial | None = None
    walls: Walls | None = None  # at which the reservoir's draws stop
    remarks: dict[str, str] = field(default_factory=dict)
    probes: list[float] = field(default_factory=list)  # by which `combine` confirms the prior

    @property
    def faithful(self) -> bool:
        return self.trial is None or self.trial.fidelity.passed

    @property
    def doubted(self) -> bool:
        return self.trial is not None and self.trial.fidelity.level > 0

    @property
    def learned(self) -> Synthetic | None:
        smooth = self.prior and self.prior.smooth
        return smooth if isinstance(smooth, Synthetic) else None

    @property
    def checks(self) -> dict[str, float]:
        if self.trial is None:
            return {}
        return {"likelihood_gap": self.trial.likelihood_gap, "shape_gap": self.trial.fidelity.gap}


def choose_prior(request: Request, problem: Problem, plan: Plan, rng: Random) -> Choice:
    """Fit the planned family to the reservoir, and test the fit against the draws."""
    if request.prior is None:
        return Choice(prior=None)
    draws = inherited_draws(problem, request.prior, request.widen)
    known = model_prior_of(problem, draws.points)
    known = problem.tilt.known(known) if isinstance(problem.tilt, Reviser) else known
    _notice_few_draws(draws, known, plan)
    two_sample = TwoSampleCheck(problem, draws, known, rng)
    walls = find_walls(draws) if plan.tested else None
    # A fit's values would give away a support's bounds or the model's prior, if it uses those.
    # Either may have been computed from the holder's rows.
    bounded = any(problem.kinds.get(name) == "bounded" for name in request.prior)

    def tried(choice: Choice) -> Choice:
        assert choice.prior is not None
        private = bounded or choice.prior.non_mixture is not None
        return replace(
            choice,
            remarks={FITTED_BY: fitting_code()},
            trial=two_sample.tried(choice.prior, walls) if plan.tested else None,
            walls=walls,
            probes=[] if private else probe_values(choice.prior.smooth, probe_points(draws)),
        )

    if not isinstance(request.kernel, LocalKernel):
        paper = paper_prior(request.kernel, draws, request.wants_graph, rng)
        return _explained(request, plan, draws, tried(Choice(prior=paper)))
    options = Options(kernel=request.kernel, keep_anchors=request.wants_graph)
    mixture = partial(_mixture_prior, request, View.of(problem).within(walls), plan, rng)
    if plan.family is Family.REGIONS:
        choice = tried(mixture(Fitting.of(draws, options, [fit_regions])))
        return _explained(request, plan, draws, choice)
    base = known.log_prior if request.revision.changes_prior else None
    fitting = Fitting.of(draws, replace(options, known=known, base=base), request.settings.families)
    scores, best = fitting.scores, fitting.rank(rng).chosen
    rows = Attempt(problem, fitting, best, request.settings.learning, rng)

    def by_rows(wanted: bool) -> Choice | None:
        return tried(Choice(prior=fitting.prior(rows.winner))) if wanted and rows.winner else None

    if request.rows is not None:
        choice = tried(Choice(prior=fitting.prior(rows.given(request.rows))))
    elif learned := by_rows(plan.may_learn and rows.is_promising()):
        choice = learned
    else:
        alone = isinstance(best, NonMixture)
        choice = tried(Choice(prior=fitting.prior(best)) if alone else mixture(fitting.mixtures()))
        if learned := by_rows(
            plan.may_learn and (choice.doubted or rows.is_needed_at(choice.pilot))
        ):
            choice = learned
        elif alone and not choice.faithful:
            other = tried(mixture(fitting.mixtures()))
            choice = min(other, choice, key=lambda c: (not c.faithful, c.checks["shape_gap"]))
    if choice.prior and len(request.history) <= 1 and request.revision.replaces is None:
        two_sample.notice_same_data(choice.prior)
    if isinstance(best, Regressed) and not request.history and request.revision.old_prior is None:
        if not request.has_scarce_calls(problem):
            with runtime.aside(rng.device):
                notice_other_prior(best, known, rows)
    remarks = choice.remarks | scores.remarks | ({} if bounded else {"rivals": scores.describe()})
    if is_regressed(best) and choice.prior and not is_regressed(choice.prior.smooth):
        remarks["log_density"] = FAILS_TEST
    if choice.learned and draws.log_density is not None:
        remarks["log_density"] = (
            "not used: synthetic rows cannot explain them, or only by agreeing less with the draws"
        )
    return _explained(request, plan, draws, replace(choice, remarks=remarks | rows.remarks))


def _explained(request: Request, plan: Plan, draws: Draws, choice: Choice) -> Choice:
    """Add what became of rounded draws and of log densities. Give notice if those were dropped."""
    assert request.prior is not None and choice.prior is not None
    remarks = dict(choice.remarks)
    if draws.rounded:
        remarks["rounded"] = "rounded draws are spread over their intervals"
    learned = choice.learned and choice.learned.residual is not None
    if request.prior.log_density is None or learned or is_regressed(choice.prior.smooth):
        remarks.pop("log_density", None)
    elif plan.family is not Family.BEST:
        remarks["log_density"] = (
            f"not used: the prior is {plan.family.value}, since {plan.why_family}"
        )
    else:
        why = "the draws are rounded" if draws.rounded else "another prior fits the draws better"
        remarks.setdefault("log_density", f"not used: {why}")
        notice(f"The draws' log densities were {remarks['log_density']}.")
    return replace(choice, remarks=remarks)


def _notice_few_draws(draws: Draws, known: ModelPrior, plan: Plan) -> None:
    """Say before the long work what the sizes show already. A hierarchy needs far fewer draws."""
    if DRAWS_A_PARAMETER.level(draws.effective / draws.dim) < 2 or draws.dim < SLOW_COLUMNS:
        return
    if plan.family is Family.BEST and known.links_variables(draws.points):
        return
    unless = ", unless the old data were few, or informed only a few directions or separate groups"
    notice(
        f"The reservoir is worth {draws.effective:,.0f} independent draws for {draws.dim:,} "
        f"parameters, so the result will be unreliable{unless * (plan.family is Family.BEST)}. "
        f"Ask for {DRAWS_A_PARAMETER.doubtful * draws.dim:,.0f} or more, or share fewer parameters."
    )


def _mixture_prior(
    request: Request, view: View, plan: Plan, rng: Random, fitting: Fitting
) -> Choice:
    """Choose among mixtures, and their bandwidth, for the place that a pilot run finds."""
    if plan.initialiser is Initialiser.WINDOWS or request.revision.discount != 1:
        return Choice(prior=fitting.prior(fitting.rank(rng)))
    pilot = _Pilot(request, view, fitting.rank(rng).chosen, rng)
    ranking = fitting.rank(rng, found := pilot.points[:, : fitting.draws.dim])

    def approximate(mixture: KernelMixture, warp: Warp) -> ApproximatePosterior:
        return approximate_posterior(mixture, pilot.quadratic(mixture, warp, ranking.chosen))

    prior = fitting.prior(ranking, approximate)
    quadratic = pilot.quadratic(prior.mixture, prior.warp, prior.smooth)
    return Choice(prior=prior, guide=GuidedMove(prior.mixture, quadratic), pilot=found)


def _tempered(
    request: Request, view: View, first: Candidate | None, count: int, rng: Random
) -> tuple[View, State]:
    """Temper particles under that candidate or the model's own prior. Return their view too."""
    view = view.seen_through(first.warp, first.correction) if first else view
    mixture = KernelMixture.of_gaussians(first.regions) if first else None
    target, tuner = (
        view.target(mixture, request.gibbs),
        Tuner(rng, settings=request.settings.sampling),
    )
    return view, temper(target, count, tuner, rng, at_once=first is not None).state


class Scout:
    """Finds where a likelihood matters, under a quick fit to the prior. Rows are the model's."""

    def __init__(self, request: Request, problem: Problem) -> None:
        self.request, self.problem = request, problem
        self.draws = request.prior and inherited_draws(problem, request.prior, request.widen)

    def from_prior(self, count: int, rng: Random) -> Tensor:
        """Take the reservoir's own draws, at which the likelihood is surest to be defined."""
        theta = rng.normal(count, 0)
        if self.draws:
            theta = self.draws.points[rng.resample(self.draws.weights, count)]
        rows = self.problem.model_columns(self.problem.complete(theta, rng)).unique(dim=0)
        return rows[rng.permutation(len(rows))]

    @cached_property
    def _fit(self) -> tuple[Candidate | None, Walls | None]:
        if not self.draws:
            return None, None
        fitting = Fitting.of(self.draws, Options(kernel=LocalKernel(), keep_anchors=True))
        walls = find_walls(self.draws) if self.request.widen == 1 else None
        return fitting.rank(Random(0, self.draws.points.device)).chosen, walls

    def tempered(self, model: Model, temperature: float, count: int, rng: Random) -> Tensor:
        """Temper to that power of the model. Return twice `count` rows or more, with repeats."""
        first, walls = self._fit
        view = View.of(self.problem.with_model(model, temperature)).within(walls)
        count = max(
            2 * count,
            SCOUTS,
            self.request.settings.sampling.particles_a_dimension * view.continuous,
        )
        view, state = _tempered(self.request, view, first, count, rng)
        return view.model_columns(state.position)


class _Pilot:
    """Tempered particles under the candidate with the best overall fit."""

    def __init__(self, request: Request, view: View, first: Candidate, rng: Random) -> None:
        self.view, self.rng, count = view, rng, request.settings.sampling.particles(view.continuous)
        view, state = _tempered(request, view, first, count, rng)
        view.speed_up(state.position, request.num_draws)
        self.points = view.unconstrained(state.position)
        self.terms = None if first.correction else state.terms  # the model's own, if known
        self.fitted: QuadraticFit | None = None

    def quadratic(self, mixture: KernelMixture, warp: Warp, candidate: Candidate) -> QuadraticFit:
        """Fit the quadratic once. Every bandwidth has the same regions, so it serves them all."""
        if self.fitted is None:
            view = self.view.seen_through(warp, candidate.correction)
            theta = warp(self.points[:, : mixture.dim])
            position = torch.cat([theta, self.points[:, mixture.dim :]], 1)
            region = mixture.regions.assign(theta, self.rng)
            terms = self.terms
            if terms is None or candidate.correction:
                terms = view.evaluate(position)
            self.fitted = fit_quadratic(position, terms, region, Target(mixture, view))
        return self.fitted
