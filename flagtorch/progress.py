"""Progress bars, shown only on a terminal and only for work that takes a while."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

TICK_SECONDS = 1.0
_clock = ContextVar[Any]("clock", default=None)


def progress(label: str, total: int | None = None, unit: str = "it", **options: Any) -> Any:
    return tqdm(desc=label, total=total, unit=unit, disable=None, leave=False, delay=0.5, **options)


@contextmanager
def clock() -> Iterator[None]:
    """Show the present `phase` and the time so far, every second, even in one long operation."""
    if _clock.get() is not None:
        yield
        return
    with progress("working", bar_format="{desc}: {elapsed}", miniters=0) as bar:
        done, token = threading.Event(), _clock.set(bar)

        def tick() -> None:
            while not done.wait(TICK_SECONDS):
                bar.update(0)

        ticker = threading.Thread(target=tick, daemon=True)
        if not bar.disable:
            ticker.start()
        try:
            yield
        finally:
            done.set()
            _clock.reset(token)
            if ticker.is_alive():
                ticker.join()


def phase(label: str) -> None:
    """Say on the clock's line what is being done."""
    if (bar := _clock.get()) is not None:
        bar.set_description_str(label, refresh=False)
