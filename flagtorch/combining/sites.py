"""A part's likelihood, or its *site*, as expectation propagation calls it: a fit over its base."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from flagtorch.combining.bases import Base
from flagtorch.combining.space import Space
from flagtorch.numerics.random import Random
from flagtorch.priors.choice import compare, ranked_prior
from flagtorch.priors.comparison import MOST_ALTERNATIVES, HeldOutScores, Ranking
from flagtorch.priors.interface import Candidate, Options, Prior, Scored, Standalone
from flagtorch.priors.kernels import LocalKernel
from flagtorch.priors.ratio import Form, Ratio
from flagtorch.priors.tilted import Tilted
from flagtorch.priors.walls import Walls, find_walls
from flagtorch.variables.draws import Draws

FLOOR_DRAWS = 20_000
WEAK_LEEWAY = 3.0  # standard errors; a mixture's misfit of the base would count for every weak part
# In a part's deviations: the result's own, from which the part is weak; and a distance that is far.
WEAK, FAR = 0.6, 2.5
# By which a base may lie below its least at any draw: under a fit to draws, and to their densities.
MARGINS = (3.0, 12.0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Site:
    """fit / max(base, floor). With the floor a product of sites always has a finite integral."""

    columns: Tensor
    draws: Draws
    base: Base | None  # None for the parent, whose fit is the common prior and is not divided
    lowest: float = 0.0  # of the base at the draws
    walls: Walls | None  # across all the columns
    scores: HeldOutScores
    options: Options
    fit: Candidate
    prior: Prior | None = None  # once the fit is final

    @classmethod
    def of(
        cls, space: Space, columns: Tensor, draws: Draws, base: Base | None, rng: Random
    ) -> "Site":
        """With a first choice of fit, for a pilot run."""

        def log_base(points: Tensor) -> Tensor:
            assert base is not None
            rows = space.rows(columns, points)
            return base.log_prob(rows, space.log_priors(rows) if base.own.any() else rows)

        options = Options(
            kernel=LocalKernel(), known=space.known(columns), base=log_base if base else None
        )
        scores, walls = compare(draws, options), find_walls(draws)
        if walls is not None:
            normals = walls.normals.new_zeros(space.width, len(walls))
            walls = Walls(normals.index_copy_(0, columns, walls.normals), walls.limits)
        lowest = log_base(draws.resampled(FLOOR_DRAWS).points).min() if base else 0.0
        return cls(
            columns=columns,
            draws=draws,
            base=base,
            lowest=float(lowest),
            walls=walls,
            scores=scores,
            options=options,
            fit=_ranked(scores, None, rng).chosen,
        )

    @property
    def exact(self) -> bool:
        """Whether the fit is to log densities, and so has no rival."""
        return isinstance(self.fit, Standalone) and self.fit.exact

    def final(self, pilot: Tensor | None, rng: Random) -> "Site":
        near = None if pilot is None else pilot.index_select(1, self.columns)
        scores = self.scores
        if near is not None:
            deviation, mean = torch.std_mean(self.draws.points, 0)
            if ((near.mean(0) - mean) / deviation).abs().max() > FAR:
                scores = _plainest(scores, rng)
            elif (near.std(0) / deviation).median() > WEAK:
                scores = _bent(scores)
        prior = ranked_prior(_ranked(scores, near, rng), self.draws, self.options, rng)
        return replace(self, prior=prior, fit=prior.smooth, scores=replace(self.scores, scored=[]))

    @property
    def floor(self) -> float:
        return self.lowest - MARGINS[self.exact]

    def log_factor(self, points: Tensor, base: Tensor | None, floored: bool = True) -> Tensor:
        """At rows over the union, with the base's values there."""
        own = points if len(self.columns) == points.shape[1] else points[:, self.columns]
        if base is None:
            return self.fit.log_prob(own)
        value = self.fit.given(own, base) if isinstance(self.fit, Ratio) else self.fit.log_prob(own)
        return value - (base.clamp(min=self.floor) if floored else base)


def _plainest(scores: HeldOutScores, rng: Random) -> HeldOutScores:
    """Without the ratios whose further terms are not clearly needed. They do not reach far."""
    ratios = [entry for entry in scores.scored if isinstance(entry.candidate, Ratio)]
    if not ratios:
        return scores
    chosen = replace(scores, scored=ratios).rank(None, rng).chosen
    kept = [s for s in scores.scored if s.candidate is chosen or not isinstance(s.candidate, Ratio)]
    return replace(scores, scored=kept)


def _bent(scores: HeldOutScores) -> HeldOutScores:
    """Without the plain quadratic, and with the skewed one credited with what its noise costs it.

    A weak part's skews are too slight to show in its own draws, and yet they add up over the parts.
    """
    ratios = [(s, s.candidate) for s in scores.scored if isinstance(s.candidate, Ratio)]
    bent = []
    for entry, ratio in ratios:
        if ratio.basis.form != Form():
            credit = ratio.basis.form.skewed * ratio.draws.dim / ratio.draws.effective
            favoured = replace(ratio, leeway=WEAK_LEEWAY)
            bent.append(Scored(favoured, entry.log_probs + credit, entry.mean + credit))
    others = [entry for entry in scores.scored if not isinstance(entry.candidate, Ratio)]
    scored = sorted([*bent, *others], key=lambda entry: entry.candidate.complexity)
    return replace(scores, scored=scored) if bent else scores


def _ranked(scores: HeldOutScores, pilot: Tensor | None, rng: Random) -> Ranking:
    """Of the ratios only the best stands, since a bias adds up over the parts faster than noise.

    For that reason too a sparser fit must beat it by half of what its further terms cost it.
    """
    ratios = [entry for entry in scores.scored if isinstance(entry.candidate, Ratio)]
    ratios.sort(key=lambda entry: -entry.mean)
    beaten = {id(entry) for entry in ratios[1:]}
    for entry in scores.scored if ratios else ():
        fit, best = entry.candidate, ratios[0].candidate
        if isinstance(fit, Tilted) and not fit.exact and isinstance(best, Ratio):
            noise = max(best.terms - fit.terms, 0) / (2 * best.draws.effective)
            beaten |= {id(entry)} if entry.mean < ratios[0].mean + noise / 2 else set()
    ranking = replace(scores, scored=[s for s in scores.scored if id(s) not in beaten]).rank(
        None, rng
    )
    if isinstance(ranking.chosen, Ratio):
        others = [*(entry.candidate for entry in ratios[1:2]), *ranking.alternatives]
        close = replace(scores, scored=ratios[:2]).rank(None, rng)
        others = others if close.alternatives else ranking.alternatives
        if ranking.chosen.leeway == WEAK_LEEWAY:
            others = [other for other in others if isinstance(other, Ratio)]
        return Ranking(ranking.chosen, others[:MOST_ALTERNATIVES])
    if pilot is None or isinstance(ranking.chosen, Standalone):
        return ranking
    return scores.mixtures().rank(pilot, rng)


def stacked(sites: list[Site], width: int) -> Tensor:
    """[sites, columns]: which each holds."""
    held = sites[0].columns.new_zeros(len(sites), width, dtype=torch.bool)
    for row, site in zip(held, sites, strict=True):
        row[site.columns] = True
    return held
