"""The doubts about a combination of parts. See docs/combining.md."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from flagtorch.errors import listing
from flagtorch.verdict.doubts import (
    BOTH_SHIFTS,
    DRAWS_A_PARAMETER,
    GAP,
    LEAST_DRAWS,
    SHIFT,
    Doubt,
    above,
    below,
)
from flagtorch.verdict.fidelity import Fidelity
from flagtorch.verdict.sensitivity import DRAWS_BEYOND, ERROR_OF_SHIFT, GUESSED
from flagtorch.verdict.shifts import Shift

FLOORED = (0.01, 0.1)  # shares of the draws
RISING = (0.08, 0.3)  # shares of the outermost ones
# Draws beyond the result. Fewer leave the slope of a tail open by a third, whatever fits the rest.
LEAST_BEYOND = 10
MOST_STRAY = 0.02  # a fit can make a mode of its own out there, which no median shows
SECOND_ROUND = "Ask for more draws or their log densities, or run a second round"


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """What was found of one part's fit."""

    name: str
    effective: float
    dim: int
    beyond: float  # how many of its draws lie further out than the combined posterior does
    where: str | None  # the variable in which that is least; None if jointly
    fidelity: Fidelity
    stray: float  # the share of the result's draws that lie well beyond all of its own
    rigid: bool  # whether the fit is a formula that its log densities confirm, and so may reach far

    @property
    def guessed(self) -> bool:
        if self.rigid:
            return self.beyond < DRAWS_BEYOND
        return self.beyond < LEAST_BEYOND or self.stray > MOST_STRAY


@dataclass(frozen=True, kw_only=True)
class Figures:
    fits: Sequence[Fitted]
    half: Shift  # on using half of every part's draws
    other: Shift  # on using other fits that are as good
    misfit: float
    floored: float
    rising: float

    @property
    def _thinnest(self) -> Fitted:
        return min(self.fits, key=lambda fit: fit.beyond)

    @property
    def _kernel_shift(self) -> float:
        return math.hypot(self.other.worst, self.misfit)

    @property
    def error(self) -> float:
        shifts = self.half.typical, self.other.typical, self.misfit
        error = math.hypot(*(a * b for a, b in zip(ERROR_OF_SHIFT, shifts, strict=True)))
        return error * (GUESSED if any(fit.guessed for fit in self.fits) else 1.0)

    def checks(self) -> dict[str, float]:
        return {
            "prior_effective_size": min(fit.effective for fit in self.fits),
            "half_shift": self.half.worst,
            "kernel_shift": self._kernel_shift,
            "draws_beyond": self._thinnest.beyond,
            "shape_gap": max(fit.fidelity.gap for fit in self.fits),
            "stray": max(fit.stray for fit in self.fits),
            "floored": self.floored,
            "rising": self.rising,
        }

    def doubts(self) -> Iterator[Doubt]:
        yield Doubt(
            max(above(self.floored, FLOORED), above(self.rising, RISING)),
            "Dividing by the prior leaves tails that may not integrate: the product does not fall "
            "off where the parts' draws end. Check that every part began from this very prior. If "
            "so, run a second round.",
            lasting=True,
        )
        half, kernel, thinnest = self.half.worst, self._kernel_shift, self._thinnest
        short = [fit.name for fit in self.fits if fit.guessed]
        where = f" (in {thinnest.where!r})" if thinnest.where else ""
        yield Doubt(
            bool(short) * (1 + (max(half, kernel) > SHIFT[1])),
            f"The parts barely overlap: the combined posterior lies at or beyond the edge of the "
            f"draws of {listing(short)}{where}, where a fit is a guess. Check the holders' units "
            "and coding, make what differs between them local, or run a second round.",
        )
        fit = min(self.fits, key=lambda fit: min(fit.effective / fit.dim, fit.effective / 18))
        yield Doubt(
            max(below(fit.effective / fit.dim, DRAWS_A_PARAMETER), fit.effective < LEAST_DRAWS),
            f"Too few draws for the dimension: those of {fit.name!r} are worth "
            f"{fit.effective:,.0f} independent ones for {fit.dim} parameter(s). Ask for more.",
        )
        together = math.hypot(half, kernel) > BOTH_SHIFTS
        for shift, other, cause in (
            (half, kernel, "with the half of each part's draws that is used"),
            (kernel, half, "under other fits to the parts' draws"),
        ):
            yield Doubt(
                max(above(shift, SHIFT), together and shift >= other),
                f"The posterior moves by {shift:.2f} standard deviations {cause}. {SECOND_ROUND}.",
            )
        fit = max(self.fits, key=lambda fit: fit.fidelity.gap / fit.fidelity.limit)
        yield Doubt(
            0 if fit.fidelity.passed else above(fit.fidelity.gap, GAP),
            f"The fit to {fit.name!r} has lost the shape of its draws: a test tells the two apart, "
            f"by a gap of {fit.fidelity.gap:.2f}. Ask for log densities, or relay the holders.",
            lasting=True,
        )
