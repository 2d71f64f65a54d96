"""The doubts about densities fitted to draws: an update's one prior, or a combination's parts."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from flagtorch.errors import listing
from flagtorch.verdict import checks
from flagtorch.verdict.checks import Doubt
from flagtorch.verdict.doubts import MORE_DRAWS
from flagtorch.verdict.sensitivity import Sensitivity

_FIRST = "let the holder with the most data go first."
_AGAIN = "Ask for more draws or their log densities, or run a second round."


class Wording(NamedTuple):
    """Templates for the reasons. The checks are the same for both uses, and the remedies differ."""

    few: str
    edge: str
    where: str
    half: str
    other: str
    shape: str


_LOST = "The fitted prior has lost the shape of the draws: a test tells the two apart, by a gap of "
UPDATE = Wording(
    few="the reservoir is worth {size} independent draws for {dim} parameter(s). "
    f"{MORE_DRAWS}, or share fewer parameters.",
    edge="The posterior lies at or beyond the edge of the reservoir's draws{where}, where the "
    "prior is a guess: the prior and the data conflict. Check the data's units and coding, make "
    "what differs between holders local, or use widen= or robust=.",
    where=" of {!r}",
    half=f"with the half of the reservoir that is used. {MORE_DRAWS}, or {_FIRST}",
    other=f"under another kernel that fits the draws. {MORE_DRAWS}, leave the kernel to be chosen, "
    f"or {_FIRST}",
    shape=f"{_LOST}{{gap}}. Too few of the draws fit the new data to reweight them. {MORE_DRAWS} "
    "or with log densities, or share the few quantities that the old data pin.",
)
AS_ASKED = UPDATE._replace(
    shape=f"{_LOST}{{gap}}. Leave the kernel, the graph and the sampler to be chosen."
)
COMBINATION = Wording(
    few="those of {name!r} are worth {size} independent ones for {dim} parameter(s). Ask for more.",
    edge="The parts barely overlap: the combined posterior lies at or beyond the edge of the draws "
    "of {names}{where}, where a fit is a guess. Check the holders' units and coding, make what "
    "differs between them local, or run a second round.",
    where=" (in {!r})",
    half=f"with the half of each part's draws that is used. {_AGAIN}",
    other=f"under other fits to the parts' draws. {_AGAIN}",
    shape="The fit to {name!r} has lost the shape of its draws: a test tells the two apart, by a "
    "gap of {gap}. Ask for log densities, or relay the holders.",
)


def fit_doubts(found: Sensitivity, wording: Wording) -> Iterator[Doubt]:
    """Yield a doubt for each check of the fits. Its level is 0 where the check passes."""
    yield _few_draws(found, wording)
    half, other, where = found.half_shift, found.kernel_shift, found.thinnest.where
    guessed = [fit.name for fit in found.fits if fit.guessed]
    yield Doubt(
        bool(guessed) * max(checks.SHIFT.level(max(half, other)), 1),
        wording.edge.format(names=listing(guessed), where=where and wording.where.format(where)),
    )
    if found.anchors is not None:
        yield checks.ANCHORS.doubt(
            found.anchors,
            f"The posterior rests on about {found.anchors:,.0f} anchor(s). {MORE_DRAWS}, or use "
            "a wider kernel.",
        )
    together = checks.BOTH_SHIFTS.level(math.hypot(half, other))
    for shift, larger, cause in (
        (half, half >= other, wording.half),
        (other, half < other, wording.other),
    ):
        text = f"The posterior moves by {shift:.2f} standard deviations {cause}"
        yield checks.SHIFT.doubt(shift, text, least=min(together, larger))
    worst = max(found.fits, key=lambda fit: fit.rows_gap)
    yield checks.ROWS_GAP.doubt(
        worst.rows_gap,
        f"The synthetic rows do not explain the draws of {worst.name}: their own draws differ by "
        f"{worst.rows_gap:.2f} standard deviations. Check that the draws come from this very model "
        "and prior, and that the data look like the earlier holders'.",
    )
    if tested := [(fit.fidelity, fit.name) for fit in found.fits if fit.fidelity]:
        test, name = max(tested, key=lambda each: (each[0].level, each[0].gap / each[0].limit))
        yield Doubt(test.level, wording.shape.format(name=name, gap=f"{test.gap:.2f}"), True)


def _few_draws(found: Sensitivity, wording: Wording) -> Doubt:
    levels = [
        max(checks.DRAWS.level(f.effective), checks.DRAWS_A_PARAMETER.level(f.effective / f.dim))
        for f in found.fits
    ]
    fit = found.fits[levels.index(max(levels))]
    text = wording.few.format(name=fit.name, size=f"{fit.effective:,.0f}", dim=fit.dim)
    return Doubt(max(levels), f"Too few draws for the dimension: {text}")
