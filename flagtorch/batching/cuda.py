"""The calls to CUDA that capturing a step needs."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import torch

SYNCHRONISED = "called a synchronizing CUDA operation"  # torch's warning


@contextmanager
def waits(device: torch.device) -> Iterator[list[bool]]:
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


@cache
def _stream(device: torch.device) -> torch.cuda.Stream:
    """Return the stream for all captures, since cuBLAS keeps a workspace for each that it sees."""
    return torch.cuda.Stream(device)


def graph_of(work: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """Capture `work`, and return its replay. It is run once first, to set up the stream."""
    with torch.cuda.device(device):
        graph, side = torch.cuda.CUDAGraph(), _stream(device)
        torch.cuda.synchronize()
        try:
            with torch.cuda.stream(side):
                work()
                torch.cuda.synchronize()
                graph.capture_begin(capture_error_mode="relaxed")
                try:
                    work()
                finally:
                    graph.capture_end()
        finally:
            torch.cuda.synchronize()
    return graph.replay
