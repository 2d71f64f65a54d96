"""A holder's problem as its chains see it, and the way from their columns back to names."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from flagtorch.batching.capture import Captures
from flagtorch.models.problem import GibbsUpdate, Problem
from flagtorch.numerics.random import Random
from flagtorch.priors.interface import Prior
from flagtorch.sampling.mixture import KernelMixture
from flagtorch.sampling.product import Product
from flagtorch.sampling.state import Target, with_leading


@dataclass(frozen=True, kw_only=True, eq=False)
class View(Product):
    """A product whose likelihood is a holder's bound model."""

    likelihood: Problem

    @classmethod
    def of(cls, problem: Problem) -> "View":
        labels, device = problem.labels, problem.discrete_bounds.device
        return cls(labels=labels, fitted=problem.inherited, device=device, likelihood=problem)

    def with_prior(self, prior: Prior) -> "View":
        """Add whatever of the prior its kernel mixture does not stand for."""
        if prior.non_mixture:
            return self.under(prior.non_mixture.log_prob, prior.non_mixture.starts)
        return self.seen_through(prior.warp, prior.smooth.correction)

    def model_columns(self, position: Tensor) -> Tensor:
        return self.likelihood.model_columns(self.unconstrained(position))

    def constrain(self, position: Tensor) -> dict[str, Tensor]:
        return self.likelihood.constrain(self.unconstrained(position))

    def speed_up(self, position: Tensor, draws: int) -> bool:
        """Let the model prepare for a run, once some chains have reached the posterior.

        Return whether its values have changed, as they do when an integral gets another rule.
        """
        self.likelihood.model.speed_up(self.model_columns(position), 2 * draws)
        return bool(self.likelihood.model.hidden)

    def target(self, mixture: KernelMixture | None, gibbs: Mapping[str, GibbsUpdate]) -> Target:
        def sweep(position: Tensor, rng: Random) -> Tensor:
            drawn = self.likelihood.gibbs_sweep(gibbs, self.unconstrained(position))
            return with_leading(drawn, position[:, : self.fitted])

        mixture = KernelMixture.empty(self.device) if mixture is None else mixture
        captures = Captures(self.likelihood, self.likelihood.uncapturable)
        return Target(mixture, self, gibbs=sweep if gibbs else None, captures=captures)
