"""Choose among candidates, with the further rules for a fit that is divided by its prior.

The biases of such fits add up over a combination's parts faster than their noise does, so bias
counts for more there.
"""

from dataclasses import replace

from torch import Tensor

from flagtorch.numerics.random import Random
from flagtorch.priors.comparison import HeldOutScores, Ranking
from flagtorch.priors.interface import NonMixture, Scored
from flagtorch.priors.ratio import Expansion, Ratio
from flagtorch.priors.tilted import Tilted
from flagtorch.variables.draws import Draws

# In a part's standard deviations: the result's spread from which the part counts as weak, and the
# distance from which the result counts as far from it.
WEAK, FAR = 0.6, 2.5
# Standard errors by which a plainer ratio may trail. Further terms do not reach a far result.
PLAINER, PLAINER_IF_FAR = 0.4, 1.0
# Where a part tells under so many nats, a mixture's misfit of the base outweighs what it gains, and
# it must win by so many standard errors.
SLIGHT, SLIGHT_LEEWAY = 0.7, 3.0


def ranked(scores: HeldOutScores, draws: Draws, pilot: Tensor | None, rng: Random) -> Ranking:
    """Rank the candidates on held-out draws and, if a mixture wins, again near the pilot's draws.

    Any ratios are ranked among themselves first, and only the best meets the other families.
    """
    ratios = [entry for entry in scores.scored if isinstance(entry.candidate, Ratio)]
    far = weak = slight = False
    if pilot is not None and ratios:
        deviation = draws.points.std(0)
        far = bool(((pilot.mean(0) - draws.points.mean(0)) / deviation).abs().max() > FAR)
        weak = not far and bool((pilot.std(0) / deviation).median() > WEAK)
    rivals = [entry for entry in scores.scored if not isinstance(entry.candidate, Ratio)]
    if ratios:
        ratios = (_beyond_quadratic(ratios) if weak else []) or ratios
        own = replace(scores, scored=ratios).rank(None, rng, PLAINER_IF_FAR if far else PLAINER)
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
    """Keep the ratios with skew terms. A weak part's are too slight to show, and yet add up."""
    return [
        s
        for s in ratios
        if isinstance(s.candidate, Ratio) and s.candidate.basis.form != Expansion()
    ]


def _too_sparse(entry: Scored, best: Scored) -> bool:
    """Say whether a fit with fewer terms than the ratio wins only by having less noise.

    Each term lowers a held-out score by about 1 / (2 n). The sparser fit must beat the ratio by
    half of what the ratio's further terms cost it.
    """
    fit, ratio = entry.candidate, best.candidate
    if not (isinstance(fit, Tilted) and isinstance(ratio, Ratio)):
        return False
    return entry.mean < best.mean + max(ratio.terms - fit.terms, 0) / (4 * ratio.draws.effective)
