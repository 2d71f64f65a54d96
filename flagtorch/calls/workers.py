"""Run calls in this process, on an executor or on Dask, and recover when a worker dies."""

from collections.abc import Callable, Hashable
from concurrent.futures import BrokenExecutor, Future, wait
from contextlib import suppress
from typing import Any, NamedTuple

from flagtorch.calls.budget import Budget
from flagtorch.calls.processes import Processes, Unsent
from flagtorch.errors import FlagtorchError
from flagtorch.exclusion import delegated

Task = Callable[[], Any]

WATCH_SECONDS = 1.0
LOST = "The Dask scheduler was lost, or has cancelled the calls. Start the cluster again."


class Outcome(NamedTuple):
    result: Any = None
    error: BaseException | None = None


class WorkerDied(Exception):
    """Stands for the result of a call that took its process down."""


class _Job(NamedTuple):
    task: Task
    finished: Callable[[Outcome], None]
    future: Future | None = None  # None for a task that runs here, when it is asked for


class Workers:
    """Runs tasks on a pool or, without a pool, in this process when their outcome is asked for.

    A task's `finished` callback gets its outcome as soon as there is one, possibly in another
    thread.
    """

    def __init__(self, pool: Any, budget: Budget) -> None:
        self.pool = pool.get_executor(pure=False) if hasattr(pool, "get_executor") else pool
        self.client = None if self.pool is pool else pool  # Dask's
        if Processes.can_feed(pool):
            self.pool = Processes(pool)
        self.budget, self.replaced = budget, False
        self.jobs: dict[Hashable, _Job] = {}

    def start(self, key: Hashable, task: Task, finished: Callable[[Outcome], None]) -> None:
        job = _Job(task, finished)
        self.jobs[key] = job if self.pool is None else job._replace(future=self._submit(job))

    def _submit(self, job: _Job) -> Future:
        """Submit a job, and return a future that is done only after `finished` has returned."""
        told: Future = Future()

        def tell(future: Future) -> None:
            try:
                outcome = _outcome(future.result)
                job.finished(outcome)
                told.set_result(outcome)
            except BaseException as error:
                with suppress(Exception):
                    told.set_exception(error)

        try:
            running = self.pool.submit(delegated(job.task))
        except BrokenExecutor as error:
            told.set_exception(error)
            return told
        except Exception as error:
            self._require_scheduler()
            if not isinstance(error, RuntimeError):
                raise
            raise FlagtorchError(
                f"The pool takes no work ({error}). Keep it open until the stage has ended."
            ) from error
        told.add_done_callback(lambda _: running.cancel())
        running.add_done_callback(tell)
        return told

    def outcome(self, key: Hashable) -> Outcome:
        while (job := self.jobs[key]).future is not None:
            while not wait([job.future], WATCH_SECONDS).done:
                self._require_scheduler()
            try:
                found = job.future.result()
            except BrokenExecutor as error:
                self._recover(error)
            except BaseException as error:
                if not _is_withdrawn(error):
                    raise
                raise FlagtorchError(
                    LOST
                    if self.client
                    else "The pool withdrew a call. Keep it open until the stage has ended."
                ) from None
            else:
                del self.jobs[key]
                return found
        job.finished(found := _outcome(self.jobs.pop(key).task))
        return found

    def _require_scheduler(self) -> None:
        if getattr(self.client, "status", "running") in ("closing", "closed"):
            raise FlagtorchError(LOST)

    def _recover(self, cause: BrokenExecutor) -> None:
        """Replace a pool that one of its calls has killed, and resubmit the lost calls.

        To find the culprit, each call that was running is repeated alone, as far as the budget
        allows.
        """
        futures = {key: job.future for key, job in self.jobs.items() if job.future is not None}
        wait(futures.values())
        lost = [key for key, f in futures.items() if isinstance(f.exception(), BrokenExecutor)]
        unsent = [key for key in lost if isinstance(futures[key].exception(), Unsent)]
        running = [key for key in lost if key not in unsent]
        self._replace(cause)
        for key in running:
            job, future = self.jobs[key], None
            if self.budget.left >= 1 and len(running) > 1:
                self.budget.spend(1)
                if isinstance((future := self._submit(job)).exception(), BrokenExecutor):
                    self._replace(cause)
                    future = None
            self.jobs[key] = job._replace(future=future or _died(job))
        for key in unsent:
            self.jobs[key] = self.jobs[key]._replace(future=self._submit(self.jobs[key]))

    def _replace(self, cause: BrokenExecutor) -> None:
        """Make a new pool like the broken one."""
        if not isinstance(self.pool, Processes):
            raise FlagtorchError(f"The pool has broken ({cause}). Start another.") from cause
        self.pool, self.replaced = self.pool.renewed(), True

    def close(self) -> None:
        """Cancel the calls that have not begun, and shut down any replacement pool."""
        for job in reversed(self.jobs.values()):
            if job.future is not None:
                job.future.cancel()
        self.jobs.clear()
        if self.replaced:
            self.pool.shutdown(wait=False, cancel_futures=True)


def _is_withdrawn(error: BaseException) -> bool:
    """Whether a call was cancelled. asyncio, concurrent.futures and Dask differ in the class."""
    return "CancelledError" in type(error).__name__


def _outcome(result: Task) -> Outcome:
    """Call `result`, and return its value or its exception as an `Outcome`.

    An interrupt, a cancellation and a broken pool are not the call's fault, so they propagate.
    """
    try:
        return Outcome(result())
    except (Exception, SystemExit) as error:
        if isinstance(error, BrokenExecutor) or _is_withdrawn(error):
            raise
        return Outcome(error=error)


def _died(job: _Job) -> Future:
    future: Future = Future()
    job.finished(outcome := Outcome(error=WorkerDied("its process ended")))
    future.set_result(outcome)
    return future
