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

Marginals = Mapping[str, Sequence[float]]

PRESUMED_ERROR = (0.0, 0.3, 1.5)  # of a stage, at least, by its own verdict
MAGNIFIED = 0.5  # an error of scale counts for so much more with each squared deviation moved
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
    return (1 - (stage.prior_weight or 0)) / stage.settings.get("widen", 1) ** 2


def carried_between(then: Marginals, now: Marginals, remembered: float) -> Carried:
    squares = [
        (_spread(now[label]) / spread) ** 2
        * (1 + MAGNIFIED * ((now[label][3] - row[3]) / spread) ** 2)
        for label, row in then.items()
        if label in now and (spread := _spread(row)) > CONSTANT * abs(row[3])
    ] or [1.0]
    return Carried(
        *(remembered * math.sqrt(v) for v in (sum(squares) / len(squares), max(squares)))
    )


def carried_to(last: Report, history: Sequence[Report]) -> list[Carried]:
    """For each earlier stage. One that has no marginals goes by the next that has.

    A part's doubt does not fade as it is combined with others, which may all have the same.
    """
    found, remembered, then, after, parts = [], 1.0, last.marginals, last, 1
    for stage in reversed(history):
        parts = max(parts, after.parts)
        remembered, then, after = remembered * _forgetting(after), stage.marginals or then, stage
        left = carried_between(then, last.marginals, remembered)
        found.append(left._replace(most=left.most * math.sqrt(parts)))
    return found[::-1]


def earlier_error(history: Sequence[Report], carried: Sequence[Carried]) -> float:
    """In quadrature. A stage that does not state its own part is given what it added to the sum."""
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


def inherited_doubts(
    stages: Sequence[Report], carried: Sequence[Carried]
) -> tuple[list[Doubt], list[str]]:
    """The earlier stages' own reasons, at what is left of their level; and the stages that faded.

    `stages` ends with the present one. A doubt that has once faded does not come back.
    """
    history = stages[:-1]
    before = [part[-1] for part in parts_of(stages)] or history[-1:]
    most = max((VERDICTS.index(stage.verdict) for stage in before), default=0)
    numbered = zip(range(1, len(history) + 1), history, carried, strict=True)
    levels = [(min(_level_now(s, left), most), number, s) for number, s, left in numbered]
    faded = [
        f"{_name(number, stage)} was {stage.own_verdict}"
        for level, number, stage in levels
        if level < VERDICTS.index(stage.own_verdict)
    ]
    doubts = []
    for level, number, stage in sorted(levels, key=lambda entry: -entry[0])[:MOST_STAGES]:
        own = [reason for reason in stage.own_reasons if not reason.startswith(ADDS_UP)]
        own = own if stage.reasons else [f"Its verdict was {stage.verdict}."]
        doubts += [Doubt(level, f"{INHERITED} {_name(number, stage)}: {text}") for text in own]
    return doubts, faded


def relay_drift(history: Sequence[Report], marginals: Marginals) -> tuple[float, str, int]:
    """The furthest that a median has moved from a stage before the last: how far, which, whence."""
    afresh = [s.parts or s.prior_weight is not None or _forgetting(s) < 1 for s in history]
    first = max((number for number, flag in enumerate(afresh) if flag), default=0)
    drifts = [
        (_drift(marginals[label][3], row), label, number)
        for number, stage in enumerate(history[first:-1], first + 1)
        for label, row in stage.marginals.items()
        if label in marginals
    ]
    return max(drifts, default=(0.0, "", 0))


def drift_doubt(drift: tuple[float, str, int], history: Sequence[Report]) -> Doubt:
    """It is raised once, and inherited from then on."""
    distance, label, number = drift
    raised = any("has drifted" in reason for stage in history[-1:] for reason in stage.reasons)
    return Doubt(
        0 if raised else checks.RELAY_DRIFT.level(distance),
        f"'{label}' has drifted {distance:.1f} standard deviations from where stage {number} left "
        "it, beyond that stage's draws. The holders may disagree: make what differs between "
        "them local, or relay them in another order and compare.",
    )


def total_doubt(error: float) -> Doubt:
    return checks.TOTAL_ERROR.doubt(
        error,
        f"{ADDS_UP} to about {error:.2f} standard deviations. Start from more draws, and keep "
        "more at every stage.",
    )


def _drift(value: float, row: Sequence[float]) -> float:
    """Distance from an earlier median, in the deviations that the nearer tail implies."""
    _, deviation, low, median, high = row
    spread = max((high - median if value > median else median - low) / NORMAL_95, deviation)
    return abs(value - median) / spread if spread > CONSTANT * abs(median) else 0.0
