"""Count the draws at which the likelihood is evaluated, and stop at a cap."""

import math
from collections.abc import Iterator
from contextlib import contextmanager


class OutOfCalls(BaseException):
    """Raised when more calls are needed than the cap allows.

    It is not an `Exception`, so that code which tries out a model does not catch it as the model's
    own failure.
    """


class Budget:
    def __init__(self, cap: float = math.inf) -> None:
        self.cap, self.spent = cap, 0
        self._reserved, self._covered = 0.0, False

    @property
    def left(self) -> float:
        return self.cap - self._reserved - self.spent

    def spend(self, calls: int) -> None:
        """Charge for calls before they are made. Raise `OutOfCalls` if too few are left."""
        if self._covered:
            return
        if calls > max(self.left, 0):
            raise OutOfCalls
        self.spent += calls

    @contextmanager
    def covering(self, calls: int) -> Iterator[None]:
        """Charge for a whole batch at once, and make any `spend` inside the block free."""
        self.spend(calls)
        before, self._covered = self._covered, True
        try:
            yield
        finally:
            self._covered = before

    @contextmanager
    def reserving(self, calls: float) -> Iterator[None]:
        """Hold back `calls` from the budget until the block ends."""
        self._reserved += calls
        try:
            yield
        finally:
            self._reserved -= calls
