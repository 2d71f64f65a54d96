"""The best prior that another sampler's language can hold: Gaussian regions under a warp."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.priors.fitting import Fitting
from flagtorch.priors.interface import Candidate, ModelPrior, Options
from flagtorch.priors.kernels import LocalKernel
from flagtorch.priors.regions import Regions
from flagtorch.variables.draws import Draws
from flagtorch.variables.static import StaticVariables


@dataclass(frozen=True, kw_only=True)
class Portable:
    """A prior for export. Its mean log density at held-out draws trails `rival`'s by `loss`."""

    fit: Candidate
    static: StaticVariables
    supports: Mapping[str, Any]
    description: str
    loss: float
    rival: str | None  # flagtorch's own choice, where that is another

    def __str__(self) -> str:
        if self.rival is None:
            return f"{self.description}: flagtorch's own choice, so the held-out loss is 0"
        return (
            f"{self.description}: a held-out loss of {self.loss:.3f} in mean log density against "
            f"flagtorch's own choice, {self.rival}"
        )

    def log_prob(self, values: Mapping[str, Tensor]) -> Tensor:
        """Return the log density at constrained values, with draws first."""
        raw = self.static.unconstrain(values, next(iter(values.values())))
        return self.fit.log_prob(raw) - _flat_terms(self.static, raw).sum((1, 2))


def _flat_terms(static: StaticVariables, points: Tensor) -> Tensor:
    """Return `ModelPrior.terms` for a flat prior, which stands in where there is no model."""
    jacobians = []
    for name, raw in static.layout.split(points, raw=True).items():
        transform = static.transforms[name]
        jacobians.append(transform.log_abs_det_jacobian(raw, transform(raw)).reshape(len(raw), -1))
    each = torch.stack([terms.sum(1) for terms in jacobians], 1)
    return torch.stack([0 * each, each], 1)


def portable(
    draws: Draws,
    static: StaticVariables,
    supports: Mapping[str, Any],
    kernel: LocalKernel,
    rng: Random,
) -> Portable:
    layout, names = static.layout, list(static.layout.variables)
    known = ModelPrior(
        terms=lambda points: _flat_terms(static, points),
        variable=torch.tensor([names.index(label) for label in layout.labels], device=rng.device),
        names=names,
        kinds=[variable.kind for variable in layout.variables.values()],
    )
    options = Options(kernel=kernel)
    every = Fitting.of(draws, Options(kernel=LocalKernel(), known=known))
    own = (every if options.free else Fitting.of(draws, options)).among(Regions)

    def best(fitting: Fitting) -> tuple[Candidate, float]:
        chosen = fitting.rank(rng).chosen
        return chosen, next(s.mean for s in fitting.scores.scored if s.candidate is chosen)

    (written, score), (rival, highest) = best(own), best(every)
    prior = own.prior(written)
    return Portable(
        fit=prior.smooth,
        static=static,
        supports=supports,
        description=prior.settings["prior"],
        loss=highest - score,
        rival=None if rival is written else f"the {rival.name} family",
    )
