"""Bytes to text, whichever way an editor or a spreadsheet saved them."""

import codecs
import unicodedata

from flagtorch import files
from flagtorch.errors import FlagtorchError, notice
from flagtorch.formats import compression

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: files.PathLike, encoding: str | None = None) -> str:
    """Unmarked text that is not UTF-8 is read as Windows-1252, which leaves every digit right."""
    content = compression.read_bytes(path)
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:4096]
    if not marked and start.count(0) > len(start) / 3:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for name in [encoding or marked] if encoding or marked else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(str(name))
        except UnicodeError:
            continue
        except LookupError:
            raise FlagtorchError(f"{name!r} is not an encoding. Try utf-8 or cp1250.") from None
        if "\0" not in text:
            if name in ("cp1252", "latin-1") and not encoding:
                notice(
                    f"{path} is not UTF-8, and is read as Windows-1252. If names or labels come "
                    "out wrong, pass --encoding (encoding=)."
                )
            text = text.lstrip("\ufeff").rstrip("\x1a")
            return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    raise FlagtorchError(
        f"{path} is not text in {encoding or 'a known encoding'}, or is cut short. Save it as "
        "CSV (UTF-8) or xlsx; pickles and xls files are not read."
    )


def tidy(name: object) -> str:
    """A name without stray or invisible spaces."""
    text = unicodedata.normalize("NFC", str(name)).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.split())


def fold(name: object) -> str:
    """The form in which names are compared."""
    return tidy(name).casefold()
