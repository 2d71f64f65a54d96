"""Turn a function of one row into a function of many, by the fastest way that proves right."""

import statistics
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from flagtorch.models.arena import Arena
from flagtorch.models.tape import Tape
from flagtorch.numerics import memory

Function = Callable[[Tensor], Tensor]

PROBES = 4
CACHE_BYTES = 2**22
GPU_BYTES = 2**28
MOST_ROWS = 16384
REPLAYS_BEFORE_ARENA = 5  # a batch size that is used less does not repay the planning


def agree(a: Tensor, b: Tensor) -> bool:
    """Equal up to rounding. Values that overflow need only both do so."""
    if a.shape != b.shape:
        return False
    tame = (a.abs() < 1e30) | (b.abs() < 1e30)
    return torch.allclose(a[tame], b[tame], rtol=1e-6, atol=1e-6)


def over_rows(single: Function, **options: Any) -> Function:
    """vmap, without its remarks on operations that it has to loop over."""

    def mapped(rows: Tensor) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            return torch.func.vmap(single, **options)(rows)

    return mapped


class _BatchedBuffers(TorchFunctionMode):
    """Gives each row its own copy of a fresh tensor, so that vmap lets the model write into it."""

    def __init__(self, row: Tensor) -> None:
        super().__init__()
        self.row = row

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "").removesuffix("_like").removeprefix("new_")
        if name in ("zeros", "ones", "empty", "full", "eye") and result.is_floating_point():
            return result + self.row.new_zeros((), dtype=result.dtype)
        return result


def _with_batched_buffers(single: Function) -> Function:
    def wrapped(row: Tensor) -> Tensor:
        with _BatchedBuffers(row):
            return single(row)

    return wrapped


def _arena_or_tape(tape: Tape, rows: Tensor, expected: Tensor) -> Function:
    """The first arena that gives `expected`, up to the rounding of sums in another order."""
    single = any(place.dtype == torch.float32 for place in tape.places)
    tolerances = (2e-6, 1e-3) if single else (1e-9, 1e-9)
    for reorder in (True, False) if rows.is_cpu else (False,):
        with suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("error")  # torch only warns when it has to resize a result
            arena = Arena(tape, reorder)
            if torch.allclose(arena(rows), expected, *tolerances, equal_nan=True):
                return arena
    return tape


def is_faster(first: Function, second: Function, rows: Tensor) -> bool:
    def seconds(function: Function) -> float:
        start = time.perf_counter()
        float(function(rows).sum())  # reading the result waits for a GPU
        return time.perf_counter() - start

    return statistics.median(seconds(first) / seconds(second) for _ in range(9)) < 1


class Batched:
    """`single` over the rows of a matrix: replayed from a tape, under vmap, or in a loop.

    Each way is checked against `expected`, the plain results at `probes`. `failure` says why the
    loop was needed, if it was.
    """

    def __init__(
        self, single: Function, probes: Tensor, expected: Tensor | None, itemsize: int = 8
    ) -> None:
        self.single, self.failure, self.width, self.rows = single, "", 1, 256
        self.tapes: dict[int, Tape] | None = None
        self.quickest: dict[int, Function] = {}  # for each size, where no gradient is wanted
        self.replays: Counter[int] = Counter()
        self.mapped: Function | None = None
        for function in (single, _with_batched_buffers(single)):
            try:
                if self._adopt(over_rows(function), probes, expected, itemsize):
                    return
                self.failure = "the batched result differs from the plain one"
            except Exception as error:
                self.failure = self.failure or str(error).split("\n")[0][:200]

    def _adopt(
        self, mapped: Function, probes: Tensor, expected: Tensor | None, itemsize: int
    ) -> bool:
        try:
            # Recording on other rows shows up a value that was wrongly frozen into the tape.
            tape = Tape(mapped, probes.roll(1, 0))
            self.width = tape.width
            if expected is None or agree(tape(probes), expected):
                self.tapes = {len(probes): tape}
        except Exception:
            self.tapes = None
        if self.tapes is None and not (expected is None or agree(mapped(probes), expected)):
            return False
        self.mapped, self.failure = mapped, ""
        if self.tapes is not None:
            room = GPU_BYTES if probes.is_cuda else CACHE_BYTES
            fitting = max(room // (itemsize * max(self.width, 1)), 4)
            self.rows = min(2 ** (fitting.bit_length() - 1), MOST_ROWS)
        return True

    def compile(self, example: Tensor) -> bool:
        """Fuse the tape for full chunks with torch.compile, if that works, agrees and is faster.

        Fusing saves memory traffic but has slower special functions, so only a trial can tell.
        For double precision only: there the winner changes nothing but the last digits.
        """
        if self.tapes is None:
            return False
        chunk = example[torch.arange(self.rows, device=example.device) % len(example)]
        expected = [self._chunk(chunk) for _ in range(REPLAYS_BEFORE_ARENA)][-1]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                fused = torch.compile(self.tapes[self.rows], dynamic=False)
                if not torch.allclose(fused(chunk), expected, 1e-10, 1e-8, equal_nan=True):
                    return False
        except Exception:
            return False
        if not is_faster(fused, self._chunk, chunk):
            return False
        self.quickest[self.rows] = fused
        return True

    def _chunk(self, rows: Tensor) -> Tensor:
        if self.mapped is None:
            return torch.stack([self.single(row) for row in rows])
        if self.tapes is None:
            return self.mapped(rows)
        count = len(rows)
        padded = PROBES if count <= PROBES else max(1 << (count - 1).bit_length(), 512)
        size = min(padded, self.rows)
        if count < size:
            rows = torch.cat([rows, rows[:1].expand(size - count, -1)])
        if size not in self.tapes:
            self.tapes[size] = Tape(self.mapped, rows)
        tape, rows = self.tapes[size], rows.contiguous()
        if rows.requires_grad:  # an arena keeps no history, and a fused tape would compile again
            return tape(rows)[:count]
        if size in self.quickest:
            return self.quickest[size](rows)[:count]
        result = tape(rows)
        # Rows that overflow would agree with any arena.
        self.replays[size] += int(result.isfinite().reshape(size, -1).all(1).any())
        if self.replays[size] == REPLAYS_BEFORE_ARENA:
            self.quickest[size] = _arena_or_tape(tape, rows, result)
        return result[:count]

    def __call__(self, rows: Tensor) -> Tensor:
        if len(rows) <= self.rows:
            return self._chunk(rows)
        first = self._chunk(rows[: self.rows])
        result = memory.empty(first, len(rows), *first.shape[1:])
        result[: self.rows] = first
        for start in range(self.rows, len(rows), self.rows):
            result[start : start + self.rows] = self._chunk(rows[start : start + self.rows])
        return result
