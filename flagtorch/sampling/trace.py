"""The chains' draws, stored as rows with an index, so that repeated draws can share a row."""

from dataclasses import dataclass

import torch
from torch import Tensor

from flagtorch.diagnostics.convergence import many_chain_summary
from flagtorch.numerics import memory
from flagtorch.progress import progress
from flagtorch.sampling.schedule import Sweeps
from flagtorch.sampling.state import State

SUMMARY_CHAINS = 4096  # enough for an effective size within a few percent


@dataclass(frozen=True)
class Trace:
    position: Tensor  # [rows, columns]
    anchor: Tensor  # [rows]
    index: Tensor  # [sweeps, chains]: the row that holds each draw
    shuffled: bool = False  # False if `index` is simply 0, 1, 2, ...

    @classmethod
    def blank(cls, state: State, sweeps: int) -> "Trace":
        rows = sweeps * len(state)
        index = torch.arange(rows, device=state.anchor.device).view(sweeps, -1)
        position = memory.empty(state.position, rows, state.position.shape[1])
        return cls(position, memory.empty(state.anchor, rows), index)

    def write(self, sweep: int, state: State) -> None:
        """Store `state` as the rows from that sweep on. The trace must not be `shuffled`."""
        rows = slice(first := sweep * self.index.shape[1], first + len(state))
        self.position[rows], self.anchor[rows] = state.position, state.anchor

    def fill(self, first: int, sweeps: Sweeps, thin: int) -> None:
        """Write every `thin`-th sweep from slot `first` on."""
        with progress("sampling", total=len(self.index) - first) as bar:
            for slot in range(first, len(self.index)):
                self.write(slot, sweeps.advance(thin))
                bar.update()

    def by_chain(self, count: int) -> Tensor:
        """Return the places in `index` of the first `count` draws, each chain's side by side."""
        places = torch.arange(self.index.numel(), device=self.index.device).view_as(self.index).T
        return places[places < count]

    def halved(self) -> "Trace":
        """Keep every other sweep, in the same memory, and leave room to fill the trace again."""
        kept, count = self.index[1::2].flatten(), self.index.numel()
        position, anchor = self.position[:count], self.anchor[:count]
        position[: len(kept)], anchor[: len(kept)] = self.position[kept], self.anchor[kept]
        return Trace(position, anchor, torch.arange(count, device=kept.device).view_as(self.index))

    def summary(self, columns: int, ranks: bool = True) -> tuple[float, float]:
        """Return the least effective size and the largest R-hat among the first `columns`."""
        index, draws = self.index, self.position
        if self.shuffled:
            index = index[:, :: max(1, index.shape[1] // SUMMARY_CHAINS)]
            draws = draws.index_select(0, index.flatten())
        chains = draws.view(*index.shape, -1).transpose(0, 1)[..., :columns]
        size, rhat = many_chain_summary(chains, ranks)
        return size * self.index.numel() / index.numel(), rhat
