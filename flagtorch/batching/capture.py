"""Replay a step of the chains as one CUDA graph, so that the GPU does not wait for Python.

A step maps a nested tuple of tensors, its carry, to another of the same shapes. It is captured only
after it has been watched, since a capture that fails can disturb the device. It is used only after
it has matched the plain step on another carry. Its random numbers are drawn outside the graph, in
the plain step's order, so capturing does not change the draws.
"""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from flagtorch.batching import cuda
from flagtorch.batching.batched import REPLAYS_BEFORE_ARENA, TOLERANCES
from flagtorch.numerics import devices
from flagtorch.numerics.random import Random

Step = Callable[[Any, Random], Any]

PLAIN_CALLS = REPLAYS_BEFORE_ARENA + 1  # after which the model's own replays no longer change
SWITCH = "FLAGTORCH_CUDA_GRAPHS"
MOST_KEPT = 4  # steps; a graph holds memory for all of its temporaries


class Meter(Protocol):
    """Counts the likelihood's evaluations. A graph skips the Python that would do so."""

    @property
    def evaluations(self) -> int: ...

    def charge(self, evaluations: int) -> None: ...


def _leaves(carry: Any) -> list[Any]:
    return (
        [leaf for part in carry for leaf in _leaves(part)] if isinstance(carry, tuple) else [carry]
    )


def _tensors(carry: Any) -> list[Tensor]:
    return [leaf for leaf in _leaves(carry) if isinstance(leaf, Tensor)]


def _form(carry: Any) -> list[Any]:
    return [(x.shape, x.dtype) if isinstance(x, Tensor) else id(x) for x in _leaves(carry)]


def _cloned(carry: Any) -> Any:
    if isinstance(carry, tuple):
        return getattr(type(carry), "_make", tuple)(map(_cloned, carry))
    return carry.clone() if isinstance(carry, Tensor) else carry


def _copy(source: Any, buffers: Any) -> None:
    for tensor, buffer in zip(_tensors(source), _tensors(buffers), strict=True):
        if tensor is not buffer:
            buffer.copy_(tensor)


class _Noise(Random):
    """Keeps a buffer for each array of random numbers that one step takes from `rng`."""

    def __init__(self, rng: Random) -> None:
        self.rng, self.device = rng, rng.device
        self.buffers: list[tuple[Callable[[], Tensor], Tensor]] = []
        self.stored: Iterator[Tensor] | None = None

    def _take(self, draw: Callable[..., Tensor], *args: int) -> Tensor:
        if self.stored is not None:
            return next(self.stored).clone()
        self.buffers.append((partial(draw, *args), numbers := draw(*args)))
        return numbers.clone()

    def normal(self, *shape: int) -> Tensor:
        return self._take(self.rng.normal, *shape)

    def uniform(self, *shape: int) -> Tensor:
        return self._take(self.rng.uniform, *shape)

    def integers(self, high: int, *shape: int) -> Tensor:
        return self._take(self.rng.integers, high, *shape)

    def permutation(self, size: int) -> Tensor:
        return self._take(self.rng.permutation, size)

    def redraw(self) -> None:
        for draw, buffer in self.buffers:
            buffer.copy_(draw())

    def rewound(self) -> "_Noise":
        """Give out the buffers' numbers from now on, beginning with the first."""
        self.stored = (buffer for _, buffer in self.buffers)
        return self


