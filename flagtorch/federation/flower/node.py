"""A holder behind a SuperNode."""

import ssl
import threading
import time

import httpx
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.common.constant import SubStatus
from flwr.supercore.constant import TaskType
from flwr.supernode.runtime.run_clientapp import pull_task_input, push_message, push_task_output

from flagtorch.errors import FlagtorchError
from flagtorch.federation import folders, launch, signing
from flagtorch.federation.flower import wire
from flagtorch.federation.flower.door import KEY_PATH
from flagtorch.federation.holder import Holder, log
from flagtorch.federation.protocol import Reply

POLL_SECONDS = 0.3
RETRY_SECONDS = (1, 2, 4, 8, 15)
STEADY_SECONDS = 60  # a node that ran so long was accepted, so the retries start afresh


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
            with launch.child("supernode", flags, folder / "supernode.log") as node:
                while node.poll() is None and not stop.wait(POLL_SECONDS):
                    _work(holder, tasks)
            tasks.queue.close()
            if stop.is_set():
                return
            failures = failures + 1 if time.monotonic() - started < STEADY_SECONDS else 0
            log.warning(
                "the coordinator refused or dropped this node; trying again. If that goes on, "
                "check that it has added key.pub, and read %s",
                folder / "supernode.log",
            )
            stop.wait(RETRY_SECONDS[min(failures, len(RETRY_SECONDS) - 1)])


def _work(holder: Holder, tasks: wire.Tasks) -> None:
    try:
        task = tasks.acquire(TaskType.CLIENT_APP)
    except httpx.HTTPError:
        return  # the SuperNode is still starting
    if task is None:
        return
    try:
        with tasks.working(task.token) as client:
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
    trusted = settings.secure and ssl.create_default_context(cafile=holder.folder / "ca.pem")
    url = f"{'https' if settings.secure else 'http'}://{settings.address}{KEY_PATH}"
    local = folders.is_loopback(folders.split_address(settings.address)[0])
    answer = httpx.get(url, verify=trusted, trust_env=not local, timeout=30).raise_for_status()
    study = holder.trust(answer.content, url)
    if settings.secure:
        log.info("took the key of study %s from %s", study, settings.address)
