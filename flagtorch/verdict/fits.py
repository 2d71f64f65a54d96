"""The doubts about densities fitted to draws: an update's one prior, or a combination's parts."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from flagtorch.errors import listing
from flagtorch.verdict import checks
from flagtorch.verdict.checks import Doubt
from flagtorch.verdict.doubts import MORE_DRAWS, SPARE, enough_draws
from flagtorch.verdict.sensitivity import Sensitivity
from flagtorch.verdict.support import TAIL_DRAWS, Support

_FIRST = "let the holder with the most data go first."
_AGAIN = "Ask for more draws or their log densities, or run a second round."


class Wording(NamedTuple):
    """Templates for the reasons. The checks are the same for both uses, and the remedies differ."""

    few: str
    edge: str
    half: str
    other: str
    thin: str
    shape: str


_LOST = "The fitted prior has lost the shape of the draws: a test tells the two apart, by a gap of "
UPDATE = Wording(
    few="the reservoir is worth {size} independent draws for {dim} parameter(s). "
    f"{MORE_DRAWS}, or share fewer parameters.",
    edge="The posterior lies at or beyond the edge of the reservoir's draws{where}, where the "
    "prior is a guess: the prior and the data conflict. Check the data's units and coding, make "
    "what differs between holders local, or use widen= or robust=.",
    half=f"with the half of the reservoir that is used. {MORE_DRAWS}, or {_FIRST}",
    other=f"under another kernel that fits the draws. {MORE_DRAWS}, leave the kernel to be chosen, "
    f"or {_FIRST}",
    thin="if the fitted prior's slope is wrong{where}, where few draws confirm it. "
    f"{MORE_DRAWS} or with log densities, or {_FIRST}",
    shape=f"{_LOST}{{gap}}. Too few of the draws fit the new data to reweight them. {MORE_DRAWS} "
    "or with log densities, or share the few quantities that the old data pin.",
)
AS_ASKED = UPDATE._replace(
    shape=f"{_LOST}{{gap}}. Leave the kernel, the graph and the sampler to be chosen."
)
OUT_OF_REACH = (
    "The posterior reaches beyond the reservoir's draws{where}, where the fit to them is a guess. "
    "Ask for their log densities, discount or take out less, or refit."
)
COMBINATION = Wording(
    few="those of {name!r} are worth {size} independent ones for {dim} parameter(s). Ask for more.",
    edge="The parts barely overlap: the combined posterior lies at or beyond the edge of the draws "
    "of {names}{where}, where a fit is a guess. Check the holders' units and coding, make what "
    "differs between them local, or run a second round.",
    half=f"with the half of each part's draws that is used. {_AGAIN}",
    other=f"under other fits to the parts' draws. {_AGAIN}",
    thin="if a fit's slope is wrong{where}, where the parts barely overlap. " + _AGAIN,
    shape="The fit to {name!r} has lost the shape of its draws: a test tells the two apart, by a "
    "gap of {gap}. Ask for log densities, or relay the holders.",
)


def fit_doubts(found: Sensitivity, wording: Wording, kept: float = 0.0) -> Iterator[Doubt]:
    """Yield a doubt for each check of the fits. Its level is 0 where the check passes.

    `kept` is the share of the draws that reweighting would keep, if it may serve.
    """
    yield _few_draws(found, wording)
    count, guessed = max(fit.count for fit in found.fits), [f for f in found.fits if f.guessed]
    yield Doubt(
        bool(guessed) * max(checks.TOTAL_SHIFT.level(found.total_shift), 1),
        wording.edge.format(
            names=listing(fit.name for fit in guessed), where=_phrase(found.thinnest.where)
        ),
        draws=max(map(_to_reach, guessed), default=0.0),
    )
    if found.anchors is not None:
        yield checks.ANCHORS.doubt(
            found.anchors,
            f"The posterior rests on about {found.anchors:,.0f} anchor(s). {MORE_DRAWS}, or use "
            "a wider kernel.",
            draws=enough_draws(count, found.anchors),
        )
    yield from _shift_doubts(found, wording, count)
    worst = max(found.fits, key=lambda fit: fit.rows_gap)
    yield checks.ROWS_GAP.doubt(
        worst.rows_gap,
        f"The synthetic rows do not explain the draws of {worst.name}: their own draws differ by "
        f"{worst.rows_gap:.2f} standard deviations. Check that the draws come from this very model "
        "and prior, and that the data look like the earlier holders'.",
    )
    if tested := [(fit.fidelity, fit) for fit in found.fits if fit.fidelity]:
        test, fit = max(tested, key=lambda each: (each[0].level, each[0].gap / each[0].limit))
        text = wording.shape.format(name=fit.name, gap=f"{test.gap:.2f}")
        enough = kept and SPARE * checks.EFFECTIVE_SIZE.doubtful / (kept * fit.effective)
        yield Doubt(test.level, text, True, enough and max(enough, SPARE) * fit.count)


def _phrase(place: str) -> str:
    return place and f" {place}"


def _to_reach(fit: Support) -> float:
    """Return the draws of which a few would lie beyond the posterior, if the tails are normal."""
    distance = float(fit.witnesses.profiles.distance.max())
    share = min(math.erfc(distance / math.sqrt(2)) / 2, 1 / fit.effective)
    return TAIL_DRAWS / share * fit.count / fit.effective if share else math.inf


def _shift_doubts(found: Sensitivity, wording: Wording, count: int) -> Iterator[Doubt]:
    """The shifts are judged together. The reasons name the largest, and any that fails alone."""
    total, check = found.total_shift, checks.TOTAL_SHIFT
    where = _phrase(max(found.fits, key=lambda fit: fit.worst).worst_place)
    shifts = [
        (found.half_shift, "moves", wording.half),
        (found.kernel_shift, "moves", wording.other),
        (found.thin.worst, "may move", wording.thin.format(where=where)),
    ]
    for shift, verb, cause in shifts:
        yield Doubt(
            check.level(total if shift == max(shifts)[0] else shift),
            f"The posterior {verb} by {shift:.2f} standard deviations {cause}",
            draws=count * (SPARE * total / check.doubtful) ** 2,
        )


def _few_draws(found: Sensitivity, wording: Wording) -> Doubt:
    swamped = max(fit.narrowing for fit in found.fits) < checks.SWAMPED
    swamped &= not checks.TOTAL_SHIFT.level(SPARE * found.total_shift)
    least = checks.SWAMPED_DRAWS if swamped else checks.DRAWS
    levels = [
        max(least.level(f.effective), checks.DRAWS_A_PARAMETER.level(f.effective / f.dim))
        for f in found.fits
    ]
    fit = found.fits[levels.index(max(levels))]
    text = wording.few.format(name=fit.name, size=f"{fit.effective:,.0f}", dim=fit.dim)
    enough = max(checks.DRAWS.doubtful, checks.DRAWS_A_PARAMETER.doubtful * fit.dim)
    draws = SPARE * enough * fit.count / fit.effective
    return Doubt(max(levels), f"Too few draws for the dimension: {text}", draws=draws)
