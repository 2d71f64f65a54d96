"""From measurements to a verdict, with reasons and remedies. See docs/verdict.md."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from flagtorch.reservoir.report import INHERITED, VERDICTS, Report
from flagtorch.verdict.fidelity import Fidelity
from flagtorch.verdict.sensitivity import Sensitivity

# Each pair is (doubtful, unreliable). Shifts and errors are in posterior standard deviations. The
# values were fixed on generated problems, so that "doubtful" begins near an error of 0.1.
SHIFT = (0.08, 0.25)
TOTAL_ERROR = (0.085, 0.3)
ANCHORS = (100, 20)  # their noise alone is then 0.1 and 0.22
DRAWS_BEYOND = 0.5  # that is, none
LEAST_DRAWS = 180  # with fewer, the other checks are too noisy to rely on
DRAWS_A_PARAMETER = (10, 5)  # with fewer, the covariance is mostly noise
EFFECTIVE_SIZE = (400, 100)  # a mean's error is then 0.05 and 0.1
LEAST_OF_AIM = 0.1  # an effective size so far below the sampler's aim means that it was stuck
LARGE_GAP = 0.3  # between the likelihood's values at the real draws and at the prior's
RHAT = (1.02, 1.1)
CHAIN_DRIFT = (0.1, 0.3)
RELAY_DRIFT = (6.0, math.inf)  # no reservoir has a draw so far out
NORMAL_95 = 1.645  # standard deviations from the median to the 95% quantile
CONSTANT = 1e-9  # a relative spread that is only rounding

MORE_DRAWS = "Ask for a reservoir with more draws"


@dataclass(frozen=True)
class Doubt:
    level: int  # an index into VERDICTS
    reason: str


def _above(value: float, limits: tuple[float, float]) -> int:
    return sum(not value <= limit for limit in limits)


def _below(value: float, limits: tuple[float, float]) -> int:
    return sum(not value >= limit for limit in limits)


def sampling_doubts(
    size: float, rhat: float, drift: float, wanted: float, arrived: bool
) -> Iterator[Doubt]:
    """`wanted` is the effective size that the sampler aimed for."""
    remedy = "Raise num_draws or the sampler's budget, or reparameterise the model."
    yield Doubt(
        max(_below(size, EFFECTIVE_SIZE), size < LEAST_OF_AIM * wanted),
        f"The draws are worth only {size:,.0f} independent ones. {remedy}",
    )
    yield Doubt(_above(rhat, RHAT), f"The chains disagree (R-hat {rhat:.2f}). {remedy}")
    yield Doubt(
        _above(drift, CHAIN_DRIFT),
        f"The chains were still drifting, by {drift:.2f} standard deviations over the run. Check "
        "that the posterior is proper, and use narrower priors.",
    )
    yield Doubt(
        2 * (not arrived),
        "Tempering did not reach the posterior. Use a narrower prior, or rescale the data.",
    )


def prior_doubts(found: Sensitivity, labels: Sequence[str]) -> Iterator[Doubt]:
    yield Doubt(
        max(
            _below(found.prior_effective / found.dim, DRAWS_A_PARAMETER),
            found.prior_effective < LEAST_DRAWS,
        ),
        f"Too few draws for the dimension: the reservoir is worth {found.prior_effective:,.0f} "
        f"independent draws for {found.dim} parameter(s). {MORE_DRAWS}, or share fewer parameters.",
    )
    where = "" if found.support_column is None else f" of '{labels[found.support_column]}'"
    yield Doubt(
        (found.support < DRAWS_BEYOND)
        * (1 + (max(found.half_shift, found.kernel_shift) > SHIFT[0])),
        f"The posterior lies at or beyond the edge of the reservoir's draws{where}, where the "
        "prior is a guess: the prior and the data conflict. Check the data's units and coding, "
        "make what differs between holders local, or use widen= or robust=.",
    )
    if found.anchors is not None:
        yield Doubt(
            _below(found.anchors, ANCHORS),
            f"The posterior rests on about {found.anchors:,.0f} anchor(s). {MORE_DRAWS}, or use "
            "a wider kernel.",
        )
    yield Doubt(
        _above(found.half_shift, SHIFT),
        f"The posterior moves by {found.half_shift:.2f} standard deviations with the half of the "
        f"reservoir that is used. {MORE_DRAWS}, or let the holder with the most data go first.",
    )
    yield Doubt(
        _above(found.kernel_shift, SHIFT),
        f"The posterior moves by {found.kernel_shift:.2f} standard deviations under another "
        f"kernel that fits the draws. {MORE_DRAWS}, leave the kernel to be chosen, or let the "
        "holder with the most data go first.",
    )


def fidelity_doubt(found: Fidelity) -> Doubt:
    return Doubt(
        0 if found.passed else 1 + (found.gap > LARGE_GAP),
        f"No fitted prior keeps the shape of the draws: the new likelihood tells the two apart, by "
        f"a gap of {found.gap:.2f}. Too few of the draws fit the new data to reweight them. "
        f"{MORE_DRAWS} or with log densities, or share the few quantities that the old data pin.",
    )


def weights_doubt(size: float) -> Doubt:
    return Doubt(
        _below(size, EFFECTIVE_SIZE),
        f"The reweighted draws are worth only {size:,.0f} independent ones. {MORE_DRAWS}.",
    )


def stage_error(size: float, found: Sensitivity | None) -> float:
    """This stage's own error, in posterior standard deviations."""
    shifts = (found.half_shift, found.kernel_shift) if found else ()
    return math.hypot(max(size, 1.0) ** -0.5, *shifts)


