"""Start Flower's SuperLink or SuperNode as a child that does not outlive its parent."""

import importlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

ENVIRONMENT = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
}
MOST_RETRY_SECONDS, WATCH_SECONDS = 2, 0.2
PROGRAMS = {
    "superlink": ("flwr.superlink.cli", "flower_superlink"),
    "door": ("flagtorch.federation.flower.door", "main"),
    "supernode": ("flwr.supernode.cli", "flower_supernode"),
    "flagtorch": ("flagtorch.cli", "main"),
}


@contextmanager
def child(
    program: str, arguments: Sequence[object], log: Path, direct: bool = False
) -> Iterator["subprocess.Popen[bytes]"]:
    """If `direct`, its calls pass by any proxy."""
    command = [sys.executable, "-P", "-m", __name__, *map(str, (os.getpid(), program, *arguments))]
    environment = os.environ | ENVIRONMENT | {"FLWR_HOME": str(log.parent / ".flwr")}
    environment |= {"NO_PROXY": "*", "no_proxy": "*"} if direct else {}
    with open(log, "ab") as output:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment
        )
    with process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(5)
            except subprocess.TimeoutExpired:
                process.kill()


def _follow_parent(pid: int) -> None:
    """By polling. On Windows, a thread that waits on a pipe would deadlock NumPy's import."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(WATCH_SECONDS)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(3)
    os._exit(1)


def _dial_often() -> None:
    """Flower has no flag for it, and by itself waits up to 20 s between two tries."""
    for name in ("flwr.common.constant", "flwr.supercore.retry.http_retry"):
        vars(importlib.import_module(name))["MAX_RETRY_DELAY"] = MOST_RETRY_SECONDS


if __name__ == "__main__":
    threading.Thread(target=_follow_parent, args=[int(sys.argv.pop(1))], daemon=True).start()
    module, function = PROGRAMS[program := sys.argv.pop(1)]
    if program == "supernode":
        _dial_often()
    sys.exit(getattr(importlib.import_module(module), function)())