class _Captured:
    """One step on its way to a graph. Each trial also returns the plain step's result."""

    def __init__(self, step: Step, rng: Random, captures: "Captures") -> None:
        self.step, self.rng, self.captures = step, rng, captures
        self.noise, self.cost = _Noise(rng), 0
        self.buffers: Any = None
        self.constants: Any = None
        self.replay: cuda.Graph | None = None
        self.trials = [
            *[self._plain] * PLAIN_CALLS,
            self._without_waits,
            self._watched,
            self._matched,
        ]

    def __call__(self, carry: Any, times: int) -> Any:
        for left in range(times, 0, -1):
            if self.replay and _form(carry) != _form(self.buffers):
                carry = self._plain(carry)
            elif self.replay and not self.trials:
                return self._replayed(self.replay, carry, left)
            else:
                carry = (self.trials.pop(0) if self.trials else self._plain)(carry)
        return carry

    def _replayed(self, replay: Callable[[], None], carry: Any, times: int) -> Any:
        _copy(carry, self.buffers)
        self.captures.charge(times * self.cost)
        for _ in range(times):
            self.noise.redraw()
            replay()
        return _cloned(self.buffers)

    def close(self) -> None:
        """Free the graph, and the memory that it refers to."""
        replay, self.replay, self.trials = self.replay, None, []
        if replay:
            replay.close()
        self.buffers = self.constants = None

    def _give_up(self, reason: str) -> None:
        self.close()
        self.captures.obstacles.setdefault(reason)

    def _plain(self, carry: Any) -> Any:
        return self.step(carry, self.rng)

    def _without_waits(self, carry: Any) -> Any:
        """Look for waits inside a kernel's launch, which no watch of the operations would see."""
        with cuda.waits() as waits:
            result = self._plain(carry)
        if waits:
            self._give_up("a step waits for the device")
        return result

    def _watched(self, carry: Any) -> Any:
        generator, before = self.rng.generator, self.captures.evaluations
        assert generator is not None
        state = generator.get_state()
        try:
            from flagtorch.batching.watch import Watch, uncompiled

            with uncompiled(), Watch(self.rng.device) as watch:
                result = self.step(carry, self.noise)
        except Exception:
            generator.set_state(state)
            self._give_up("a step could not be watched")
            return self._plain(carry)  # an error of the model's own is raised again here
        self.cost, self.constants = self.captures.evaluations - before, watch.constants
        if watch.obstacle:
            self._give_up(watch.obstacle)
        elif watch.random != len(self.noise.buffers):
            self._give_up("the model draws random numbers")
        elif _form(result) != _form(carry):
            self._give_up("a step changes the form of the state")
        else:
            self._capture(carry)
        return result

    def _capture(self, carry: Any) -> None:
        def work() -> None:
            _copy(self.step(self.buffers, self.noise.rewound()), self.buffers)

        self.buffers = _cloned(carry)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self.replay = cuda.Graph(work, self.rng.device)
        except Exception as error:
            self._give_up(f"capturing failed with {type(error).__name__}")

    def _matched(self, carry: Any) -> Any:
        assert self.replay is not None
        self.noise.redraw()
        result = self.step(carry, self.noise.rewound())
        _copy(carry, self.buffers)
        try:
            self.replay()
            pairs = zip(_tensors(self.buffers), _tensors(result), strict=True)
            same = all(torch.allclose(a, b, *TOLERANCES, equal_nan=True) for a, b in pairs)
        except Exception:
            same = False
        if not same:
            self._give_up("the graph differs from the plain step")
        elif _tensors(result)[0].equal(_tensors(carry)[0]):
            # No chain moved, so the match showed nothing.
            self.captures.charge(self.cost)
            self.trials.append(self._matched)
        else:
            self.captures.used += 1
        return result


# The latest steps of the running stage, each with its key and the objects whose ids are in that.
_kept: list[tuple[list[int], Sequence[object], _Captured]] = []


def _keep_only(count: int) -> None:
    while len(_kept) > count:
        _kept.pop()[2].close()


@contextmanager
def released() -> Iterator[None]:
    """Free every graph at the end of the block."""
    try:
        yield
    finally:
        _keep_only(0)


class Captures:
    """Repeats one target's steps as graphs, and keeps the reasons why any step has none.

    `refusal` is a reason to capture nothing. On a CPU every step is plain.
    """

    def __init__(self, meter: Meter | None = None, refusal: str = "") -> None:
        refusal = f"{SWITCH} is 0" if os.environ.get(SWITCH) == "0" else refusal
        self.meter, self.stopped, self.used = meter, bool(refusal), 0
        self.obstacles: dict[str, None] = dict.fromkeys([refusal] if refusal else [])
        self._busy = False

    @property
    def evaluations(self) -> int:
        return self.meter.evaluations if self.meter else 0

    def charge(self, evaluations: int) -> None:
        if self.meter:
            self.meter.charge(evaluations)

    def repeat(
        self, step: Step, owners: Sequence[object], carry: Any, times: int, rng: Random
    ) -> Any:
        """Apply `step` so many times.

        `owners` are the objects that determine the step. If an earlier call had the very same ones
        and as many chains, its step or graph serves. A step inside another has no graph.
        """
        if devices.on_host(rng.device) or self.stopped or self._busy:
            for _ in range(times):
                carry = step(carry, rng)
            return carry
        key = [id(self), id(rng), *map(id, owners), len(_tensors(carry)[0])]
        found = next((captured for own, _, captured in _kept if own == key), None)
        if found is None:
            _keep_only(MOST_KEPT - 1)
            _kept.insert(0, (key, owners, found := _Captured(step, rng, self)))
        self._busy = bool(found.trials or found.replay)
        try:
            return found(carry, times)
        finally:
            self._busy = False

    def settings(self, device: torch.device) -> dict[str, Any]:
        """Say for a report how many graphs were used, and what stood in the way of others."""
        if devices.on_host(device):
            return {}
        reasons = {"not_captured": "; ".join(self.obstacles)} if self.obstacles else {}
        return {"cuda_graphs": self.used} | reasons
