"""Turn a function of one row into a function of many, by the fastest way that proves right.

Tapes and arenas rest on private interfaces of torch. They are imported and made only where a
failure is caught, and then plain `torch.func.vmap` serves instead.
"""

import statistics
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from flagtorch.batching.causes import cause_of
from flagtorch.numerics import devices, linalg

Function = Callable[[Tensor], Tensor]

PROBES = 4  # rows at which a fast path is checked; each costs a plain run of the model
CACHE_BYTES = 2**22  # for a chunk's largest array, so that it stays in a processor's cache
GPU_BYTES = 2**28  # enough to keep a GPU busy
RECORDING_ROOM = 4  # an array that only the recording makes may be so many times larger
MOST_ROWS, MOST_GPU_ROWS = 2**14, 2**17  # of a chunk; no sampler has more chains
# Smaller batches are padded to one size, since each size needs its own recording.
LEAST_PADDED_ROWS, LEAST_PADDED_GRADIENT_ROWS = 512, 32
OVERFLOW = 1e30  # two values that are both beyond it count as equal
# Relative and absolute: for another order of the same operations in double precision, for fused
# ones, and for single precision.
TOLERANCES, FUSED_TOLERANCES, ROUGH_TOLERANCES = (1e-6, 1e-6), (1e-10, 1e-8), (1e-4, 0.05)
REPLAYS_BEFORE_ARENA = 5  # a batch size that is used less does not repay the planning


def chunk_limits(device: torch.device) -> tuple[int, int]:
    """Return the most bytes of a chunk's largest array, and the most rows of a chunk."""
    return (CACHE_BYTES, MOST_ROWS) if devices.on_host(device) else (GPU_BYTES, MOST_GPU_ROWS)


def agree(a: Tensor, b: Tensor) -> bool:
    """Whether two tensors are equal up to rounding, ignoring elements where both overflow."""
    if a.shape != b.shape:
        return False
    tame = (a.abs() < OVERFLOW) | (b.abs() < OVERFLOW)
    return torch.allclose(a[tame], b[tame], *TOLERANCES)


def agree_roughly(a: Tensor, b: Tensor, equal_nan: bool = False) -> bool:
    """Whether log densities are equal up to the rounding of single precision."""
    return torch.allclose(a, b, *ROUGH_TOLERANCES, equal_nan=equal_nan)


@contextmanager
def without_loop_warnings() -> Iterator[None]:
    """Silence vmap's warnings about operations that it has to loop over."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        yield


def over_rows(single: Function, **options: Any) -> Function:
    def mapped(rows: Tensor) -> Tensor:
        with without_loop_warnings():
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


class _DetachedData(TorchFunctionMode):
    """Replaces `tensor.data`, which vmap refuses, with the equivalent `tensor.detach()`."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__self__", None) is Tensor.data and func.__name__ == "__get__":
            return args[0].detach()
        return func(*args, **(kwargs or {}))


class _NanOnFailure(TorchFunctionMode):
    """Gives NaN for a matrix that cannot be factored, so that the other rows still get results."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in (torch.linalg.cholesky, torch.linalg.inv):
            return func(*args, **(kwargs or {}))
        quiet = torch.linalg.cholesky_ex if func is torch.linalg.cholesky else torch.linalg.inv_ex
        result, failed = quiet(*args, **(kwargs or {}))
        return result.where(failed[..., None, None] == 0, torch.nan)


def forgiving(single: Function) -> Function:
    def forgiven(row: Tensor) -> Tensor:
        with _NanOnFailure():
            return single(row)

    return forgiven


def ways_to_batch(single: Function) -> list[Function]:
    """Return the function itself, and versions with more and more workarounds for vmap."""

    def detached(row: Tensor) -> Tensor:
        with _DetachedData():
            return single(row)

    def buffered(row: Tensor) -> Tensor:
        with _BatchedBuffers(row):
            return detached(row)

    return [single, detached, buffered]


class _LargestResult(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.elements = 1

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            self.elements = max(self.elements, result.numel())
        return result


def width_of(single: Function, row: Tensor) -> int:
    """Return the elements of the largest array that `single` makes for one row."""
    with _LargestResult() as largest:
        single(row)
    return largest.elements


def record(mapped: Function, rows: Tensor) -> Any:
    from flagtorch.batching.tape import Tape

    return Tape(mapped, rows)


def quickest_replay(tape: Any, rows: Tensor, expected: Tensor) -> Function:
    try:
        from flagtorch.batching.arena import arena_or_tape

        return arena_or_tape(tape, rows, expected)
    except Exception:
        return tape


def padded_size(count: int, least: int, most: int) -> int:
    """Return the batch size in which so many rows are replayed."""
    return min(PROBES if count <= PROBES else max(1 << (count - 1).bit_length(), least), most)


def padded(rows: Tensor, size: int) -> Tensor:
    return torch.cat([rows, rows[:1].expand(size - len(rows), -1)]) if len(rows) < size else rows


def is_faster(first: Function, second: Function, rows: Tensor) -> bool:
    def seconds(function: Function) -> float:
        start = time.perf_counter()
        float(function(rows).sum())  # reading the result waits for a GPU
        return time.perf_counter() - start

    return statistics.median(seconds(first) / seconds(second) for _ in range(9)) < 1


def fused(tape: Any, present: Function, rows: Tensor) -> Function | None:
    """Fuse a tape with torch.compile, if that works, agrees with `present` and is faster.

    Fusing saves memory traffic but has slower special functions, so only a trial can tell. It is
    for double precision only: there the winner changes nothing but the last digits.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            compiled = torch.compile(tape, dynamic=False)
            if not torch.allclose(compiled(rows), present(rows), *FUSED_TOLERANCES, equal_nan=True):
                return None
    except Exception:
        return None
    return compiled if is_faster(compiled, present, rows) else None