def inherited_doubts(history: Sequence[Report]) -> list[Doubt]:
    """Each earlier stage's own reasons, at the level of its verdict."""
    doubts = []
    for number, stage in enumerate(history, 1):
        name = f"stage {number}" + (f" ({stage.holder})" if stage.holder else "")
        own = stage.own_reasons if stage.reasons else [f"Its verdict was {stage.verdict}."]
        level = VERDICTS.index(stage.verdict)
        doubts += [Doubt(level, f"{INHERITED} {name}: {reason}") for reason in own]
    return doubts


def relay_drift(
    history: Sequence[Report], marginals: dict[str, list[float]]
) -> tuple[float, str, int]:
    """The furthest that a median has moved from a stage before the last: how far, which, whence."""
    drifts = [
        (_drift(marginals[label][3], row), label, number)
        for number, stage in enumerate(history[:-1], 1)
        if not _forgets(history[number:])
        for label, row in stage.marginals.items()
        if label in marginals
    ]
    return max(drifts, default=(0.0, "", 0))


def relay_doubts(drift: tuple[float, str, int], total_error: float) -> Iterator[Doubt]:
    """What shows only in the sum, when each check of each stage has passed."""
    distance, label, number = drift
    yield Doubt(
        _above(distance, RELAY_DRIFT),
        f"'{label}' has drifted {distance:.1f} standard deviations from where stage {number} left "
        "it, beyond that stage's draws. The holders may disagree: make what differs between "
        "them local, or relay them in another order and compare.",
    )
    yield Doubt(
        _above(total_error, TOTAL_ERROR),
        f"The errors so far add up to about {total_error:.2f} standard deviations. Start from "
        "more draws, and keep more at every stage.",
    )


def _forgets(stages: Sequence[Report]) -> bool:
    return any(s.prior_weight is not None or s.settings.get("widen", 1) > 1 for s in stages)


def _drift(value: float, row: Sequence[float]) -> float:
    """Distance from an earlier median, in the deviations that the nearer tail implies."""
    _, deviation, low, median, high = row
    spread = max((high - median if value > median else median - low) / NORMAL_95, deviation)
    return abs(value - median) / spread if spread > CONSTANT * abs(median) else 0.0


def verdict_of(doubts: list[Doubt]) -> tuple[str, tuple[str, ...]]:
    """The worst level, and the reasons in order of gravity."""
    raised = sorted((doubt for doubt in doubts if doubt.level), key=lambda doubt: -doubt.level)
    return VERDICTS[raised[0].level if raised else 0], tuple(doubt.reason for doubt in raised)
