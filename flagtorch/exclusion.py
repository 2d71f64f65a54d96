"""One call at a time may change what the whole process shares.

Pyro's stack of handlers, torch's default dtype and generator, PyTensor's flags and Python's warning
filters are global. Two threads that each set and restored them would run each other's models, and
leave them changed.
"""

import os
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

# A lock for each depth of work that a call has handed to other threads, and waits for.
_locks: defaultdict[int, Any] = defaultdict(threading.RLock)
_thread = threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_locks.clear)


def _depth() -> int:
    return getattr(_thread, "depth", 0)


@contextmanager
def exclusive() -> Iterator[None]:
    """Wait until no other thread is in such a block. It serves as a decorator too."""
    with _locks[_depth()]:
        yield


def delegated(task: Callable[[], Any]) -> Callable[[], Any]:
    """A task for a pool, which may itself use flagtorch while its caller holds the lock."""
    return partial(_run_at, _depth() + 1, task)


def _run_at(depth: int, task: Callable[[], Any]) -> Any:
    before, _thread.depth = _depth(), depth
    try:
        return task()
    finally:
        _thread.depth = before
