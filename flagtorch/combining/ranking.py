"""Choose a part's fit. A bias adds up over the parts faster than noise, so it counts for more."""

from dataclasses import replace

from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.priors.comparison import HeldOutScores, Ranking
from flagtorch.priors.interface import NonMixture, Scored
from flagtorch.priors.ratio import Expansion, Ratio
from flagtorch.priors.tilted import Tilted
from flagtorch.variables.draws import Draws

# In a part's deviations: the result's own, from which the part is weak; and a distance that is far.
WEAK, FAR = 0.6, 2.5
# Standard errors by which a plainer ratio may trail: as a rule, and where the result is far, since
# further terms do not reach there.
PLAINER = (0.4, 1.0)
# Where a part tells under so many nats, a mixture's misfit of the base outweighs what it gains, and
# it must win by so many standard errors.
SLIGHT, SLIGHT_LEEWAY = 0.7, 3.0


def ranked(scores: HeldOutScores, draws: Draws, pilot: Tensor | None, rng: Random) -> Ranking:
    """One ratio stands for them all against the other families."""
    far = weak = slight = False
    if pilot is not None:
        deviation = draws.points.std(0)
        far = bool(((pilot.mean(0) - draws.points.mean(0)) / deviation).abs().max() > FAR)
        weak = not far and bool((pilot.std(0) / deviation).median() > WEAK)
    ratios = [entry for entry in scores.scored if isinstance(entry.candidate, Ratio)]
    rivals = [entry for entry in scores.scored if not isinstance(entry.candidate, Ratio)]
    if ratios:
        ratios = (_beyond_quadratic(ratios) if weak else []) or ratios
        own = replace(scores, scored=ratios).rank(None, rng, PLAINER[far])
        best = next(entry for entry in ratios if entry.candidate is own.chosen)
        rivals = [best, *(entry for entry in rivals if not _too_sparse(entry, best))]
        rivals.sort(key=lambda entry: entry.candidate.complexity)
        slight = weak and isinstance(own.chosen, Ratio) and own.chosen.information < SLIGHT
    ranking = replace(scores, scored=rivals).rank(None, rng, SLIGHT_LEEWAY if slight else 1)
    if isinstance(ranking.chosen, Ratio):
        others = [*own.alternatives[:1], *([] if slight else ranking.alternatives[:1])]
        return Ranking(ranking.chosen, others)
    if pilot is None or isinstance(ranking.chosen, NonMixture):
        return ranking
    return scores.mixtures().rank(pilot, rng)


def _beyond_quadratic(ratios: list[Scored]) -> list[Scored]:
    """A weak part's skews are too slight to show in its own draws, and yet they add up."""
    return [
        s
        for s in ratios
        if isinstance(s.candidate, Ratio) and s.candidate.basis.form != Expansion()
    ]


def _too_sparse(entry: Scored, best: Scored) -> bool:
    """A fit with few cross terms must beat the ratio by half of what the others cost that."""
    fit, ratio = entry.candidate, best.candidate
    if not (isinstance(fit, Tilted) and isinstance(ratio, Ratio)):
        return False
    return entry.mean < best.mean + max(ratio.terms - fit.terms, 0) / (4 * ratio.draws.effective)
