import pytest

from flagtorch import Reservoir
from flagtorch.numerics.random import Random


@pytest.fixture(scope="package")
def prior():
    return Reservoir.from_draws({"theta": Random(0).normal(6000, 2)})


class Counted:
    """A likelihood that notes its draws, and is interrupted at the call `stop`."""

    def __init__(self, fn, stop=None):
        self.fn, self.stop, self.draws = fn, stop, []

    def __call__(self, theta):
        if len(self.draws) == self.stop:
            raise KeyboardInterrupt
        self.draws.append(theta)
        return self.fn(theta)
