"""The two ways to bring chains to a posterior. All that follows is the same after either."""

from dataclasses import replace
from enum import Enum

from flagtorch.numerics.random import Random
from flagtorch.sampling.start import Start
from flagtorch.sampling.state import Target
from flagtorch.sampling.tempering import temper
from flagtorch.sampling.tuning import Tuner
from flagtorch.sampling.windows import Hooks, start_by_windows


class Initialiser(Enum):
    TEMPERING = "a start by tempering or by importance sampling"
    WINDOWS = "a start by a Hamiltonian warm-up in windows"

    def start(
        self, target: Target, chains: int, draws: int, dim: int, hooks: Hooks, tuner: Tuner
    ) -> Start:
        """Start up to so many chains, for a run of so many draws in about `dim` free dimensions."""
        rng: Random = tuner.rng
        if self is Initialiser.WINDOWS:
            return start_by_windows(target, chains, draws, hooks, tuner)
        start = temper(target, tuner.settings.starts(dim, chains), tuner, rng)
        if hooks.speed_up(start.state.position):
            terms = target.density.evaluate(start.state.position)
            start = replace(start, state=replace(start.state, terms=terms, score=None))
        return start.resampled(chains, rng)
