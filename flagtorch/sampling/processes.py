"""Shard a batch of chains over the processes that torchrun started.

Every process keeps the same state from the same seed, and evaluates the model for its own slice
of the chains. The draws are therefore those that one process would have made.
"""

import atexit
import os
from collections.abc import Callable

import torch
from torch import Tensor, distributed

from flagtorch.errors import FlagtorchError

AGREEMENT = 1e-9  # processes differ by no more than the rounding of sums in another order
# To detect processes with different data, the first calls compare the model's values at a few rows.
COMPARED_CALLS, COMPARED_ROWS = 2, 8


def under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", "1")) > 1


class Processes:
    def __init__(self, device: torch.device) -> None:
        if not distributed.is_initialized():
            if not under_torchrun():
                raise FlagtorchError(
                    "distributed=True needs a process group. Start the program with torchrun."
                )
            distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
            atexit.register(
                lambda: distributed.is_initialized() and distributed.destroy_process_group()
            )
        self.rank, self.size = distributed.get_rank(), distributed.get_world_size()
        self.device, self.compared = device, 0

    def common_seed(self, seed: int) -> int:
        value = torch.tensor([seed % 2**63], device=self.device)
        distributed.broadcast(value, 0)
        return int(value)

    def _gather(self, part: Tensor) -> Tensor:
        parts = [torch.empty_like(part) for _ in range(self.size)]
        distributed.all_gather(parts, part.contiguous())
        return torch.stack(parts)

    def _require_same(self, values: Tensor) -> None:
        every = self._gather(values)
        if not torch.allclose(every, every[:1], rtol=AGREEMENT, atol=AGREEMENT, equal_nan=True):
            raise FlagtorchError(
                "The processes do not hold the same update. Give each the same reservoir, model, "
                "data and options, or pass distributed=False to let each run its own."
            )

    def __call__(self, fn: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        count = len(rows)
        self._require_same(torch.stack([rows.nan_to_num(0, 0, 0).sum(), rows.new_tensor(count)]))
        if self.compared < COMPARED_CALLS:
            self.compared += 1
            self._require_same(fn(rows[:COMPARED_ROWS]))
        each = -(-count // self.size)
        index = torch.arange(self.rank * each, (self.rank + 1) * each, device=rows.device)
        return self._gather(fn(rows[index.clamp(max=count - 1)])).flatten(0, 1)[:count]
