"""Replay a model's terms and their gradient from one tape, with no autograd at run time."""

from collections import Counter
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from flagtorch.batching import batched
from flagtorch.batching.batched import Batched, Function
from flagtorch.numerics import devices, linalg

# A recording takes about as long as so many plain calls. That is seconds for a tape of more
# operations than this, as of a model with a loop, so it waits until those calls have been made.
CALLS_A_RECORDING, LONG_TAPE = 40, 500
SLOPE_TOLERANCE = 1e-3  # of a row's largest element; it covers single precision


def differentiated(evaluate: Function, rows: Tensor) -> Tensor:
    """Return the two terms of `evaluate`, followed by the gradient of terms[0] + power * terms[1].

    Each row is a position followed by the power.
    """
    with torch.enable_grad():
        position = rows[:, :-1].detach().requires_grad_()
        terms = evaluate(position)
        slope = torch.autograd.grad((terms[:, 0] + rows[:, -1] * terms[:, 1]).sum(), position)[0]
    return torch.cat([terms.detach(), slope], 1)


def by_chunks(
    both: Function, position: Tensor, power: Tensor | float, chunk: int
) -> tuple[Tensor, Tensor]:
    """Return the terms and the gradient, from a function such as `differentiated`."""
    rows = torch.cat([position.detach(), power * torch.ones_like(position[:, :1])], 1)
    result = linalg.map_chunks(both, rows, chunk)
    return result[:, :2], result[:, 2:]


def _agree(replayed: Tensor, plain: Tensor) -> bool:
    finite = plain.isfinite().all(1)
    slope, miss = plain[finite, 2:].abs(), (replayed - plain)[finite, 2:].abs()
    close = (miss <= SLOPE_TOLERANCE * slope.amax(1, keepdim=True)).all()
    return bool(close) and batched.agree_roughly(replayed[finite, :2], plain[finite, :2])


class Gradient:
    """Differentiates `terms`, and replays the work for each batch size that is used often.

    `evaluate` is the model's own way to call `terms`. Autograd through it serves at first, and for
    good if no replay agrees with it.
    """

    def __init__(self, terms: Batched, evaluate: Function) -> None:
        self.terms, self.plain = terms, partial(differentiated, evaluate)
        self.replays: dict[int, Function] = {}
        self.uses: Counter[int] = Counter()
        self.unfused: Any = None  # the tape for full chunks, until `fuse` has tried it

    def __call__(self, position: Tensor, power: Tensor | float) -> tuple[Tensor, Tensor]:
        return by_chunks(self._chunk, position, power, self.terms.rows)

    def fuse(self, position: Tensor) -> None:
        """Try the tape for full chunks under torch.compile, once, if it has been recorded."""
        if (tape := self.unfused) is not None:
            self.unfused, size = None, self.terms.rows
            rows = torch.nn.functional.pad(position, (0, 1), value=1.0)
            rows = rows[torch.arange(size, device=rows.device) % len(rows)]
            self.replays[size] = batched.fused(tape, self.replays[size], rows) or self.replays[size]

    def _chunk(self, rows: Tensor) -> Tensor:
        size = batched.padded_size(len(rows), batched.LEAST_PADDED_GRADIENT_ROWS, self.terms.rows)
        if size in self.replays:
            with suppress(Exception):  # autograd then raises any error of the model's own
                return self.replays[size](batched.padded(rows, size))[: len(rows)]
        result = self.plain(rows)
        if self.terms.tapes is not None and self.uses[size] < (due := self._due(rows.device)):
            # A value that is wrongly frozen into a tape shows only at several finite rows.
            self.uses[size] += int(result.isfinite().all(1).sum() > 1)
            if self.uses[size] == due:
                self._record(batched.padded(rows, size), batched.padded(result, size))
        return result

    def _due(self, device: torch.device) -> int:
        """Count the plain calls before a size is recorded. A GPU needs that early, to capture."""
        long = devices.on_host(device) and self.terms.length > LONG_TAPE
        return CALLS_A_RECORDING if long else batched.REPLAYS_BEFORE_ARENA

    def _record(self, rows: Tensor, expected: Tensor) -> None:
        assert self.terms.mapped is not None
        with suppress(Exception):
            tape = batched.record(partial(differentiated, self.terms.mapped), rows.roll(1, 0))
            if _agree(replayed := tape(rows), expected):
                self.replays[len(rows)] = batched.quickest_replay(tape, rows, replayed)
                self.unfused = tape if len(rows) == self.terms.rows else self.unfused
