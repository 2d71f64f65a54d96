"""One stage's account of its calls: what they cost, which have finished, and which failed."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from flagtorch.calls.budget import Budget
from flagtorch.calls.journal import Call, Journal, Row, Shapes, named
from flagtorch.calls.workers import Outcome, Task, Workers
from flagtorch.errors import FlagtorchError, notice
from flagtorch.progress import progress

SHOWN_FAILURES, SHOWN_CHARACTERS = 3, 200
WORTH_RESCUE = 1.0  # seconds; a shorter run is quicker to repeat than to resume


class Ledger:
    def __init__(self, budget: Budget, journal: Journal, seed: int) -> None:
        self.budget, self.journal, self.seed = budget, journal, seed
        self.shapes: Shapes = {}
        self.earlier: dict[Row, Call] = {}  # from the journal
        self.unused: dict[Row, Call] = {}  # the earlier calls that this run has not yet used
        self.failures: list[Call] = []
        self._workers: Workers | None = None
        self._bar: Any = None
        self._began = math.inf

    @classmethod
    def unlimited(cls) -> "Ledger":
        return cls(Budget(), Journal(), 0)

    def begin(self, shapes: Shapes, digest: str, pool: Any) -> None:
        """Open the journal, charge for the calls that it holds, and start the workers.

        A second call does nothing, so a stage that binds its model twice keeps one account.
        """
        if self._workers is not None:
            return
        calls = self.journal.begin(shapes, digest, self.seed)
        self.shapes, self.earlier = shapes, {call.row: call for call in calls}
        self.unused, self._workers = dict(self.earlier), Workers(pool, self.budget)
        self.budget.spent += len(self.earlier)
        total = None if math.isinf(self.budget.cap) else int(self.budget.cap)
        self._bar, self._began = progress("likelihood", total, "call"), time.monotonic()
        self._bar.update(len(self.earlier))

    @property
    def in_use(self) -> bool:
        return self._workers is not None

    def attempt(self, task: Task) -> Outcome:
        """Make one call, which is charged to the budget but not written to the journal."""
        assert self._workers is not None
        self.budget.spend(1)
        self._workers.start(None, task, lambda outcome: self._bar.update())
        return self._workers.outcome(None)

    def record(self, row: Row, outcome: Outcome) -> Call:
        self.journal.write(call := as_call(row, outcome))
        return call

    def start(self, rows: Iterable[Row], task: Callable[[Row], Task]) -> None:
        """Charge for the rows that are neither finished nor begun, and give them to the workers."""
        assert self._workers is not None
        jobs = self._workers.jobs
        fresh = [row for row in dict.fromkeys(rows) if row not in self.earlier and row not in jobs]
        self.budget.spend(len(fresh))
        for row in fresh:
            self._workers.start(row, task(row), partial(self._finished, row))

    def _finished(self, row: Row, outcome: Outcome) -> None:
        self.record(row, outcome)
        self._bar.update()

    def values(self, rows: Sequence[Row], task: Callable[[Row], Task]) -> list[float]:
        """Return the log likelihood at each row, with NaN for a call that failed."""
        assert self._workers is not None
        self.start(rows, task)
        found = {}
        for row in dict.fromkeys(rows):
            self.unused.pop(row, None)
            call = self.earlier.get(row) or as_call(row, self._workers.outcome(row))
            self.failures += [call] * math.isnan(call.value)
            found[row] = call.value
        return [found[row] for row in rows]

    def describe(self, call: Call) -> str:
        values = named(call.row, self.shapes).items()
        text = partial(np.array2string, separator=", ", threshold=12, formatter=_SIX_DIGITS)
        where = ", ".join(f"{name}={' '.join(text(part).split())}" for name, part in values)
        return f"at {where}: {call.error[:SHOWN_CHARACTERS]}"

    def notice_failures(self) -> None:
        if not self.failures:
            return
        shown = "; ".join(map(self.describe, self.failures[:SHOWN_FAILURES]))
        rest = f"{self.journal.path} lists" if self.journal.path else "With resume=FILE it lists"
        notice(
            f"{len(self.failures):,} of {self.budget.spent:,} calls of the likelihood failed, as "
            f"{shown}. {rest} them all. Where calls fail throughout, the likelihood counts as zero."
        )

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Wrap a stage, so that its workers and its journal are closed however it ends.

        If it raises after calls that are worth resuming from, the error names the file that has
        them.
        """
        try:
            yield
        except BaseException as error:
            if self._workers is not None:
                self._workers.close()
            slow = time.monotonic() - self._began > WORTH_RESCUE
            if self.journal.written > len(self.failures) and (slow or self.journal.path):
                _point_to(self.journal.rescue(), error)
            raise
        finally:
            if self._workers is not None:
                self._workers.close()
                self._bar.close()
            self.journal.close()


_SIX_DIGITS: Any = {"float_kind": "{:.6g}".format}


def _point_to(path: object, error: BaseException) -> None:
    text = f"The finished calls are in {path}. To go on, run again with that file as resume."
    if isinstance(error, FlagtorchError):
        error.args = (f"{error} {text}",)
    else:
        error.add_note(text)


def as_call(row: Row, outcome: Outcome) -> Call:
    if outcome.error is not None:
        return Call(row, math.nan, f"{type(outcome.error).__name__}: {outcome.error}")
    try:
        result = outcome.result
        value = float(result.item() if hasattr(result, "item") else result)
    except (TypeError, ValueError, RuntimeError):
        shape = getattr(outcome.result, "shape", None)
        kind = f"shape {tuple(shape)}" if shape else type(outcome.result).__name__
        return Call(row, math.nan, f"it returned {kind}, not one number")
    return Call(row, value) if value < math.inf else Call(row, math.nan, f"it returned {value}")
