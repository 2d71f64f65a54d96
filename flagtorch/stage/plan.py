"""Decide what a stage will do, from the sizes of its problem and the user's options alone.

docs/architecture.md draws the decisions as a tree. What depends on a measurement, such as the
winner among the priors, is decided later and within this plan.
"""

import math
from dataclasses import dataclass, field
from enum import Enum

from flagtorch.models.interface import WIDE
from flagtorch.numerics import linalg
from flagtorch.sampling.quadratic import CHAINS_PER_TERM
from flagtorch.sampling.windows import LongChainSettings


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The constants that choose an algorithm."""

    least_calls: int = 30_000  # that an easy stage takes, with some to spare
    calls_a_draw: int = 3  # on top of those
    most_tempered_columns: int = WIDE  # of the model's own continuous ones
    least_particles: int = 1024  # enough to find the modes
    most_particles: int = 4096  # few beside the run itself
    quadratic_particles: int = 2048  # at most for a quadratic fit, which serves 35 dimensions
    particles_a_dimension: int = 16  # for a covariance
    distinct_starts: int = 2048  # further chains start from copies, which the warm-up parts
    long_relay: int = 4  # earlier stages; the noise of fewer is not worth a calibration
    slight_noise: float = 0.007  # standard deviations, of all stages together, that are left alone
    least_calibrated: int = 1000  # draws
    long_chains: LongChainSettings = field(default_factory=LongChainSettings)

    def affords_chains(self, cap: int | None, draws: int) -> bool:
        """Say whether chains on the likelihood itself could finish within a cap on its calls."""
        return cap is None or cap >= self.least_calls + self.calls_a_draw * draws

    def particles(self, dim: int) -> int:
        """Count the particles that tempering takes in so many dimensions."""
        quadratic = min(CHAINS_PER_TERM * linalg.feature_count(dim), self.quadratic_particles)
        needed = 2 ** math.ceil(math.log2(max(quadratic, self.particles_a_dimension * dim)))
        return min(max(self.least_particles, needed), self.most_particles)

    def starts(self, dim: int, chains: int) -> int:
        """Count the particles from which so many chains start."""
        return max(self.particles(dim), min(chains, self.distinct_starts))


@dataclass(frozen=True, kw_only=True)
class Facts:
    """What is known once the model is bound to its data."""

    draws: int
    reservoir: bool = False
    own: int = 0  # continuous columns that no reservoir holds
    discrete: bool = False  # whether any column is
    carried: bool = False  # whether the reservoir has columns that the model lacks
    differentiable: bool = True
    scarce_calls: bool = False  # under a cap, or with a likelihood of one draw
    earlier_stages: int = 0
    # The user's options.
    paper_kernel: bool = False
    set_kernel: bool = False  # a LocalKernel with any argument
    graph: bool = False
    graph_sampler: bool = False
    set_chains: bool = False
    gibbs: bool = False
    widened: bool = False


class Family(Enum):
    MODEL = "the model's own prior"
    BEST = "the best prior of any family on held-out draws"
    REGIONS = "the best mixture of Gaussian regions"
    PAPER = "the paper's kernel"


class Initialiser(Enum):
    TEMPERING = "many short chains, started by tempering or by importance sampling"
    WINDOWS = "a few long Hamiltonian chains, warmed up in windows"


@dataclass(frozen=True, kw_only=True)
class Plan:
    family: Family
    why_family: str
    initialiser: Initialiser
    why_initialiser: str
    tested: bool  # whether the draws are searched for walls, and the prior is tested against them
    may_order: bool  # whether the chains may be kept to one order of a mixture's components
    may_calibrate: bool  # whether the draws may be calibrated to the reservoir's, reweighted

    @property
    def cut(self) -> bool:
        """Whether the prior ends at the draws' walls, as all but the paper's kernels do."""
        return self.family is not Family.PAPER

    @property
    def may_reweight(self) -> bool:
        """Whether the reservoir's draws, reweighted, may serve if no fitted prior does."""
        return self.family is Family.BEST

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
        may_calibrate=family is Family.BEST
        and facts.earlier_stages >= long_relay
        and facts.draws >= settings.least_calibrated,
    )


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
    if why or facts.own <= settings.most_tempered_columns:
        return Initialiser.TEMPERING, why
    return Initialiser.WINDOWS, f"over {settings.most_tempered_columns} columns are not inherited"
