"""What a family of priors provides, and what a stage gets.

The samplers draw from a mixture of Gaussians in warped coordinates. A prior need not be one: it
names a mixture that is close to it, and the samplers get the ratio of the two as a correction. Or
it is a `NonMixture`, and is sampled as a model's own prior would be.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.numerics.random import Random
from flagtorch.priors.kernels import LocalKernel
from flagtorch.sampling.alone import moved_on
from flagtorch.sampling.conjugate import ApproximatePosterior
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.transforms.warp import Warp
from flagtorch.variables.draws import Draws

Result = TypeVar("Result")
# Predicts what a holder's update would give under a mixture.
Approximate = Callable[[KernelMixture, Warp], ApproximatePosterior]

# Stands for the log of zero where a density is averaged, so that the mean stays a number.
LEAST_LOG_PROB = -1e30
SAME_LOG_PRIOR = 1e-6
# Every report of an update has these settings. A prior without anchors or regions has these values.
PLAIN: dict[str, Any] = {"bandwidth": 1.0, "regions": 1, "warp_layers": 0}


@dataclass(frozen=True, kw_only=True)
class ModelPrior:
    """The prior that the holder's model gives the inherited variables."""

    # [n, 2, variables]: each one's log prior under the model, and its log Jacobian.
    terms: Callable[[Tensor], Tensor]
    variable: Tensor  # of each column
    names: list[str]
    kinds: list[str]
    by_column: Callable[[Tensor], Tensor] | None = None  # the same for each column, if quicker

    def log_prior(self, points: Tensor) -> Tensor:
        return linalg.map_rows(
            lambda rows: (self.by_column or self.terms)(rows).sum((1, 2)), points
        )

    def links_variables(self, points: Tensor) -> bool:
        """Say whether the widest variable's prior depends on the others, as in a hierarchy."""
        widest = self.variable.bincount().argmax()
        pair = points[[0, -1]].where(self.variable != widest, points[0])
        return not self.terms(pair)[:, 0, widest].diff().abs() < SAME_LOG_PRIOR

    def wording(self, points: Tensor) -> str:
        return "the model's prior" if self.terms(points[:1])[:, 0].any() else "a flat prior"


@dataclass(frozen=True, kw_only=True)
class Options:
    """What a stage asks of its prior."""

    kernel: LocalKernel
    keep_anchors: bool = False  # a graph needs one for each draw, even at bandwidth 1
    known: ModelPrior | None = None
    base: Callable[[Tensor], Tensor] | None = None  # a log density that the fit will be divided by
    approximate: Approximate | None = None  # None where there is no holder

    @property
    def free(self) -> bool:
        """Whether any family may serve."""
        return self.kernel == LocalKernel() and not self.keep_anchors


class Candidate(ABC):
    """A smooth density over the unconstrained shared variables, fitted to draws."""

    name: str  # goes into the report's settings
    warp: Warp  # the chains run in its coordinates
    regions: Gaussians  # close to the density, in those coordinates
    # Whether its form is known to hold far beyond the draws, as a model's own does.
    reaches_far = False
    leeway = 1.0  # standard errors by which it may trail the best on held-out draws, and still win

    @abstractmethod
    def log_prob(self, points: Tensor) -> Tensor:
        """Return the normalised log density, which torch can differentiate."""

    @abstractmethod
    def sample(self, count: int, rng: Random) -> Tensor: ...

    @abstractmethod
    def refitted(self, draws: Draws, chosen: bool) -> "Candidate":
        """Fit the same form to other draws. Unless `chosen`, costly parts may be kept."""

    @property
    def label(self) -> str:
        """Tell it from the other candidates, in a few words."""
        return self.name

    @property
    def complexity(self) -> float:
        """Its parameters, in units of one Gaussian's. Of equal fits, the simplest wins."""
        return len(self.regions)

    @property
    def correction(self) -> Callable[[Tensor], Tensor] | None:
        """The log ratio of the density to its regions', or None if they are the same."""
        return lambda points: self.log_prob(points) - self.regions_log_prob(points)

    def regions_log_prob(self, points: Tensor) -> Tensor:
        warped, log_det = self.warp.forward(points)
        total = self.regions.log_prob(warped) + log_det
        return total.nan_to_num(LEAST_LOG_PROB, neginf=LEAST_LOG_PROB)

    def prior(self, draws: Draws, options: Options) -> "Prior":
        return Prior(
            mixture=KernelMixture.of_gaussians(self.regions),
            draws=draws.moved(self.warp(draws.points)),
            smooth=self,
            settings=PLAIN | {"kernel": self.name, "prior": self.name},
        )

    def predictions(self, points: Tensor) -> Tensor:
        """Return any functions of the points on which the verdict should measure shifts too."""
        return points[:, :0]

    def subset_log_probs(self, draws: Draws, masks: Tensor, theta: Tensor) -> list[Tensor]:
        """Return the log density at `theta` after a refit to each of `masks`, [subsets, draws].

        `draws` and `theta` are warped. A term that all subsets have in common may be left out.
        """
        draws, points = draws.moved(self.warp.inv(draws.points)), self.warp.inv(theta)
        return [self.refitted(draws.where(mask), False).log_prob(points) for mask in masks]


