"""What the earlier stages still count for: their errors, their doubts, and the drift since.

An error in a prior's mean moves the posterior by the ratio of their standard deviations, in units
of each. So what a stage got wrong fades as later data narrow the posterior, and as it is forgotten.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from flagtorch.reservoir.lineage import parts_of
from flagtorch.reservoir.report import INHERITED, VERDICTS, Report
from flagtorch.verdict import checks
from flagtorch.verdict.checks import Doubt
from flagtorch.verdict.doubts import SPARE

Marginals = Mapping[str, Sequence[float]]

PRESUMED_ERROR = (0.0, 0.3, 1.5)  # of a stage, at least, by its own verdict
MAGNIFIED = 0.5  # an error of scale counts for so much more with each squared deviation moved
LEAST_ROOM, MOST_EXPONENT = 0.25, 50.0  # keep the growth of a local error finite
MOST_STAGES = 5  # whose reasons are repeated
NORMAL_95 = 1.645  # standard deviations from the median to the 95% quantile
CONSTANT = 1e-9  # a relative spread that is only rounding
ADDS_UP = "The errors so far add up"


class Carried(NamedTuple):
    """The part of a stage's error that is left in the present posterior."""

    typical: float
    most: float  # in any one parameter


def _spread(row: Sequence[float]) -> float:
    return (row[4] - row[2]) / (2 * NORMAL_95)


def _forgetting(stage: Report) -> float:
    kept = stage.settings.get("discount", 1) / stage.settings.get("widen", 1) ** 2
    return (1 - (stage.prior_weight or 0)) * kept


def _growth(ratio: float, distance: float, local: bool) -> float:
    """Return the factor on a squared error, for a posterior of `ratio` times the spread.

    A Gaussian errs by its mean and scale. Regions and kernels make `local` errors, of which a small
    one in a tail grows with the variance of the weights that lead there. For two normal densities
    that goes as exp(distance^2 / (2 - ratio^2)).
    """
    if not local:
        return ratio**2 * (1 + MAGNIFIED * distance**2)
    return ratio**2 * math.exp(min(distance**2 / max(2 - ratio**2, LEAST_ROOM), MOST_EXPONENT))


def _errs_locally(stage: Report) -> bool:
    return stage.settings.get("regions", 1) != 1 or stage.settings.get("bandwidth", 1) != 1


def carried_between(
    then: Marginals, now: Marginals, remembered: float, local: bool = False
) -> Carried:
    squares = [
        _growth(_spread(now[label]) / spread, (now[label][3] - row[3]) / spread, local)
        for label, row in then.items()
        if label in now and (spread := _spread(row)) > CONSTANT * abs(row[3])
    ] or [1.0]
    return Carried(
        *(remembered * math.sqrt(v) for v in (sum(squares) / len(squares), max(squares)))
    )


def carried_to(last: Report, history: Sequence[Report]) -> list[Carried]:
    """Return what is left of each earlier stage's error. One without marginals goes by the next.

    A part's doubt does not fade as it is combined with others, which may all have the same.
    """
    found, remembered, then, after, parts = [], 1.0, last.marginals, last, 1
    for stage in reversed(history):
        parts = max(parts, after.parts)
        remembered, then, after = remembered * _forgetting(after), stage.marginals or then, stage
        left = carried_between(then, last.marginals, remembered, _errs_locally(stage))
        found.append(left._replace(most=left.most * math.sqrt(parts)))
    return found[::-1]


def earlier_error(history: Sequence[Report], carried: Sequence[Carried]) -> float:
    """Add the errors in quadrature. A stage that states none is given what it added to the sum."""
    total, before = 0.0, 0.0
    for stage, left in zip(history, carried, strict=True):
        added = math.sqrt(max(stage.estimated_error**2 - before**2, 0))
        own = stage.checks.get("prior_error", added)
        total, before = math.hypot(total, own * left.typical), stage.estimated_error
    return min(total, 1e6)


def _name(number: int, stage: Report) -> str:
    return f"stage {number}" + (f" ({stage.holder})" if stage.holder else "")


def _level_now(stage: Report, left: Carried) -> int:
    level = VERDICTS.index(stage.own_verdict)
    if stage.checks.get("lasting", 1):
        return level
    presumed = max(PRESUMED_ERROR[level], stage.checks.get("prior_error", 0))
    return min(level, checks.SHIFT.level(presumed * left.most))


