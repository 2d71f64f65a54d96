"""Fit each of the posteriors that were mixed to its own log densities, and mix the fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.priors.interface import NonMixture
from flagtorch.priors.tilted import Tilted
from flagtorch.variables.draws import Draws


def components_of(draws: Draws, numbers: Tensor) -> list[Draws]:
    assert draws.components is not None
    return [replace(draws.where(draws.components == n), components=None) for n in numbers]


@dataclass(frozen=True, kw_only=True, eq=False)
class Mixed(NonMixture):
    name: str
    fits: Sequence[Tilted]
    numbers: Tensor  # of their components
    draws: Draws
    log_shares: Tensor
    leeway: float
    terms, exact, complexity = 0, True, 0.0

    @classmethod
    def of(cls, fits: Sequence[Tilted], numbers: Tensor, draws: Draws) -> "Mixed":
        shares = draws.weights @ (draws.components[:, None] == numbers).double()  # type: ignore[index]
        name, leeway = fits[0].name, fits[0].leeway
        return cls(
            name=name,
            fits=fits,
            numbers=numbers,
            draws=draws,
            log_shares=shares.log(),
            leeway=leeway,
        )

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"a mixture of {len(self.fits)} fits, each to its own draws' log densities"

    @property
    def misfit(self) -> float:  # type: ignore[override]
        return max(fit.misfit for fit in self.fits)

    @property
    def reaches_far(self) -> bool:  # type: ignore[override]
        return all(fit.reaches_far for fit in self.fits)

    def _log_joints(self, points: Tensor) -> Tensor:
        return torch.stack([fit.log_prob(points) for fit in self.fits], 1) + self.log_shares

    def log_prob(self, points: Tensor) -> Tensor:
        return self._log_joints(points).logsumexp(1)

    def weighted_sample(self, count: int, rng: Random) -> tuple[Tensor, Tensor]:
        points, logs = [], []
        for fit, log_share in zip(self.fits, self.log_shares, strict=True):
            own, weights = fit.weighted_sample(-(-count // len(self.fits)), rng)
            points.append(own)
            logs.append(weights.log_softmax(0) + log_share)
        order = rng.permutation(sum(map(len, points)))
        return torch.cat(points)[order], torch.cat(logs)[order]

    def refitted(self, draws: Draws, chosen: bool) -> "Mixed":
        pairs = zip(self.fits, components_of(draws, self.numbers), strict=True)
        return Mixed.of([fit.refitted(own, chosen) for fit, own in pairs], self.numbers, draws)

    def subset_log_probs(self, draws: Draws, masks: Tensor, theta: Tensor) -> list[Tensor]:
        """Each fit's change counts by that component's share of the density there."""
        each = [fit.subset_log_probs(draws, masks, theta) for fit in self.fits]
        count, shares = min(map(len, each)), self._log_joints(theta).softmax(1)
        changes = torch.stack([torch.stack(own[:count]) - own[0] for own in each], 2)
        return list((changes * shares).sum(2))
