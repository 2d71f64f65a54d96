"""Replay a function of several tensors, all of which change from one call to the next."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from flagtorch.batching import batched

TOLERANCE = 1e-3  # of the largest element; it covers single precision


class Replayed:
    """Calls `function` plainly at first, and from a tape once the same shapes have come often.

    The arguments must have one dtype. The function may use autograd inside.
    """

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self.function = function
        self.replays: dict[tuple, batched.Function] = {}
        self.calls: Counter[tuple] = Counter()
        self.earlier: dict[tuple, Tensor] = {}

    def __call__(self, *given: Tensor) -> Tensor:
        shapes = tuple(tensor.shape for tensor in given)
        row = torch.cat([tensor.detach().flatten() for tensor in given])[None]
        if shapes in self.replays:
            return self.replays[shapes](row)

        def of_row(row: Tensor) -> Tensor:
            parts = row[0].split([shape.numel() for shape in shapes])
            return self.function(*(p.view(s) for p, s in zip(parts, shapes, strict=True)))

        result = of_row(row)
        if self.calls[shapes] < 2 and result.isfinite().all():
            self.calls[shapes] += 1
            if (earlier := self.earlier.pop(shapes, None)) is None:
                self.earlier[shapes] = row
            else:
                with suppress(Exception):
                    # Recording on an earlier call shows up a value that was frozen into the tape.
                    replayed = (tape := batched.record(of_row, earlier))(row)
                    if ((replayed - result).abs() <= TOLERANCE * result.abs().amax(0)).all():
                        self.replays[shapes] = batched.quickest_replay(tape, row, replayed)
        return result
