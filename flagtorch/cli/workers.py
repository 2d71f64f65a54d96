"""The pool that `--workers` or `--scheduler` asks for."""

import inspect
import logging
import multiprocessing
import signal
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from flagtorch import files
from flagtorch.errors import FlagtorchError, require_count
from flagtorch.model_file import ModelFile, load_model, split_reference
from flagtorch.models.function import LogLikelihood

_loaded = cache(load_model)


@dataclass(frozen=True)
class _FromSource:
    """The model file's function, in a form that can be sent to a process that has not run it."""

    reference: str
    source: bytes

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(_loaded(self.reference, self.source).model.fn)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return _loaded(self.reference, self.source).model.fn(*args, **kwargs)


@contextmanager
def _processes(count: int) -> Iterator[Any]:
    """Not forked from this one, whose threads a child could wait for."""
    require_count("--workers", count)
    served = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if served else "spawn")
    if served:
        context.set_forkserver_preload([__name__])
    pool = ProcessPoolExecutor(count, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        yield pool
    finally:
        for process in multiprocessing.active_children():
            process.terminate()
        pool.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[Any]:
    """Dask's own log is silenced, since it tells of a lost scheduler in pages of tracebacks."""
    try:
        from distributed import Client
    except ImportError:
        raise FlagtorchError(
            "--scheduler needs Dask. Install flagtorch with its dask extra."
        ) from None
    try:
        client = Client(address)
    except (OSError, ValueError) as error:
        raise FlagtorchError(f"No Dask scheduler answers at {address}: {error}.") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with client:
        yield client


@contextmanager
def on_workers(
    spec: ModelFile, reference: str, workers: int | None, scheduler: str | None
) -> Iterator[ModelFile]:
    if workers is None and scheduler is None:
        yield spec
        return
    if not isinstance(spec.model, LogLikelihood) or spec.model.batched:
        raise FlagtorchError(
            "Workers make calls of one draw each. Make the model LogLikelihood(fn, batched=False)."
        )
    path, name = split_reference(reference)
    fn = _FromSource(f"{path.resolve()}:{name}", files.read_bytes(path))
    with _cluster(scheduler) if scheduler else _processes(workers or 0) as pool:
        yield replace(spec, model=replace(spec.model, fn=fn, pool=pool))
