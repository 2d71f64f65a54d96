"""The error and the warnings that flagtorch raises."""

import math
import numbers
import sys
import traceback
import warnings
from collections.abc import Iterable
from contextlib import suppress
from types import FrameType

_INNER = ("flagtorch", "contextlib")


class FlagtorchError(ValueError):
    """The error for input that cannot be used.

    It is a `ValueError`. Its message names the cause and the remedy.
    """


class FlagtorchWarning(UserWarning):
    """A notice that something was assumed or left out, is slow, or may be a mistake of use.

    It is a `UserWarning`, and the call goes on.
    """


class VerdictWarning(FlagtorchWarning):
    """The warning that a result's verdict is "doubtful" or "unreliable", with the reasons.

    It is a `FlagtorchWarning`, and the result is still returned.
    """


def notice(message: str, kind: type[FlagtorchWarning] = FlagtorchWarning) -> None:
    """A warning that names the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _INNER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def forget(failures: list[Exception]) -> None:
    """Empty a list of caught errors. Their frames would hold every caller's arrays in a cycle."""
    while failures:
        frame: FrameType | None = [*traceback.walk_tb(failures.pop().__traceback__)][-1][0]
        # Outwards, since JAX leaves its own frames out of a traceback; up to one that still runs.
        with suppress(RuntimeError):
            while frame:
                caller = frame.f_back
                frame.clear()
                frame = caller


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message.

    >>> listing(["a", "b", "c"], most=2)
    "'a', 'b' and 1 more"
    """
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return (", ".join(quoted[:most]) or "none") + rest


def printable(text: str) -> str:
    r"""Text from a file, with its control characters made harmless for a terminal.

    >>> print(printable("a\x1b[2Jb"))
    a\x1b[2Jb
    """
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def require_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise FlagtorchError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_positive(name: str, value: object, most: float = math.inf) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) <= most or math.isinf(value):
        bound = "" if math.isinf(most) else f" and at most {most:g}"
        raise FlagtorchError(f"{name} must be a finite number above 0{bound}, not {value!r}.")


def require_share(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise FlagtorchError(f"{name} must be a share from 0 to 1, such as 0.05, not {value!r}.")
