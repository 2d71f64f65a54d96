"""The one driver that fits a prior to draws, for `update`, `combine`, `FittedPrior` and exports.

It fits every family to three quarters of the draws, ranks the candidates on the rest, and fits the
winner again to all of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from flagtorch.numerics import linalg
from flagtorch.numerics.gaussians import Gaussians
from flagtorch.numerics.random import Random
from flagtorch.priors.comparison import HeldOutScores, Ranking
from flagtorch.priors.hierarchy import fit_hierarchy
from flagtorch.priors.interface import (
    Approximate,
    Candidate,
    Family,
    NonMixture,
    Options,
    Prior,
    Scored,
    Split,
)
from flagtorch.priors.kernels import (
    LocalKernel,
    OrdinaryKernel,
    Partition,
    ShrinkageKernel,
    ordinary_mixture,
)
from flagtorch.priors.log_density import fit_log_density
from flagtorch.priors.low_rank import fit_low_rank
from flagtorch.priors.pinned import fit_pinned
from flagtorch.priors.ranking import ranked
from flagtorch.priors.ratio import fit_ratio
from flagtorch.priors.regions import Regions, fit_regions
from flagtorch.transforms.warp import Warp
from flagtorch.variables.draws import Draws

FAMILIES: tuple[Family, ...] = (
    fit_regions,
    fit_log_density,
    fit_hierarchy,
    fit_low_rank,
    fit_ratio,
    fit_pinned,
)

FOLDS = 4  # one block in so many is held out
# Outside these shares of the weight, a few heavy draws leave one side of the split empty.
LEAST_HELD, MOST_HELD = 0.02, 0.75
# More draws than these would cost time and seldom change the choice, or the final fit.
TRAIN_DRAWS, HELD_DRAWS, FINAL_DRAWS = 30_000, 20_000, 100_000


@dataclass(frozen=True, eq=False)
class Fitting:
    """The candidates that were fitted to a reservoir's draws, with their held-out scores."""

    draws: Draws
    options: Options
    scores: HeldOutScores

    @classmethod
    def of(cls, draws: Draws, options: Options, families: Sequence[Family] = FAMILIES) -> "Fitting":
        """Fit every family. A user who sets the kernel or needs anchors gets the regions alone."""
        return cls(
            draws, options, _scores(draws, options, families if options.free else [fit_regions])
        )

    @property
    def candidates(self) -> list[Candidate]:
        return [entry.candidate for entry in self.scores.scored]

    def mixtures(self) -> "Fitting":
        return replace(self, scores=self.scores.mixtures())

    def among(self, *kinds: type[Candidate]) -> "Fitting":
        """Keep the candidates of these kinds. With no kind, that frees the memory of all."""
        scored = [entry for entry in self.scores.scored if isinstance(entry.candidate, kinds)]
        return replace(self, scores=replace(self.scores, scored=scored))

    def rank(self, rng: Random, near: Tensor | None = None) -> Ranking:
        """Choose a candidate. `near` has draws of the posterior, where the fit matters most."""
        return ranked(self.scores, self.draws, near, rng)

    def prior(self, choice: Ranking | Candidate, approximate: Approximate | None = None) -> Prior:
        """Fit the chosen candidate and any alternatives to all the draws, and make the prior.

        With `approximate`, which predicts a holder's update, a mixture also gets its bandwidth.
        """
        chosen, others = choice if isinstance(choice, Ranking) else (choice, [])
        sample = self.draws.thinned(FINAL_DRAWS)
        alternatives = [other.refitted(sample, chosen=False) for other in others]
        options = replace(self.options, approximate=approximate)
        prior = chosen.refitted(sample, chosen=True).prior(self.draws, options)
        return replace(prior, alternatives=alternatives)


def _scores(draws: Draws, options: Options, families: Sequence[Family]) -> HeldOutScores:
    """Score the families' candidates, or one Gaussian if there are none."""
    remarks: dict[str, str] = {}
    held_weight = float(draws.weights[draws.block % FOLDS == FOLDS - 1].sum())
    if LEAST_HELD < held_weight < MOST_HELD:
        sample = draws.thinned(FOLDS * HELD_DRAWS)
        held = sample.block % FOLDS == FOLDS - 1
        split = Split(
            train=sample.where(~held).thinned(TRAIN_DRAWS),
            held=sample.where(held),
            effective=draws.effective,
            kernel=options.kernel,
            known=options.known,
            base=options.base,
        )
        scored, remarks = _fit_families(families, split)
        if scored:
            if all(isinstance(entry.candidate, NonMixture) for entry in scored):
                scored.append(split.score(Regions.gaussian(split.train)))
            scored.sort(key=lambda entry: entry.candidate.complexity)
            return HeldOutScores(scored, split.held, remarks)
    whole = Split(
        train=draws,
        held=draws.thinned(HELD_DRAWS),
        effective=draws.effective,
        kernel=options.kernel,
    )
    return HeldOutScores([whole.score(Regions.gaussian(draws))], whole.held, remarks)


def _fit_families(families: Sequence[Family], split: Split) -> tuple[list[Scored], dict[str, str]]:
    """Fit each family in turn. It sees the earlier ones' scores, so that it can give up early."""
    scored, remarks = list[Scored](), dict[str, str]()
    for family in families:
        fits = family(replace(split, earlier=tuple(scored)))
        if rescore := fits.rescore:
            scored = [
                rescore(s.candidate) if isinstance(s.candidate, NonMixture) else s for s in scored
            ]
        scored, remarks = [*scored, *fits.scored], {**remarks, **fits.remarks}
    return scored, remarks


def paper_prior(
    kernel: OrdinaryKernel | ShrinkageKernel, draws: Draws, keep_anchors: bool, rng: Random
) -> Prior:
    """Put one of the paper's kernels at each draw. The best mixture serves as its alternative."""
    whole, h = Gaussians.single(draws.points, draws.weights), kernel.bandwidth
    best = Fitting.of(draws, Options(kernel=LocalKernel(warp=False))).rank(rng).chosen
    fit = Regions(Warp(), best.regions.matched(whole))
    if isinstance(kernel, OrdinaryKernel):
        mixture, kept, name = ordinary_mixture(draws, h), 1.0, "ordinary"
    else:
        mixture = Partition(draws, torch.zeros_like(draws.block), whole).shrunk(h, keep_anchors)
        kept, name = (1 - h**2) ** 0.5, "shrinkage"
    identity = linalg.eye_like(whole.covariances)
    shrunk = fit.regions.affine(kept * identity, (1 - kept) * whole.means[0])
    blur = mixture.factors[0] @ mixture.factors[0].T
    return Prior(
        mixture=mixture,
        draws=draws,
        smooth=Regions(Warp(), replace(shrunk, covariances=shrunk.covariances + blur)),
        settings={
            "kernel": name,
            "prior": f"the paper's {name} kernel at each draw",
            "bandwidth": h,
            "regions": 1,
            "warp_layers": 0,
        },
        alternatives=[fit],
    )
