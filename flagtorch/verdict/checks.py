"""The table of checks: the values at which each makes a result doubtful, and unreliable.

Shifts and errors are in posterior standard deviations. The limits were fixed on generated problems,
so that "doubtful" begins near an error of 0.1. docs/verdict.md says how each value is measured.
"""

from dataclasses import dataclass
from math import ceil, floor, inf, log10

from flagtorch.diagnostics.convergence import AGREED
from flagtorch.priors.synthetic import ROWS_GAP_DOUBTED
from flagtorch.reservoir.report import VERDICTS


@dataclass(frozen=True)
class Doubt:
    level: int  # an index into VERDICTS
    reason: str
    lasting: bool = False  # whether later data can leave it as bad as it is, unseen
    # The old draws that would cure it: 0 if that is not the remedy, infinite if none would do.
    draws: float = 0.0


@dataclass(frozen=True)
class Check:
    """Two limits on a value. Large values fail if the limits rise, and small ones if they fall."""

    doubtful: float
    unreliable: float
    lasting: bool = False

    def level(self, value: float) -> int:
        """Count the limits that the value is beyond. A NaN is beyond both."""
        sign = 1 if self.unreliable > self.doubtful else -1
        return sum(not sign * value <= sign * limit for limit in (self.doubtful, self.unreliable))

    def doubt(self, value: float, reason: str, least: int = 0, draws: float = 0.0) -> Doubt:
        return Doubt(max(self.level(value), least), reason, self.lasting, draws)


# The chains.
EFFECTIVE_SIZE = Check(400, 100)  # a mean's error is then 0.05 and 0.1
PARAMETER_SIZE = Check(100, -inf)  # of the slowest, where that is judged on predictions
SHARE_OF_AIM = Check(0.1, -inf)  # chains so far below the effective size aimed for were stuck
RHAT = Check(AGREED, 1.1)
CHAIN_DRIFT = Check(0.1, 0.3)
DIVERGENT = Check(0.005, 0.1, lasting=True)  # the share of the chains' steps

# A density that was fitted to draws.
SHIFT = Check(0.08, 0.25)
TOTAL_SHIFT = Check(0.09, 0.25)  # by halves, other fits and thin support, in quadrature
DRAWS = Check(180, -inf)  # effective ones; fewer can hide a wall, and make other checks noisy
# Fewer will do where new data narrow the posterior so far, and the shifts are half of their limit.
SWAMPED, SWAMPED_DRAWS = 0.5, Check(50, -inf)
DRAWS_A_PARAMETER = Check(10, 5)  # with fewer, the covariance is mostly noise
DRAWS_BEYOND = Check(0.5, -inf)  # the posterior's median; that is, none
ANCHORS = Check(100, 20)  # their noise alone is then 0.1 and 0.22
PARETO_K = Check(0.7, inf)  # of the weights, where the real draws are reweighted
GAP = Check(0.0, 0.3, lasting=True)  # of a two-sample test, where it is beyond chance
ROWS_GAP = Check(ROWS_GAP_DOUBTED, 0.3, lasting=True)  # of synthetic rows' draws from the real ones
FORBIDDEN = Check(0.002, 0.1, lasting=True)  # the share of the draws beyond a wall

# A fit that is divided by its prior.
STRAY = Check(0.02, inf)  # a fit can make a mode of its own out there, which no median shows
PART_BEYOND = Check(10, -inf)  # draws beyond the result's median; fewer cannot weigh its modes
FLOORED = Check(0.01, 0.1, lasting=True)  # the share of the result's draws
RISING = Check(0.08, 0.3, lasting=True)  # the share of the parts' outermost draws

# A slow likelihood and its surrogate.
FAILED = Check(0.02, 0.15, lasting=True)  # the share of the posterior where calls fail
SURROGATE_KEPT = Check(0.6, 0.15, lasting=True)  # the relative effective size of the weights
AT_REACH = Check(0.005, 0.05, lasting=True)  # the share of the draws where the calls end

# Another sampler's chains.
IMPORTED_DISAGREEMENT = Check(0.02, 0.19)  # in R-hat squared; R-hat is 1.02 and 1.1 for four chains
IMPORTED_SIZE = Check(80, 20)  # bulk and tail

# A relay.
TOTAL_ERROR = Check(0.07, 0.3)
RELAY_DRIFT = Check(6.0, inf)  # no reservoir has a draw so far out


# That a remedy asks for. With fewer, a rival fit often raises a new doubt; no one would bring more.
LEAST_DRAWS, MOST_DRAWS = 2000.0, 1e7


def draws_needed(doubts: list[Doubt]) -> float:
    """Return the old draws that cure every doubt that asks for more, rounded up to two digits."""
    most = max((doubt.draws for doubt in doubts if doubt.level), default=0.0)
    if not 0 < most <= MOST_DRAWS:
        return most and inf
    unit = 10 ** (floor(log10(most)) - 1)
    return max(float(ceil(most / unit) * unit), LEAST_DRAWS)


def verdict_of(doubts: list[Doubt]) -> tuple[str, tuple[str, ...]]:
    """Return the worst level's name, and the reasons in order of gravity."""
    raised = sorted((doubt for doubt in doubts if doubt.level), key=lambda doubt: -doubt.level)
    needed = draws_needed(doubts)

    def cure(doubt: Doubt) -> str:
        if doubt.draws > MOST_DRAWS:
            return " No feasible number of draws would cure this."
        return f" About {needed:,.0f} draws would cure this." * (0 < doubt.draws and needed < inf)

    reasons = (doubt.reason + cure(doubt) for doubt in raised)
    return VERDICTS[raised[0].level if raised else 0], tuple(reasons)


def worst_level(doubts: list[Doubt]) -> int:
    return int(max((doubt.level for doubt in doubts), default=0))


def needed_figure(doubts: list[Doubt]) -> dict[str, float]:
    return {"draws_needed": n} if 0 < (n := draws_needed(doubts)) < inf else {}


def own_figures(doubts: list[Doubt], error: float) -> dict[str, float]:
    """Return the entries of `checks` that tell later stages this stage's own error and doubts."""
    return needed_figure(doubts) | {
        "prior_error": error,
        "own_level": worst_level(doubts),
        "lasting": float(any(doubt.level and doubt.lasting for doubt in doubts)),
    }
