import multiprocessing
import time
from concurrent.futures import Future, ProcessPoolExecutor, wait
from functools import partial

import numpy as np
import pytest

from flagtorch import FlagtorchError
from flagtorch.calls.budget import Budget
from flagtorch.calls.workers import WorkerDied, Workers
from tests.calls.simulators import curved, logged


@pytest.fixture
def pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


def started(pool, folder, firsts):
    workers = Workers(pool, Budget())
    workers.budget.spend(len(firsts))
    for key, first in enumerate(firsts):
        workers.start(key, partial(logged, np.array([first, 0.0]), folder), lambda outcome: None)
    return workers


def assert_only_the_deadly_fail(workers, firsts):
    try:
        for key, first in enumerate(firsts):
            outcome = workers.outcome(key)
            if first < -1.7:
                assert isinstance(outcome.error, WorkerDied)
            else:
                assert outcome == (curved([first, 0.0]), None)
    finally:
        workers.close()


def test_every_call_that_begins_is_charged_when_a_worker_dies(pool, tmp_path):
    """The pool is slow to notice the death, so the survivor has time for all that is queued."""
    wait([pool.submit(time.sleep, 0.3) for _ in range(2)])
    thread = pool._executor_manager_thread
    end = thread.terminate_broken
    thread.terminate_broken = lambda cause: (time.sleep(0.3), end(cause))
    firsts = [0.1, -2.0, *np.linspace(0, 1, 200), -3.0, 0.5]
    workers = started(pool, tmp_path, firsts)
    assert_only_the_deadly_fail(workers, firsts)
    assert len((tmp_path / "calls").read_text().split()) <= workers.budget.spent <= len(firsts) + 4


def test_a_call_that_a_breaking_pool_forgets_is_made_again(pool, tmp_path, monkeypatch):
    def forgetting(task):
        monkeypatch.undo()
        pool._broken = "A child process terminated abruptly"
        return Future()

    firsts = [0.1, 0.2, 0.3]
    workers = started(pool, tmp_path, firsts[:1])
    monkeypatch.setattr(pool, "submit", forgetting)
    for key, first in enumerate(firsts[1:], 1):
        workers.start(key, partial(curved, [first, 0.0]), lambda outcome: None)
    assert not wait([job.future for job in workers.jobs.values()], 60).not_done
    assert_only_the_deadly_fail(workers, firsts)


def test_a_pool_that_closes_early_fails_the_stage_and_not_its_calls(pool, tmp_path):
    workers = started(pool, tmp_path, [0.1] * 50)
    pool.shutdown()
    with pytest.raises(FlagtorchError, match="Keep it open"):
        workers.outcome(49)
    with pytest.raises(FlagtorchError, match="takes no work"):
        started(pool, tmp_path, [0.1])