class Batched:
    """Applies `single` to each row of a matrix: replayed from a tape, under vmap, or in a loop.

    Each way is checked against `expected`, the plain results at `probes`. `failure` says why the
    loop was needed, if it was.
    """

    def __init__(
        self, single: Function, probes: Tensor, expected: Tensor | None, itemsize: int = 8
    ) -> None:
        self.single, self.failure, self.width, self.rows = single, "", 1, 256
        self.tapes: dict[int, Any] | None = None
        self.length = 0  # the operations on a tape
        self.quickest: dict[int, Function] = {}  # for each size, where no gradient is wanted
        self.replays: Counter[int] = Counter()
        self.mapped: Function | None = None
        self.forgiving: Function | None = None  # replaces `mapped` once a factorisation has failed
        for function in ways_to_batch(single):
            try:
                if self._adopt(over_rows(function), probes, expected, itemsize):
                    self.forgiving = over_rows(forgiving(function))
                    return
                self.failure = "its batched result differs from the plain one."
            except Exception as error:
                self.failure = cause_of(error)

    @staticmethod
    def rows_for(width: int, like: Tensor, itemsize: int = 8) -> int:
        """Return the number of rows in a chunk whose largest array has `width` elements a row."""
        room, most = chunk_limits(like.device)
        fitting = max(room // (itemsize * max(width, 1)), PROBES)
        return min(2 ** (fitting.bit_length() - 1), most)

    @staticmethod
    def at_random(single: Function, rows: Tensor, chunk: int) -> Tensor:
        """Map a function that draws random numbers, which no tape can replay, over the rows."""
        for function in ways_to_batch(single):
            with suppress(Exception):
                return over_rows(function, randomness="different", chunk_size=chunk)(rows)
        return torch.stack([single(row) for row in rows])

    def _adopt(
        self, mapped: Function, probes: Tensor, expected: Tensor | None, itemsize: int
    ) -> bool:
        recorded = 0
        with suppress(Exception):
            # Recording on other rows shows up a value that was wrongly frozen into the tape.
            tape = record(mapped, probes.roll(1, 0))
            replayed = tape(probes)
            if expected is None or agree(replayed, expected):
                self.tapes, self.width = {len(probes): tape}, tape.width
                self.length = len(tape.operations)
                recorded = tape.recorded_width // RECORDING_ROOM
        if self.tapes is None:
            if not (expected is None or agree(mapped(probes), expected)):
                return False
            self.width = width_of(self.single, probes[0])
        self.mapped, self.failure = mapped, ""
        self.rows = self.rows_for(max(self.width, recorded), probes, itemsize)
        return True

    def compile(self, example: Tensor) -> bool:
        """Fuse the tape for full chunks, and return whether the result is used."""
        if self.tapes is None:
            return False
        chunk = example[torch.arange(self.rows, device=example.device) % len(example)]
        for _ in range(REPLAYS_BEFORE_ARENA):
            self._chunk(chunk)
        if quicker := fused(self.tapes[self.rows], self._chunk, chunk):
            self.quickest[self.rows] = quicker
        return quicker is not None

    def _chunk(self, rows: Tensor) -> Tensor:
        if self.mapped is None:
            return torch.stack([self.single(row) for row in rows])
        if self.tapes is None:
            return self.mapped(rows)
        try:
            return self._replay(self.tapes, self.mapped, rows)
        except Exception:
            result = self.mapped(rows)  # an error of the model's own is raised again here
            self.tapes = None
            return result

    def _replay(self, tapes: dict[int, Any], mapped: Function, rows: Tensor) -> Tensor:
        count = len(rows)
        least = LEAST_PADDED_GRADIENT_ROWS if rows.requires_grad else LEAST_PADDED_ROWS
        size = padded_size(count, least, self.rows)
        rows = padded(rows, size)
        if size not in tapes:
            tapes[size] = record(mapped, rows)
        tape, rows = tapes[size], rows.contiguous()
        if rows.requires_grad:  # an arena keeps no history, and a fused tape would compile again
            return tape(rows)[:count]
        if size in self.quickest:
            return self.quickest[size](rows)[:count]
        result = tape(rows)
        self.replays[size] += 1
        # Rows that overflow would agree with any arena.
        due = self.replays[size] >= REPLAYS_BEFORE_ARENA
        if due and result.isfinite().reshape(size, -1).all(1).any():
            self.quickest[size] = quickest_replay(tape, rows, result)
        return result[:count]

    def __call__(self, rows: Tensor) -> Tensor:
        try:
            return linalg.map_chunks(self._chunk, rows, self.rows)
        except torch.linalg.LinAlgError:
            if self.forgiving is None:
                raise
        self.mapped, self.forgiving, self.quickest = self.forgiving, None, {}
        self.tapes, self.replays = None if self.tapes is None else {}, Counter()
        return self(rows)
