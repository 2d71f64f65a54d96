"""Decide what a stage will do, from the user's options and a few figures about its problem.

docs/architecture.md draws the decisions as a tree. What depends on a measurement, such as the
winner among the priors, is decided later and within this plan.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum

from torch import Tensor

from flagtorch.priors import interface as priors
from flagtorch.priors.fitting import FAMILIES
from flagtorch.sampling import tempering
from flagtorch.sampling.initialisers import Initialiser
from flagtorch.sampling.settings import SamplingSettings
from flagtorch.synthetic.settings import LearningSettings

DISTANCE_DRAWS = 256  # of the prior


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The constants that choose an algorithm."""

    least_calls: int = 30_000  # that an easy stage takes, with some to spare
    calls_a_draw: int = 3  # on top of those
    surrogate_calls: int = 6000  # at most, since its cost grows with their cube
    families: tuple[priors.Family, ...] = FAMILIES
    error_of_gap: float = 0.7  # of a fit that fails its check; reweighting serves if it errs less
    most_truncations: int = 2  # of regions where the likelihood is rounding error
    long_relay: int = 4  # earlier stages; the noise of fewer is not worth a calibration
    slight_noise: float = 0.007  # standard deviations, of all stages together, that are left alone
    least_calibrated: int = 1000  # draws
    learning: LearningSettings = field(default_factory=LearningSettings)
    sampling: SamplingSettings = field(default_factory=SamplingSettings)

    def affords_chains(self, cap: int | None, draws: int) -> bool:
        """Say whether chains on the likelihood itself could finish within a cap on its calls."""
        return cap is None or cap >= self.least_calls + self.calls_a_draw * draws


@dataclass(frozen=True, kw_only=True)
class Facts:
    """What is known once the model is bound to its data."""

    draws: int
    reservoir: bool = False
    own: int = 0  # continuous columns that no reservoir holds
    learned: int = 0  # columns whose prior is synthetic rows, which no mixture can propose from
    distance: float = tempering.NEAREST  # from the prior to the posterior, where that decides
    discrete: bool = False  # whether any column is
    carried: bool = False  # whether the reservoir has columns that the model lacks
    differentiable: bool = True
    scarce_calls: bool = False  # under a cap, or with a likelihood of one draw
    earlier_stages: int = 0
    cavity: bool = False  # whether `combine` will have to fit the same prior again, with no data
    # The user's options.
    paper_kernel: bool = False
    set_kernel: bool = False  # a LocalKernel with any argument
    graph: bool = False
    graph_sampler: bool = False
    set_chains: bool = False
    gibbs: bool = False
    widened: bool = False
    discounted: bool = False


class Family(Enum):
    MODEL = "the model's own prior"
    BEST = "the best prior of any family on held-out draws"
    REGIONS = "the best mixture of Gaussian regions"
    PAPER = "the paper's kernel"


class Fallback(Enum):
    """Why a stage has to begin again, on another plan."""

    NOT_INTEGRABLE = "local variables are sampled, since summing them out proved wrong"
    OUT_OF_CALLS = "a surrogate stands in for the likelihood, since the chains ran out of calls"


@dataclass(frozen=True, kw_only=True)
class Plan:
    family: Family
    why_family: str
    initialiser: Initialiser
    why_initialiser: str
    tested: bool  # whether the draws are searched for walls, and the prior is tested against them
    may_order: bool  # whether the chains may be kept to one order of a mixture's components
    may_learn: bool  # whether synthetic rows may be tried, where the other families fall short
    may_reweight: bool  # whether the reservoir's draws, reweighted, may serve if no fit does
    may_calibrate: bool  # whether the draws may be calibrated to the reservoir's, reweighted

    @property
    def cut(self) -> bool:
        """Whether the prior ends at the draws' walls, as all but the paper's kernels do."""
        return self.family is not Family.PAPER

    def __str__(self) -> str:
        """It has no sizes in it, since those of local variables would count a holder's rows."""
        steps = (self.family, self.why_family), (self.initialiser, self.why_initialiser)
        text = "; ".join(step.value + f", since {why}" * bool(why) for step, why in steps)
        text += "; reweighting if that fails" * self.may_reweight
        return text + "; calibration if the update is small" * self.may_calibrate


def plan(facts: Facts, settings: Settings) -> Plan:
    family, why_family = _family(facts)
    initialiser, why_initialiser = _initialiser(facts, settings)
    long_relay = max(settings.long_relay, settings.slight_noise**2 * facts.draws)
    return Plan(
        family=family,
        why_family=why_family,
        initialiser=initialiser,
        why_initialiser=why_initialiser,
        # Widened draws are not where the model's prior or any constraint would have them.
        tested=family is not Family.MODEL and not facts.widened,
        may_order=not (facts.discrete or facts.carried or facts.gibbs or facts.scarce_calls)
        and not (facts.widened and facts.reservoir),
        may_learn=family is Family.BEST
        and facts.differentiable
        and not (facts.gibbs or facts.scarce_calls or facts.cavity),
        may_reweight=family is Family.BEST and not facts.discounted,
        may_calibrate=family is Family.BEST
        and not (facts.learned or facts.discounted)
        and facts.earlier_stages >= long_relay
        and facts.draws >= settings.least_calibrated,
    )


def measured_plan(facts: Facts, settings: Settings, log_likelihood: Callable[[], Tensor]) -> Plan:
    """Plan, and evaluate the likelihood at draws of the prior only if the plan depends on that."""
    ends = (tempering.NEAREST, tempering.FURTHEST)
    near, far = (plan(replace(facts, distance=distance), settings) for distance in ends)
    if near == far:
        return near
    return plan(replace(facts, distance=tempering.distance(log_likelihood())), settings)


def _first(reasons: dict[str, bool]) -> str:
    return next((reason for reason, holds in reasons.items() if holds), "")


def _family(facts: Facts) -> tuple[Family, str]:
    if not facts.reservoir:
        return Family.MODEL, ""
    if facts.paper_kernel:
        return Family.PAPER, "it was asked for"
    why = _first(
        {
            "the kernel has arguments": facts.set_kernel,
            "a graph needs anchors": facts.graph or facts.graph_sampler,
            "the draws are widened": facts.widened,
        }
    )
    return Family.REGIONS if why else Family.BEST, why


def _initialiser(facts: Facts, settings: Settings) -> tuple[Initialiser, str]:
    kernel = facts.paper_kernel or facts.set_kernel
    why = _first(
        {
            "the model has discrete variables": facts.discrete or facts.gibbs,
            "the model has no gradient": not facts.differentiable,
            "the kernel or the graph was set": kernel or facts.graph,
            "the sampler was set": facts.graph_sampler or facts.set_chains,
        }
    )
    work = tempering.work(facts.own + facts.learned, facts.distance)
    if why or work <= settings.sampling.most_tempering_work:
        return Initialiser.TEMPERING, why
    return Initialiser.WINDOWS, "tempering would take too long"