class NonMixture(Candidate):
    """A density that no mixture need be close to. The chains start from the real draws."""

    draws: Draws
    description: str  # in plain words, for the report
    misfit: float  # the error of its slope that refits do not show, in the draws' deviations
    terms: int  # how many numbers were fitted
    exact: bool  # whether the fit is free of the draws' Monte Carlo noise
    warp = Warp()

    @property
    def correction(self) -> None:
        return None

    def starts(self, count: int, rng: Random) -> Tensor:
        return self.draws.points[rng.resample(self.draws.weights, count)]

    def sample(self, count: int, rng: Random) -> Tensor:
        return moved_on(self.log_prob, self.starts(count, rng), rng)

    def weighted_sample(self, count: int, rng: Random) -> tuple[Tensor, Tensor] | None:
        """Return independent draws with their log importance weights, if it has a proposal."""
        return None

    def prior(self, draws: Draws, options: Options) -> "Prior":
        return Prior(
            mixture=KernelMixture.empty(draws.points.device),
            draws=draws,
            smooth=self,
            settings=PLAIN | {"kernel": self.name, "prior": self.description},
        )


@dataclass(frozen=True, kw_only=True)
class Prior:
    """The prior that a stage uses, and what is needed to question it."""

    mixture: KernelMixture  # warped; the prior is this times exp(`smooth.correction`)
    draws: Draws  # warped too
    smooth: Candidate  # the prior itself, or a cheap density that is close to a kernel mixture
    settings: dict[str, Any]
    alternatives: Sequence[Candidate] = ()  # other densities that the draws support
    alternative_weight: float = 1.0  # how much of a difference between `smooth` and one remains

    @property
    def warp(self) -> Warp:
        return self.smooth.warp

    @property
    def anchored(self) -> bool:
        """Whether every draw is an anchor."""
        return len(self.mixture) == len(self.draws)

    @property
    def non_mixture(self) -> NonMixture | None:
        return self.smooth if isinstance(self.smooth, NonMixture) else None

    @property
    def free_dim(self) -> int:
        """The dimension of a Gaussian with as many fitted numbers to a column."""
        dim = self.draws.dim
        return min(dim, 2 * self.non_mixture.terms // dim + 1) if self.non_mixture else dim

    def real_draws(self) -> Draws:
        """Return the draws without the warp."""
        return self.draws.moved(self.warp.inv(self.draws.points))

    def log_prob(self, points: Tensor) -> Tensor:
        if self.non_mixture or self.smooth.correction is not None:
            return self.smooth.log_prob(points)
        warped, log_det = self.warp.forward(points)
        return self.mixture.log_prob(warped) + log_det

    def sample(self, count: int, rng: Random) -> Tensor:
        if self.non_mixture or self.smooth.correction is not None:
            return self.smooth.sample(count, rng)
        return self.warp.inv(self.mixture.sample(count, rng)[1])


class Scored(NamedTuple):
    candidate: Candidate
    log_probs: Tensor  # at each held-out draw
    mean: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Split:
    """Draws to fit to, and draws of other blocks to score on."""

    train: Draws
    held: Draws
    effective: float  # of the whole reservoir
    kernel: LocalKernel  # the user's wishes
    known: ModelPrior | None = None
    base: Callable[[Tensor], Tensor] | None = None
    earlier: Sequence[Scored] = ()  # the candidates of the families before, to compete with
    _results: dict[Any, Any] = field(default_factory=dict, repr=False)

    def once(self, search: Callable[["Split"], Result]) -> Result:
        """Run a search that several families need, or return its earlier result."""
        if search not in self._results:
            self._results[search] = search(self)
        return self._results[search]

    def score(self, candidate: Candidate) -> Scored:
        log_probs = candidate.log_prob(self.held.points)
        return Scored(candidate, log_probs, float(self.held.weights @ log_probs))


class Fits(NamedTuple):
    """What one family made of the draws. It has no candidates if they do not suit it."""

    scored: Sequence[Scored] = ()
    remarks: Mapping[str, str] = {}  # for the report's settings: what could not be used, and why
    # If its scores are not mean log densities: puts a rival that is no mixture on their scale.
    rescore: Callable[[Candidate], Scored] | None = None


Family = Callable[[Split], Fits]
