"""The calls to CUDA that capturing a step needs."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import ClassVar

import torch

SYNCHRONISED = "called a synchronizing CUDA operation"  # torch's warning


@contextmanager
def waits() -> Iterator[list[bool]]:
    """Yield a list that is not empty after the block if the host waited for the device in it."""
    found: list[bool] = []
    with warnings.catch_warnings(record=True) as seen:
        warnings.filterwarnings("always", f".*{SYNCHRONISED}")
        warnings.filterwarnings("ignore", ".*Synchronization debug mode")
        before = torch.cuda.get_sync_debug_mode()
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield found
        finally:
            torch.cuda.set_sync_debug_mode(before)
    found += [True for warning in seen if SYNCHRONISED in str(warning.message)]


class Graph:
    """The replay of `work`. That is run once first, to set up cuBLAS on the graph's stream.

    Each live graph has a stream of its own, since torch frees a stream's cuBLAS workspace along
    with any graph that was captured on it.
    """

    spare_streams: ClassVar[dict[torch.device, list[torch.cuda.Stream]]] = defaultdict(list)
    failed = False  # once a capture has failed, no other is tried in this process

    def __init__(self, work: Callable[[], object], device: torch.device) -> None:
        if Graph.failed:
            raise RuntimeError("an earlier capture failed")
        spare = self.spare_streams[device]
        self.device, self.stream = device, spare.pop() if spare else torch.cuda.Stream(device)
        try:
            self.graph = self._captured(work)
        except Exception:
            Graph.failed = True
            # A failure leaves torch's default generator in its capturing state, until a success.
            with suppress(Exception):
                self._captured(torch.zeros(1, device=device).zero_)
            raise

    def _captured(self, work: Callable[[], object]) -> torch.cuda.CUDAGraph:
        with torch.cuda.device(self.device), torch.cuda.stream(self.stream):
            graph = torch.cuda.CUDAGraph()
            torch.cuda.synchronize()
            work()
            torch.cuda.synchronize()
            if torch.cuda.mem_get_info()[0] < torch.cuda.memory_reserved():
                torch.cuda.empty_cache()  # which cannot be done during the capture
            graph.capture_begin(capture_error_mode="relaxed")
            try:
                work()
            finally:
                graph.capture_end()
        return graph

    def __call__(self) -> None:
        self.graph.replay()

    def close(self) -> None:
        torch.cuda.synchronize(self.device)
        del self.graph
        self.spare_streams[self.device].append(self.stream)
