"""Progress bars, shown only on a terminal and only for work that takes a while."""

from typing import Any

from tqdm import tqdm


def progress(label: str, total: int | None = None, unit: str = "it") -> Any:
    return tqdm(desc=label, total=total, unit=unit, disable=None, leave=False, delay=0.5)
