"""The `flagtorch` command. Nothing heavy is imported until a command runs."""

import importlib
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from flagtorch.cli.parser import build_parser
from flagtorch.errors import FlagtorchError, FlagtorchWarning, VerdictWarning, printable


def _show(message: Warning | str, *details: object) -> None:
    print(f"note: {printable(str(message))}", file=sys.stderr)


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does, so that scratch files go and finished calls stay."""


def _terminate(number: int, frame: object) -> None:
    signal.signal(number, signal.SIG_DFL)  # a second one ends the process at once
    raise _Terminated


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """A handler that the caller has set stays."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit code; docs/commands.md lists them."""
    if isinstance(
        sys.stdout, io.TextIOWrapper
    ):  # on Windows a pipe or file may lack a label's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    args = build_parser().parse_args(argv)
    module, function = args.run.split(":")
    try:
        # A federation's processes are built to be killed at any point.
        signals = nullcontext() if module == "federation" else _unwinding_on_sigterm()
        with signals, warnings.catch_warnings():
            warnings.showwarning = _show  # type: ignore[assignment]
            warnings.simplefilter("default", FlagtorchWarning)
            warnings.simplefilter("ignore", VerdictWarning)  # commands print the verdict
            return getattr(importlib.import_module(f"flagtorch.cli.{module}"), function)(args) or 0
    except KeyboardInterrupt as interrupt:
        print("interrupted", *getattr(interrupt, "__notes__", ()), sep="\n", file=sys.stderr)
        return 143 if isinstance(interrupt, _Terminated) else 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        if os.environ.get("FLAGTORCH_TRACEBACK"):
            raise
        text = str(error)
        if not isinstance(error, FlagtorchError | ModuleNotFoundError):
            text = f"{type(error).__name__}: {text}. Set FLAGTORCH_TRACEBACK=1 to see where."
        text = " ".join([text, *getattr(error, "__notes__", ())])
        print(f"error: {printable(' '.join(text.split()))}", file=sys.stderr)
        return 1