def repeatable_reasons(stage: Report) -> list[str]:
    """Return a stage's own reasons, less the one that sums up the errors of earlier stages."""
    return [reason for reason in stage.own_reasons if not reason.startswith(ADDS_UP)]


def _levels_left(stages: Sequence[Report], carried: Sequence[Carried]) -> list[int]:
    """Return the level that each earlier stage's doubts have at the last of `stages`."""
    history = stages[:-1]
    before = [part[-1] for part in parts_of(stages)] or history[-1:]
    most = max((VERDICTS.index(stage.verdict) for stage in before), default=0)
    return [min(_level_now(*pair), most) for pair in zip(history, carried, strict=True)]


def inherited_doubts(
    stages: Sequence[Report], carried: Sequence[Carried]
) -> tuple[list[Doubt], list[str]]:
    """Return the earlier stages' reasons at what is left of their level, and the faded stages.

    `stages` ends with the present one. A doubt that has once faded does not come back.
    """
    left = _levels_left(stages, carried)
    levels = [(level, number, stages[number - 1]) for number, level in enumerate(left, 1)]
    faded = [
        f"{_name(number, stage)} was {stage.own_verdict}"
        for level, number, stage in levels
        if level < VERDICTS.index(stage.own_verdict)
    ]
    doubts = []
    for level, number, stage in sorted(levels, key=lambda entry: -entry[0])[:MOST_STAGES]:
        own = repeatable_reasons(stage) if stage.reasons else [f"Its verdict was {stage.verdict}."]
        doubts += [Doubt(level, f"{INHERITED} {_name(number, stage)}: {text}") for text in own]
    return doubts, faded


def relay_drift(history: Sequence[Report], marginals: Marginals) -> tuple[float, str, int]:
    """Find the median that has moved furthest since a stage: its distance, label and stage."""
    afresh = [s.parts or s.prior_weight is not None or _forgetting(s) < 1 for s in history]
    first = max((number for number, flag in enumerate(afresh) if flag), default=0)
    drifts = [
        (_drift(marginals[label][3], row), label, number)
        for number, stage in enumerate(history[first:-1], first + 1)
        for label, row in stage.marginals.items()
        if label in marginals
    ]
    return max(drifts, default=(0.0, "", 0))


def _doubts_drift(history: Sequence[Report]) -> bool:
    """Say whether the last stage doubted a drift, of its own or of a stage that has not faded."""
    *earlier, last = history
    levels = [*_levels_left(history, carried_to(last, earlier)), VERDICTS.index(last.own_verdict)]
    drifts = (stage.checks.get("relay_drift", 0.0) for stage in history)
    return any(
        level and checks.RELAY_DRIFT.level(d) for level, d in zip(levels, drifts, strict=True)
    )


def drift_doubt(drift: tuple[float, str, int], history: Sequence[Report]) -> Doubt:
    """Doubt a drift once. Later stages inherit that doubt."""
    distance, label, number = drift
    level = checks.RELAY_DRIFT.level(distance)
    return Doubt(
        0 if level and _doubts_drift(history) else level,
        f"'{label}' has drifted {distance:.1f} standard deviations from where stage {number} left "
        "it, beyond that stage's draws. The holders may disagree: make what differs between "
        "them local, or relay them in another order and compare.",
    )


def total_doubt(error: float, stages: Sequence[Report]) -> Doubt:
    """The errors are those of the fewest draws that any stage had, and fall with their root."""
    fewest = min(stage.checks.get("prior_draws", stage.num_draws) for stage in stages)
    return checks.TOTAL_ERROR.doubt(
        error,
        f"{ADDS_UP} to about {error:.2f} standard deviations. Start from more draws, and keep "
        "as many at every stage.",
        draws=fewest * (SPARE * error / checks.TOTAL_ERROR.doubtful) ** 2,
    )


def _drift(value: float, row: Sequence[float]) -> float:
    """Measure the distance from an earlier median, in the deviations of the nearer tail."""
    _, deviation, low, median, high = row
    spread = max((high - median if value > median else median - low) / NORMAL_95, deviation)
    return abs(value - median) / spread if spread > CONSTANT * abs(median) else 0.0
