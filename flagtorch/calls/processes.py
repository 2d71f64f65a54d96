"""Feed a pool of processes so that, if it breaks, it is known which calls may have begun."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future, ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

SETTINGS = ("_max_workers", "_mp_context", "_initializer", "_initargs")
STATE = ("_broken", "_shutdown_thread", "_processes", "_executor_manager_thread")


class Unsent(BrokenExecutor):
    """Stands for the result of a call that was still waiting when the pool broke."""


class Processes:
    """Gives a `ProcessPoolExecutor` one call for each worker, and holds the others back.

    The executor's own queue would let the survivors of a death begin further calls, unseen.
    """

    def __init__(self, pool: Any) -> None:
        self.pool, self._lock = pool, threading.Lock()
        self._waiting: deque[tuple[Callable[[], Any], Future]] = deque()
        self._sent: set[Future] = set()

    @staticmethod
    def can_feed(pool: Any) -> bool:
        known = all(hasattr(pool, name) for name in (*SETTINGS, *STATE, "_launch_processes"))
        return type(pool) is ProcessPoolExecutor and known

    def renewed(self) -> "Processes":
        return Processes(ProcessPoolExecutor(*(getattr(self.pool, name) for name in SETTINGS)))

    def submit(self, task: Callable[[], Any]) -> Future:
        future: Future = Future()
        with self._lock:
            self._waiting.append((task, future))
        self._feed()
        return future

    def shutdown(self, *, wait: bool, cancel_futures: bool) -> None:
        self.pool.shutdown(wait=wait, cancel_futures=cancel_futures)

    def _next(self) -> tuple[Callable[[], Any], Future] | None:
        with self._lock:
            while self._waiting and len(self._sent) < self.pool._max_workers:
                task, future = self._waiting.popleft()
                if future.set_running_or_notify_cancel():
                    self._sent.add(future)
                    return task, future
        return None

    def _feed(self) -> None:
        while found := self._next():
            self._send(*found)
            # Python 3.11 forgets a call that is submitted while the pool is breaking.
            if self.pool._broken:
                self._abandon(BrokenExecutor(self.pool._broken))

    def _send(self, task: Callable[[], Any], future: Future) -> None:
        if self.pool._broken:
            self._settle(future, Unsent())
            return
        try:
            self._start_workers()
            self.pool.submit(task).add_done_callback(partial(self._finished, future))
        except Exception:
            if not self.pool._broken:
                self._settle(future, CancelledError())
                self._fail_waiting(CancelledError())
                raise

    def _start_workers(self) -> None:
        """Start all at once. One that starts as the pool breaks can end the fork server."""
        if self.pool._executor_manager_thread is None and not self.pool._shutdown_thread:
            self.pool._launch_processes()

    def _finished(self, future: Future, running: Future) -> None:
        """A pool that is breaking or closing may hold its lock here, so it is given no more."""
        error = CancelledError() if running.cancelled() else running.exception()
        if isinstance(error, BrokenExecutor) and self.pool._broken:
            self._abandon(error)
            return
        self._settle(future, error, None if error else running.result())
        if running.cancelled():
            self._fail_waiting(CancelledError())
            return
        with suppress(Exception):  # the calls that the pool refuses report that themselves
            self._feed()

    def _settle(self, future: Future, error: BaseException | None, result: Any = None) -> None:
        with self._lock:
            if future not in self._sent:
                return
            self._sent.remove(future)
        if error is None:
            future.set_result(result)
        else:
            future.set_exception(error)

    def _fail_waiting(self, error: BaseException) -> None:
        with self._lock:
            waiting, self._waiting = self._waiting, deque()
        for _, future in waiting:
            if future.set_running_or_notify_cancel():
                future.set_exception(error)

    def _abandon(self, error: BaseException) -> None:
        """End the workers of a broken pool, and fail every call that has no result."""
        for process in list((self.pool._processes or {}).values()):
            process.terminate()
        with self._lock:
            sent = list(self._sent)
        for future in sent:
            self._settle(future, error)
        self._fail_waiting(Unsent())
