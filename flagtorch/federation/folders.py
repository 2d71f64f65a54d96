"""What a study's folder and a holder's folder have in common."""

import datetime
import ipaddress
import json
import os
import re
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import filelock

from flagtorch import files
from flagtorch.errors import FlagtorchError
from flagtorch.formats.text import read_text

T = TypeVar("T")
FORMAT_VERSION = 2


def check_name(name: str) -> None:
    """A holder's name becomes part of a file name."""
    if not re.fullmatch(r"\w[\w.-]{0,63}", name, re.ASCII):
        raise FlagtorchError(
            f"{name!r} cannot name a holder. Use letters, digits, '.', '_' and '-'."
        )


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if (
        not re.fullmatch(r"\w[\w.-]*|\[[\da-fA-F:]+\]", host)
        or not port.isdecimal()
        or not 0 < int(port) < 65536
    ):
        raise FlagtorchError(f"{address!r} is not an address. Write it as HOST:PORT.")
    return host.strip("[]"), int(port)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_local(address: str) -> bool:
    return is_loopback(split_address(address)[0])


def check_address(address: str, secure: bool) -> None:
    if not is_local(address) and not secure:
        raise FlagtorchError(f"Plain connections are for loopback only, not {address}. Use TLS.")


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def require_new(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FlagtorchError(f"{folder} exists and is not empty. Choose a new folder.")


def write_settings(path: Path, values: dict[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **values}, indent=2)
    files.write_bytes(path, f"{text}\n".encode())


def read_settings(path: Path, kind: Callable[..., T]) -> T:
    try:
        values = json.loads(read_text(path))
        if values.pop("format_version") > FORMAT_VERSION:
            raise FlagtorchError(f"{path} is from a newer flagtorch. Upgrade flagtorch.")
        return kind(**values)
    except FlagtorchError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise FlagtorchError(f"{path} is not valid ({error}). Mend it.") from None


def append_line(path: Path, **entry: Any) -> None:
    """To a log of JSON lines, with the time."""
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    with open(path, "ab+") as handle:
        handle.seek(max(handle.tell() - 1, 0))
        torn = handle.read(1) not in (b"", b"\n")  # by a kill in the middle of a line
        handle.write(b"\n" * torn + json.dumps({"time": now, **entry}).encode() + b"\n")
        handle.flush()
        os.fsync(handle.fileno())


def read_lines(path: Path) -> list[dict[str, Any]]:
    """A line that was cut off is passed over."""
    entries = []
    for line in path.read_bytes().splitlines() if path.exists() else []:
        with suppress(ValueError):
            entries.append(json.loads(line))
    return entries


@contextmanager
def lock(folder: Path, message: str) -> Iterator[None]:
    """The system drops this lock when its process dies, however it dies."""
    try:
        with filelock.FileLock(folder / ".lock", timeout=0):
            yield
    except filelock.Timeout:
        raise FlagtorchError(message) from None
