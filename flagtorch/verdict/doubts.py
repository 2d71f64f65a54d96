"""From measurements to a verdict, with reasons and remedies. See docs/verdict.md."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from flagtorch.diagnostics.convergence import AGREED
from flagtorch.reservoir.report import VERDICTS
from flagtorch.verdict.fidelity import Fidelity
from flagtorch.verdict.sensitivity import DRAWS_BEYOND, Sensitivity

# Each pair is (doubtful, unreliable). Shifts and errors are in posterior standard deviations. The
# values were fixed on generated problems, so that "doubtful" begins near an error of 0.1.
SHIFT = (0.08, 0.25)
BOTH_SHIFTS = 0.09  # in quadrature; the larger one is then the reason
ANCHORS = (100, 20)  # their noise alone is then 0.1 and 0.22
LEAST_DRAWS = 180  # fewer can hide a wall, and make the other checks too noisy
DRAWS_A_PARAMETER = (10, 5)  # with fewer, the covariance is mostly noise
EFFECTIVE_SIZE = (400, 100)  # a mean's error is then 0.05 and 0.1
LEAST_OF_AIM = 0.1  # an effective size so far below the sampler's aim means that it was stuck
GAP = (0.0, 0.3)  # between the real draws and the prior's, where it is beyond chance
FORBIDDEN = (0.002, 0.1)  # shares of the draws
FAILED = (0.02, 0.15)  # the same
RHAT = (AGREED, 1.1)
MOST_RHAT = 1e6  # frozen chains give infinity, which JSON cannot store
CHAIN_DRIFT = (0.1, 0.3)
NOISE = 1.2  # the marginal W1 of n draws, times sqrt(n)

MORE_DRAWS = "Ask for a reservoir with more draws"


@dataclass(frozen=True)
class Doubt:
    level: int  # an index into VERDICTS
    reason: str
    lasting: bool = False  # whether later data can leave it as bad as it is, unseen


def above(value: float, limits: tuple[float, float]) -> int:
    return sum(not value <= limit for limit in limits)


def below(value: float, limits: tuple[float, float]) -> int:
    return sum(not value >= limit for limit in limits)


def sampling_doubts(
    size: float, rhat: float, drift: float, wanted: float, arrived: bool
) -> Iterator[Doubt]:
    """`wanted` is the effective size that the sampler aimed for."""
    remedy = "Raise num_draws or the sampler's budget, or reparameterise the model."
    yield Doubt(
        max(below(size, EFFECTIVE_SIZE), size < LEAST_OF_AIM * wanted),
        f"The draws are worth only {size:,.0f} independent ones. {remedy}",
    )
    yield Doubt(
        above(rhat, RHAT), f"The chains disagree (R-hat {min(rhat, MOST_RHAT):.3g}). {remedy}"
    )
    yield Doubt(
        above(drift, CHAIN_DRIFT),
        f"The chains were still drifting, by {drift:.2f} standard deviations over the run. Check "
        "that the posterior is proper, and use narrower priors.",
    )
    yield Doubt(
        2 * (not arrived),
        "The warm-up did not reach the posterior. Use a narrower prior, or rescale the data.",
        lasting=True,
    )


def prior_doubts(found: Sensitivity, labels: Sequence[str]) -> Iterator[Doubt]:
    yield Doubt(
        max(
            below(found.prior_effective / found.dim, DRAWS_A_PARAMETER),
            found.prior_effective < LEAST_DRAWS,
        ),
        f"Too few draws for the dimension: the reservoir is worth {found.prior_effective:,.0f} "
        f"independent draws for {found.dim} parameter(s). {MORE_DRAWS}, or share fewer parameters.",
    )
    where = "" if found.support_column is None else f" of '{labels[found.support_column]}'"
    yield Doubt(
        (found.support < DRAWS_BEYOND)
        * (1 + (max(found.half_shift, found.kernel_shift) > SHIFT[1])),
        f"The posterior lies at or beyond the edge of the reservoir's draws{where}, where the "
        "prior is a guess: the prior and the data conflict. Check the data's units and coding, "
        "make what differs between holders local, or use widen= or robust=.",
    )
    if found.anchors is not None:
        yield Doubt(
            below(found.anchors, ANCHORS),
            f"The posterior rests on about {found.anchors:,.0f} anchor(s). {MORE_DRAWS}, or use "
            "a wider kernel.",
        )
    half, kernel = found.half_shift, found.kernel_shift
    together = math.hypot(half, kernel) > BOTH_SHIFTS
    yield Doubt(
        max(above(half, SHIFT), together and half >= kernel),
        f"The posterior moves by {found.half_shift:.2f} standard deviations with the half of the "
        f"reservoir that is used. {MORE_DRAWS}, or let the holder with the most data go first.",
    )
    yield Doubt(
        max(above(kernel, SHIFT), together and half < kernel),
        f"The posterior moves by {found.kernel_shift:.2f} standard deviations under another "
        f"kernel that fits the draws. {MORE_DRAWS}, leave the kernel to be chosen, or let the "
        "holder with the most data go first.",
    )


def fidelity_doubt(found: Fidelity, free: bool) -> Doubt:
    """`free` is whether the prior was left to be chosen."""
    remedy = (
        f"Too few of the draws fit the new data to reweight them. {MORE_DRAWS} or with log "
        "densities, or share the few quantities that the old data pin."
        if free
        else "Leave the kernel, the graph and the sampler to be chosen."
    )
    return Doubt(
        above(found.gap, GAP) if not found.passed else int(found.doubted),
        f"The fitted prior has lost the shape of the draws: a test tells the two apart, by a gap "
        f"of {found.gap:.2f}. {remedy}",
        lasting=True,
    )


def forbidden_doubt(share: float) -> Doubt:
    return Doubt(
        above(share, FORBIDDEN),
        f"{share:.1%} of the draws lie beyond a wall at which the reservoir's draws stop, so "
        "earlier data may forbid them. Leave the kernel to be chosen.",
        lasting=True,
    )


def rounding_doubt(name: str | None) -> Doubt:
    """`name` is None for a local variable."""
    where = "a local variable" if name is None else repr(name)
    return Doubt(
        2,
        f"The likelihood is rounding error or noise at some of the draws, most of all far out in "
        f"{where}. Bound that or narrow its prior, and write the likelihood so that no large "
        "terms cancel and no random numbers enter.",
        lasting=True,
    )


def failure_doubt(share: float) -> Doubt:
    return Doubt(
        above(share, FAILED),
        f"Calls of the likelihood fail where about {share:.1%} of the posterior would lie, and it "
        "counts as zero there. Mend the simulator, or return -inf where zero is right.",
        lasting=True,
    )


def weights_doubt(size: float, remedy: str = MORE_DRAWS) -> Doubt:
    return Doubt(
        below(size, EFFECTIVE_SIZE),
        f"The reweighted draws are worth only {size:,.0f} independent ones. {remedy}.",
    )


def verdict_of(doubts: list[Doubt]) -> tuple[str, tuple[str, ...]]:
    """The worst level, and the reasons in order of gravity."""
    raised = sorted((doubt for doubt in doubts if doubt.level), key=lambda doubt: -doubt.level)
    return VERDICTS[raised[0].level if raised else 0], tuple(doubt.reason for doubt in raised)
