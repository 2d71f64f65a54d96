"""Open a file whether or not it is compressed, and refuse one that is too large."""

import bz2
import gzip
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from flagtorch import files
from flagtorch.errors import FlagtorchError

MOST_BYTES = 2 * 10**9  # of a text file, unpacked; an archive of binary arrays may have twice that
MOST_DEFLATE_RATIO = 1032  # no gzip file expands further
# Real numbers never pack so well. A file that does for this long is judged by that ratio.
MOST_TABLE_RATIO, TRIAL_BYTES = 100, 2**27
BLOCK_BYTES = 2**22  # stays in a processor's cache
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open}
_OPENERS |= {f"BZh{level}1AY".encode(): bz2.open for level in range(1, 10)}


def plain_name(path: files.PathLike) -> str:
    """The file's name without the ending of its compression."""
    path = Path(path)
    return path.stem if path.suffix.lower() in (".gz", ".bz2", ".xz") else path.name


def suffix_of(path: files.PathLike) -> str:
    return Path(plain_name(path)).suffix.lower()


def _opener(path: files.PathLike) -> Any:
    start = files.read_start(path, 8)
    return next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), open)


@contextmanager
def _opened(path: files.PathLike, packed: IO[bytes] | None = None) -> Iterator[IO[bytes]]:
    try:
        with _opener(path)(packed or path, "rb") as handle:
            yield handle
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise FlagtorchError(f"{path} is cut short or damaged ({error}). Save it again.") from None


@contextmanager
def unpacked(path: files.PathLike) -> Iterator[IO[bytes]]:
    """The file's bytes as a stream, if there are no more than the limit."""
    if not _is_small(path):
        raise FlagtorchError(
            f"{path} holds more than {MOST_BYTES / 1e9:.1f} GB, the limit for this kind of file. "
            "Thin or split it, or pass arrays from Python."
        )
    with _opened(path) as handle:
        yield handle


def _is_small(path: files.PathLike) -> bool:
    """Nothing is kept while the size is counted, so a file that explodes takes no memory."""
    opener, size = _opener(path), os.stat(path).st_size
    if opener is open or (opener is gzip.open and size * MOST_DEFLATE_RATIO <= MOST_BYTES):
        return size <= MOST_BYTES
    total = 0
    with open(path, "rb") as packed, _opened(path, packed) as handle:
        while total <= MOST_BYTES and (block := handle.read(BLOCK_BYTES)):
            total += len(block)
            ratio = total / packed.tell()
            if total >= TRIAL_BYTES and ratio > MOST_TABLE_RATIO and ratio * size > MOST_BYTES:
                return False
    return total <= MOST_BYTES


def read_bytes(path: files.PathLike) -> bytes:
    with unpacked(path) as handle:
        return handle.read()


def read_start(path: files.PathLike, size: int = 4096) -> bytes:
    with _opened(path) as handle:
        return handle.read(size)


def require_small_archive(path: files.PathLike) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile:
        raise FlagtorchError(f"{path} is cut short or damaged. Save it again.") from None
    if size > 2 * MOST_BYTES:
        raise FlagtorchError(
            f"{path} unpacks to {size / 1e9:.1f} GB, over the limit of "
            f"{2 * MOST_BYTES / 1e9:.0f} GB. Thin or split it."
        )
