"""What every experiment needs: arguments, results on disk, tables and a clock."""

import argparse
import json
import platform
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import psutil
import torch

import flagtorch
from experiments import datasets

T = TypeVar("T")
TEAL, BLACK, RED = "#0f8b8d", "#222222", "#c8402f"


def parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
    parser.add_argument("--out", type=Path, default=Path("results") / name)
    parser.add_argument("--data", type=Path, default=datasets.default_root())
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
    return parser


class Results:
    """results.json in the output folder. Finished entries are kept, so a run can resume."""

    def __init__(self, args: argparse.Namespace, *settings: str) -> None:
        warnings.simplefilter("ignore", flagtorch.FlagtorchWarning)
        args.out.mkdir(parents=True, exist_ok=True)
        self.path = args.out / "results.json"
        wanted = {name: getattr(args, name) for name in ("seed", "quick", *settings)}
        self.values: dict[str, Any] = {"settings": wanted}
        if self.path.exists():
            self.values = json.loads(self.path.read_text())
            if self.values["settings"] != wanted:
                raise SystemExit(f"{args.out} holds a run with other settings. Use another --out.")
        self.values["machine"] = {
            "processor": platform.machine(),
            "threads": torch.get_num_threads(),
            "torch": torch.__version__,
        }

    def get(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self.values:
            self.put(key, compute())
        return self.values[key]

    def put(self, key: str, value: Any) -> None:
        self.values[key] = value
        scratch = self.path.with_suffix(".partial")
        scratch.write_text(json.dumps(self.values, indent=1))
        scratch.replace(self.path)


def timed(work: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float]:
    """The result and its seconds. On one thread they are CPU seconds, which other jobs leave be."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    start = clock()
    return work(*args, **kwargs), clock() - start


def in_turn(rounds: int, *works: Callable[[], Any]) -> list[float]:
    """Each work's median seconds. Taking turns evens out any change in the machine's pace."""
    times = [[timed(work)[1] for work in works] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def peak_gigabytes() -> float:
    # On Linux, getrusage would report the peak of the parent too.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e9
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6 / 1.024)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, ready for the docs."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(cell, row)) + " |")
    print(flush=True)


def figure(rows: int, columns: int, width: float, height: float) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    canvas = Figure((width, height), dpi=110, layout="constrained")
    axes = canvas.subplots(rows, columns, squeeze=False)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return canvas, axes
