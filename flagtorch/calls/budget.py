"""Count the draws at which the likelihood is evaluated, and stop at a cap."""

import math
from collections.abc import Iterator
from contextlib import contextmanager


class OutOfCalls(BaseException):
    """It is no `Exception`, so that no trial of a model takes it for the model's own failure."""


class Budget:
    def __init__(self, cap: float = math.inf) -> None:
        self.cap, self.spent = cap, 0
        self._reserved, self._covered = 0.0, False

    @property
    def left(self) -> float:
        return self.cap - self._reserved - self.spent

    def spend(self, calls: int) -> None:
        """Before the calls are made."""
        if self._covered:
            return
        if calls > max(self.left, 0):
            raise OutOfCalls
        self.spent += calls

    @contextmanager
    def covering(self, calls: int) -> Iterator[None]:
        """Pay for a batch at once, however the model goes about it."""
        self.spend(calls)
        before, self._covered = self._covered, True
        try:
            yield
        finally:
            self._covered = before

    @contextmanager
    def reserving(self, calls: float) -> Iterator[None]:
        """Keep so many for afterwards."""
        self._reserved += calls
        try:
            yield
        finally:
            self._reserved -= calls
