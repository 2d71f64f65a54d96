"""The file of finished calls, from which a stage resumes. docs/format.md specifies it."""

import json
import math
import os
import shutil
import tempfile
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from flagtorch import files
from flagtorch.errors import FlagtorchError

MARK, VERSION = "flagtorch_calls", 1
Row = tuple[float, ...]  # one draw's constrained values, variable by variable
Shapes = Mapping[str, tuple[int, ...]]


class Call(NamedTuple):
    row: Row
    value: float  # NaN if the call failed
    error: str = ""


def is_finite(row: Row) -> bool:
    return all(map(math.isfinite, row))


def named(row: Row, shapes: Shapes) -> dict[str, np.ndarray]:
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    parts = np.split(np.array(row, dtype=float), ends[:-1])
    return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}


class Journal:
    """A record of finished likelihood calls, with one line of JSON for each.

    Without a path, the calls go to an unnamed temporary file, which `rescue` can copy.
    """

    def __init__(self, path: files.PathLike | None = None) -> None:
        self.path, self.header, self.written = path, dict[str, Any](), 0
        self._lines: list[bytes] = []
        self._file: IO[bytes] | None = None
        self._lock, self._shapes = threading.Lock(), dict[str, tuple[int, ...]]()
        if path is not None:
            files.require_writable(path)
            self._read(files.read_bytes(path) if Path(path).exists() else b"")

    def _read(self, content: bytes) -> None:
        self._lines = content.removeprefix(b"\xef\xbb\xbf").splitlines()
        if not content.strip():
            self._lines = []
            return
        try:
            self.header = json.loads(self._lines[0])
            known = self.header[MARK] == VERSION and int(self.header["seed"]) >= 0
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
            known = False
        if not known:
            raise FlagtorchError(
                f"{self.path} is not a file of finished calls that this flagtorch reads, and was "
                "left as it is. Give resume the name of one, or a new name."
            )

    @property
    def seed(self) -> int | None:
        return int(self.header["seed"]) if self.header else None

    def begin(self, shapes: Shapes, digest: str, seed: int) -> list[Call]:
        """Open the journal for writing, and return the calls that it holds already.

        An existing journal must have the same `shapes` of variables and `digest` of the data.
        """
        self._shapes = dict(shapes)
        header = {MARK: VERSION, "seed": seed, "data": digest}
        header["variables"] = {name: list(shape) for name, shape in shapes.items()}
        for key in ("variables", "data") if self.header else ():
            if self.header.get(key) != header[key]:
                raise FlagtorchError(
                    f"The calls in {self.path} were made with other {key}. Give resume a new name."
                )
        calls = self._calls()
        if self._file is None:
            self._file = tempfile.TemporaryFile() if self.path is None else self._opened()
            if not self.header:
                self._append(header)
        return calls

    def _opened(self) -> IO[bytes]:
        assert self.path is not None
        try:
            file = open(self.path, "ab+", opener=lambda path, flags: os.open(path, flags, 0o600))
        except OSError as error:
            raise FlagtorchError(f"Cannot write {self.path}: {error.strerror}.") from None
        if not self._lines:
            file.truncate(0)
        elif file.seek(-1, os.SEEK_END) and file.read(1) != b"\n":
            file.write(b"\n")
        return file

    def _calls(self) -> list[Call]:
        """Parse the recorded calls, skipping any line that a crash cut short.

        Failed calls at the very end are dropped too, since whatever ended the run may have caused
        them.
        """
        calls = []
        for line in self._lines[1:]:
            try:
                entry = json.loads(line)
                parts = [np.array(entry["parameters"][name], float) for name in self._shapes]
                value = math.nan if entry.get("error") else float(entry["log_likelihood"])
            except (ValueError, KeyError, TypeError, AttributeError, OverflowError):
                continue
            if [part.shape for part in parts] == list(self._shapes.values()):
                row = tuple(np.concatenate([part.ravel() for part in parts]).tolist())
                if is_finite(row):
                    calls.append(Call(row, value, str(entry.get("error") or "")))
        while calls and math.isnan(calls[-1].value):
            calls.pop()
        return calls

    def write(self, call: Call) -> None:
        """Append a finished call. Any thread may do this."""
        values = {name: part.tolist() for name, part in named(call.row, self._shapes).items()}
        value = call.value if math.isfinite(call.value) else str(call.value)
        ending = {"error": call.error} if call.error else {"log_likelihood": value}
        self._append({"parameters": values, **ending})
        with self._lock:
            self.written += 1

    def _append(self, entry: Mapping[str, Any]) -> None:
        with self._lock:
            if self._file is not None:
                self._file.write(json.dumps(entry).encode() + b"\n")
                self._file.flush()

    def rescue(self) -> files.PathLike | None:
        """Return the path of the finished calls, after copying an unnamed file to a named one."""
        if self.path is not None or self._file is None:
            return self.path
        with self._lock, tempfile.NamedTemporaryFile(suffix=".calls.jsonl", delete=False) as copy:
            self._file.seek(0)
            shutil.copyfileobj(self._file, copy)
        return copy.name

    def close(self) -> None:
        with self._lock:
            if self._file is not None:
                self._file.close()
            self._file = None
