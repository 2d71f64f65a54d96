"""A holder behind a SuperNode."""

import threading
import time
from pathlib import Path
from subprocess import Popen

import httpx
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.common.constant import SubStatus
from flwr.supercore.constant import TaskType
from flwr.supernode.runtime.run_clientapp import pull_task_input, push_message, push_task_output

from flagtorch.errors import FlagtorchError
from flagtorch.federation import folders, launch, signing
from flagtorch.federation.flower import trouble, wire
from flagtorch.federation.holder import Holder, log
from flagtorch.federation.protocol import Reply

POLL_SECONDS = 0.3
RETRY_SECONDS = (1, 2, 4, 8, 15)
STEADY_SECONDS = 60  # a node that ran so long was accepted, so the retries start afresh
SILENT_SECONDS = 120  # for which its own SuperNode may not answer, as when it starts


def serve(holder: Holder, stop: threading.Event | None = None) -> None:
    """Answer requests until stopped. The SuperNode is started again whenever it gives up."""
    settings, folder = holder.settings, holder.folder
    holder.approved_model()
    stop = stop or threading.Event()
    trust: list[object] = ["--insecure"]
    if settings.secure:
        trust = [
            "--root-certificates",
            folder / "ca.pem",
            "--auth-supernode-private-key",
            folder / "key",
        ]
    with folders.lock(folder, f"The holder in {folder} is running already."):
        log.info("%s is waiting for requests from %s", settings.name, settings.address)
        failures = 0
        while not stop.is_set():
            port, started = folders.free_port(), time.monotonic()
            tasks = wire.Tasks(folder, f"127.0.0.1:{port}")
            flags = [*trust, *tasks.flags, "--superlink", settings.address, "--port", port]
            direct = folders.is_local(settings.address)
            with launch.child("supernode", flags, folder / "supernode.log", direct) as node:
                fault = _attend(holder, tasks, node, stop)
            tasks.queue.close()
            if stop.is_set():
                return
            failures = failures + 1 if time.monotonic() - started < STEADY_SECONDS else 0
            fault = fault or trouble.cause(settings.address, _certificate(holder))
            log.warning("%s. Trying again; see %s", fault, folder / "supernode.log")
            stop.wait(RETRY_SECONDS[min(failures, len(RETRY_SECONDS) - 1)])


def _certificate(holder: Holder) -> Path | None:
    return holder.folder / "ca.pem" if holder.settings.secure else None


def _attend(
    holder: Holder, tasks: wire.Tasks, node: "Popen[bytes]", stop: threading.Event
) -> str | None:
    """Until the node ends, or with the fault if it gives no answer for long."""
    heard = time.monotonic()
    while node.poll() is None and not stop.wait(POLL_SECONDS):
        try:
            if task := tasks.acquire(TaskType.CLIENT_APP):
                _work(holder, tasks, task.token)
            heard = time.monotonic()
        except httpx.HTTPError as error:
            if time.monotonic() - heard > SILENT_SECONDS:
                return f"Flower's SuperNode does not answer at {tasks.address} ({error})"
    return None


def _work(holder: Holder, tasks: wire.Tasks, token: str) -> None:
    try:
        with tasks.working(token) as client:
            message, context, _, _ = pull_task_input(client)  # the last is the bundle, unused
            push_message(client, Message(_respond(holder, message), reply_to=message), context)
            push_task_output(client, context, SubStatus.COMPLETED, "")
    except Exception as error:
        log.warning("a request was lost on the way: %s", error)


def _respond(holder: Holder, message: Message) -> RecordDict:
    if message.metadata.message_type == "query" and not holder.settings.secure:
        return RecordDict({"fields": ConfigRecord({"name": holder.settings.name})})
    try:
        request = wire.unpack_request(message.content)
    except (KeyError, TypeError, ValueError):
        return wire.pack(Reply("", failure="request"))
    try:
        _obtain_key(holder)
    except (httpx.HTTPError, FlagtorchError) as error:
        log.error(
            "refused a request, for want of the study's key (%s). The coordinator needs a newer "
            "flagtorch, or can send its study.pub for 'flagtorch holder trust'.",
            error,
        )
        return wire.pack(Reply(request.ticket, failure="signature"))
    return wire.pack(holder.answer(request))


def _obtain_key(holder: Holder) -> None:
    """Under TLS the certificate vouches for it, and it is kept. No other node can answer here.

    A plain holder has nothing to know a study by, and serves whichever one has the port.
    """
    settings = holder.settings
    if settings.secure and (holder.folder / signing.PUBLIC).exists():
        return
    answer = trouble.ask_for_key(settings.address, _certificate(holder)).raise_for_status()
    study = holder.trust(answer.content, str(answer.url))
    if settings.secure:
        log.info("took the key of study %s from %s", study, settings.address)
