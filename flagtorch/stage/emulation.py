"""Run a stage with few likelihood calls: fit a surrogate in rounds, sample it, and check it.

The first round calls the likelihood at draws of the prior, and each later one at draws of the
surrogate's tempered posterior. The last calls are at the result's own draws. They are held out of
every fit, and serve as the check.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from flagtorch.calls.budget import OutOfCalls
from flagtorch.errors import FlagtorchError, listing
from flagtorch.models.emulated import EmulatedModel
from flagtorch.models.problem import Problem
from flagtorch.numerics.random import Random
from flagtorch.stage.outcome import Outcome
from flagtorch.stage.posterior import posterior
from flagtorch.stage.prior import Scout
from flagtorch.stage.request import Request
from flagtorch.verdict.doubts import NOISE, failure_doubt, weights_doubt
from flagtorch.verdict.held_out import MORE_CALLS, held_out, reach_doubt

if TYPE_CHECKING:
    from flagtorch.numerics.emulator import Emulator

LEAST_CALLS = (24, 4)  # the fewest calls are 24, plus 4 for each parameter
HELD_SHARE, HELD_CALLS = 0.12, (12, 400)  # the held-out calls' fraction, and limits on their number
ROUNDS = (0.12, 0.14, 0.16, 0.18, 0.2, 0.2)  # each round's fraction of the other calls
MOST_FIRST_ROUND = 400
# The next round is chosen once this share of the last has finished, so that a pool never idles.
AWAITED = 0.6
# The largest inverse temperature of a round, and of the last round. Both are below 1, so that the
# calls reach into the posterior's tails.
HOTTEST, LAST_HOTTEST = 0.4, 0.8
# The rounds end early after this many calls, if the error in the log likelihood is below this.
PLAINLY_ENOUGH = (1000, 0.02)
SOME_DRAWS = 4000
WORTH_MORE = 0.03  # above this error, the calls that are left are spent on importance weights


class _Design:
    """The rows that were sent to the likelihood, and the values that have come back."""

    def __init__(self, problem: Problem, like: Tensor) -> None:
        self.problem, self.model = problem, problem.model
        self.points, self.values = like.new_zeros(0, self.model.layout.width), like.new_zeros(0)

    def wait(self, count: int) -> None:
        if count > len(self.values):
            fresh = self.problem.own_log_likelihood(self.points[len(self.values) : count])
            self.values = torch.cat([self.values, fresh])

    def send(self, points: Tensor) -> None:
        self.model.start(points)
        awaited = round(AWAITED * len(points)) if self.model.counts_calls else len(points)
        self.points = torch.cat([self.points, points])
        self.wait(len(self.points) - len(points) + awaited)

    def adopt(self, points: Tensor) -> bool:
        """Take over the unused calls of an interrupted run, and return whether any were taken.

        None are taken if they include the first of `points`. This run is then retracing that one,
        and will use them as it goes.
        """
        if (found := self.model.stranded(points[:1])) is not None:
            self.wait(len(self.points))
            self.points = torch.cat([self.points, found[0]])
            self.values = torch.cat([self.values, found[1]])
        return found is not None

    def fit(self, before: "Emulator | None", rng: Random, last: bool = False) -> "Emulator | None":
        from flagtorch.numerics.emulator import Emulator  # GPyTorch is loaded only for this

        points = self.points[: len(self.values)]
        usable = points.isfinite().all(1)
        if self.values[usable].isfinite().sum() < points.shape[1] + 4:
            return None
        return Emulator(points[usable], self.values[usable], before, rng, last)


def emulated_posterior(request: Request, problem: Problem, rng: Random) -> Outcome:
    ledger, model = request.ledger, problem.model

    def left() -> int:
        return int(ledger.budget.left) + len(ledger.unused)

    _require_emulable(request, problem, left())
    total = min(left(), request.settings.surrogate_calls)
    held = min(max(round(HELD_SHARE * total), HELD_CALLS[0]), HELD_CALLS[1])
    rounds = Random(int(rng.integers(2**60)) + total, rng.device)
    scout, design = Scout(request, problem), _Design(problem, rng.uniform(0))
    emulator = None
    for number, end in enumerate(ends := _round_ends(total - held)):
        hottest = LAST_HOTTEST if end == ends[-1] else HOTTEST
        while (size := min(end - len(design.points), left() - held)) > 0:
            emulator = design.fit(emulator, rounds) if number else None
            if (
                emulator
                and len(design.points) >= PLAINLY_ENOUGH[0]
                and _is_plain(emulator, problem)
            ):
                break
            if not design.adopt(
                points := _next_points(scout, problem, emulator, hottest, size, rounds)
            ):
                design.send(points)
                break
    design.wait(len(design.points))
    if (emulator := design.fit(emulator, rounds, last=True)) is None:
        example = "".join(f" One failed {ledger.describe(call)}." for call in ledger.failures[:1])
        raise FlagtorchError(
            f"The likelihood is zero or fails at nearly all of {len(design.values):,} draws from "
            "the prior. Check that the data are on the scale the prior expects, or raise "
            f"max_evaluations.{example}"
        )
    outcome = posterior(request, problem.with_model(EmulatedModel(model, emulator)), rng)
    lost = _lost_to_failures(scout, problem, design, emulator, rng)
    return _checked(outcome, problem, emulator, min(held, left()), lost, len(design.points), rng)


def _require_emulable(request: Request, problem: Problem, calls: int) -> None:
    layout = problem.model.layout
    if discrete := [name for name, v in layout.variables.items() if v.bounds is not None]:
        raise FlagtorchError(
            f"So small a max_evaluations needs a surrogate, which cannot take the discrete "
            f"{listing(discrete)}. Sum that out of the likelihood, or drop the cap."
        )
    if request.gibbs or (request.keep_local and problem.model.hidden):
        raise FlagtorchError(
            "So small a max_evaluations needs a surrogate, which knows nothing of gibbs, nor of "
            "summed variables for keep_local. Drop that option, or the cap."
        )
    if calls < (least := LEAST_CALLS[0] + LEAST_CALLS[1] * layout.width):
        raise FlagtorchError(
            f"max_evaluations leaves {max(calls, 0):,} calls after the set-up, and a surrogate of "
            f"{layout.width:,} parameter(s) needs {least:,} at the very least. Raise it."
        )


def _round_ends(calls: int) -> list[int]:
    ends = [round(calls * share) for share in accumulate(ROUNDS)]
    return [MOST_FIRST_ROUND] * (ends[0] > MOST_FIRST_ROUND) + ends


def _is_plain(emulator: "Emulator", problem: Problem) -> bool:
    sure = problem.power * emulator.error < PLAINLY_ENOUGH[1]
    return sure and emulator.heat == 1 and emulator.wall is None


def _next_points(
    scout: Scout,
    problem: Problem,
    emulator: "Emulator | None",
    hottest: float,
    count: int,
    rng: Random,
) -> Tensor:
    """Choose up to `count` points for the next round, from the surrogate's tempered posterior.

    The inverse temperature is at most `hottest`, and low enough that the tempered log likelihood
    has an error of about 1 at the points. Without a surrogate, they are draws of the prior.
    """
    if emulator is None:
        return scout.from_prior(count, rng)
    trusted = max(1 / max(emulator.error, 1e-9), emulator.heat / 2) / problem.power
    model = EmulatedModel(problem.model, partial(emulator, exploring=True))
    points = scout.tempered(model, min(trusted, hottest), count, rng).unique(dim=0)
    # Sample without replacement, with weights proportional to the surrogate's standard deviation.
    keys = rng.uniform(len(points)).log() / emulator.deviation(points).clamp(min=1e-6)
    chosen = points[keys.argsort(descending=True)[:count]]
    return chosen[rng.permutation(len(chosen))]


def _lost_to_failures(
    scout: Scout, problem: Problem, design: _Design, emulator: "Emulator", rng: Random
) -> float:
    """Estimate the posterior mass where calls fail, by extending the surrogate into that region."""
    failed, zero = design.values.isnan().sum(), design.values.isneginf().sum()
    if not failed:
        return 0.0
    points = scout.tempered(EmulatedModel(problem.model, emulator.smooth), 1.0, 0, rng)
    return float(emulator.walled(points).double().mean() * failed / (failed + zero))


def _checked(
    outcome: Outcome,
    problem: Problem,
    emulator: "Emulator",
    count: int,
    lost: float,
    fitted: int,
    rng: Random,
) -> Outcome:
    """Check the surrogate against `count` or more calls of the likelihood at its own draws.

    Return the outcome with the check's findings. If it is more accurate, the draws are replaced by
    an importance resample of those that were checked.
    """
    assert outcome.columns is not None
    if count < HELD_CALLS[0]:
        raise OutOfCalls
    columns, order = outcome.columns, rng.permutation(len(outcome.columns))

    def misses(rows: Tensor) -> Tensor:
        return problem.power * (problem.own_log_likelihood(columns[rows]) - emulator(columns[rows]))

    found = held_out(columns[order[:count]], misses(order[:count]))
    most = int(min(count + problem.budget.left, len(order)))
    most = most if most >= 2 * count else count  # a few more would hardly change the weights
    if found.error > max(WORTH_MORE, NOISE / math.sqrt(max(found.kept * most, 1))) and most > count:
        more = torch.cat([found.log_weights, misses(order[count:most])])
        found = held_out(columns[order[:most]], more)
    before, size = outcome.findings, found.kept * len(found.log_weights)
    reweight = found.error > NOISE / math.sqrt(max(size, 1)) and most > count
    use = "reweighted by" if reweight else "checked on"
    text = f"a Gaussian process of {fitted:,} calls, {use} {len(found.log_weights):,} others"
    cramped = float((emulator.caution(columns[order[:SOME_DRAWS]]) > 0).double().mean())
    cramped += emulator.walled_off
    findings = replace(
        before,
        log_evidence=before.log_evidence + found.log_mean,
        doubts=[*before.doubts, failure_doubt(lost), reach_doubt(cramped)],
        settings=before.settings | {"surrogate": text},
        checks=before.checks | found.figures() | {"lost_to_failures": lost, "at_reach": cramped},
    )
    if not reweight:
        doubts, error = [*findings.doubts, found.doubt], math.hypot(before.error, found.error)
        each = {n: (own**2 + found.error**2).sqrt() for n, own in before.quantities.items()}
        findings = replace(findings, doubts=doubts, error=error, quantities=each)
        return replace(outcome, findings=findings)
    size = 1 / (1 / size + 1 / before.effective_size)
    # Keep the order of the run, so that correlated draws stay side by side.
    rows = order[rng.resample(found.weights, len(order))].sort().values
    doubts = [*findings.doubts, weights_doubt(size, MORE_CALLS)]
    return Outcome(
        values={name: values[rows] for name, values in outcome.values.items()},
        named={name: values[rows] for name, values in outcome.named.items()},
        chains=None,
        findings=replace(findings, doubts=doubts, effective_size=size),
    )
