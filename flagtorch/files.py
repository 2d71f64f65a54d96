"""Read a file with a plain error, and write one so that it is either whole or untouched."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from flagtorch.errors import FlagtorchError

PathLike = str | os.PathLike[str]


def read_bytes(path: PathLike) -> bytes:
    return read_start(path, -1)


def require_writable(path: PathLike) -> None:
    """Fail before long work rather than after it."""
    folder = Path(path).absolute().parent
    if Path(path).is_dir():
        raise FlagtorchError(f"{path} is a folder. Give the name of a file to write.")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise FlagtorchError(f"Cannot write {path}: the folder {folder} is missing or read-only.")


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path. On success it is flushed to disk and takes the place of `path`."""
    require_writable(path)
    final = Path(path).resolve()
    scratch = final.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        yield scratch
        with open(scratch, "rb+") as handle:
            os.fsync(handle.fileno())
        if final.exists():
            scratch.chmod(final.stat().st_mode)
        os.replace(scratch, final)
        sync_folder(final.parent)
    except OSError as error:
        raise FlagtorchError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        scratch.unlink(missing_ok=True)


def sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_bytes(path: PathLike, content: bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def read_start(path: PathLike, size: int = 4096) -> bytes:
    try:
        with open(path, "rb") as handle:
            return handle.read(size)
    except OSError as error:
        raise FlagtorchError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def make_folder(path: PathLike, mode: int = 0o777) -> None:
    try:
        Path(path).mkdir(mode, parents=True, exist_ok=True)
    except OSError as error:
        raise FlagtorchError(f"Cannot make the folder {path}: {error.strerror}.") from None
