"""The coordinator behind a SuperLink."""

import hashlib
import logging
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import httpx
from flwr.app import Message, RecordDict
from flwr.cli.build import build_fab_from_files
from flwr.common.serde import run_from_proto
from flwr.proto.control_pb2 import RegisterNodeRequest, StartRunRequest
from flwr.proto.fab_pb2 import Fab
from flwr.proto.runtime_pb2 import PullTaskInputRequest
from flwr.supercore.constant import TaskType
from flwr.supercore.control import ControlHttpClient
from flwr.supercore.task_identity import TaskIdentity
from flwr.superlink.grid import HttpGrid

from flagtorch.errors import FlagtorchError
from flagtorch.federation import folders, launch, signing
from flagtorch.federation.flower import wire
from flagtorch.federation.protocol import LOST, Reply, Request
from flagtorch.federation.study import Study

START_SECONDS = 120
# Flower needs a bundle to open a run. This one holds no code.
BUNDLE = """[project]
name = "flagtorch-study"
version = "1.0.0"

[tool.flwr.app]
publisher = "flagtorch"

[tool.flwr.app.components]
serverapp = "unused:app"
clientapp = "unused:app"
"""


class FlowerNetwork:
    """With TLS a holder is the node with its registered key. Without, nodes give their names."""

    def __init__(
        self, study: Study, grid: HttpGrid, control: ControlHttpClient, alive: Callable[[], None]
    ) -> None:
        self.study, self.grid, self.control, self.alive = study, grid, control, alive
        self.nodes: dict[str, int] = {}
        self.questions: dict[int, str] = {}
        self.awaited: dict[str, str] = {}  # each message's ticket

    def register(self) -> None:
        keys = self.study.settings.holders
        for name in self.study.unfinished():
            if (key := keys.get(name)) is not None and name not in self.nodes:
                request = RegisterNodeRequest(public_key=key.encode())
                self.nodes[name] = self.control.RegisterNode(request).node_id

    def online(self) -> set[str]:
        self.alive()
        if secure := self.study.settings.secure:
            self.register()
        present = set(self.grid.get_node_ids())
        if not secure:
            self._ask_names(present)
        return {name for name, node in self.nodes.items() if node in present}

    def _ask_names(self, present: set[int]) -> None:
        for node in present - self.questions.keys():
            (self.questions[node],) = self.grid.push_messages(
                [Message(RecordDict(), node, "query")]
            )
        for message in self.grid.pull_messages([q for q in self.questions.values() if q]):
            node = message.metadata.src_node_id
            if message.has_content():
                self.nodes[str(message.content["fields"]["name"])] = node
            self.questions[node] = ""

    def send(self, request: Request, timeout: float) -> None:
        message = Message(wire.pack(request), self.nodes[request.holder], "train", ttl=timeout + 60)
        if not (sent := list(filter(None, self.grid.push_messages([message])))):
            raise ConnectionError("the request could not be delivered")
        self.awaited[sent[0]] = request.ticket

    def replies(self) -> list[Reply]:
        """A node's own words are not passed on, nor any ticket but that of its own request."""
        self.alive()
        replies = []
        for message in self.grid.pull_messages(list(self.awaited)):
            ticket = self.awaited.pop(message.metadata.reply_to_message_id, "")
            reply = (
                Reply(ticket, LOST) if message.has_error() else wire.unpack_reply(message.content)
            )
            replies.append(reply if reply.ticket == ticket else Reply(ticket, "request"))
        return replies


def _server_flags(study: Study, private_port: int) -> list[object]:
    """The door's arguments, and then the SuperLink's."""
    host, port = folders.split_address(study.settings.address)
    listen = host if folders.is_loopback(host) else "::" if ":" in host else "0.0.0.0"
    flags: list[object] = ["127.0.0.1" if host == "localhost" else listen, port]
    flags += [study.folder / signing.PUBLIC, "--host", "127.0.0.1", "--port", private_port]
    if not study.settings.secure:
        return [*flags, "--insecure"]
    for flag, name in (
        ("ca-certfile", "ca.pem"),
        ("certfile", "server.pem"),
        ("keyfile", "server.key"),
    ):
        flags += [f"--ssl-{flag}", study.folder / name]
    return [*flags, "--enable-supernode-auth"]


def _patiently(call: Callable[[], Any], alive: Callable[[], None], log: Path) -> Any:
    deadline = time.monotonic() + START_SECONDS
    while time.monotonic() < deadline:
        alive()
        try:
            if (result := call()) is not None:
                return result
        except httpx.HTTPError:
            pass
        time.sleep(0.1)
    raise FlagtorchError(f"Flower's SuperLink did not answer in {START_SECONDS} s. See {log}.")


def _watch(process: "subprocess.Popen[bytes]", log: Path) -> Callable[[], None]:
    def alive() -> None:
        if process.poll() is not None:
            raise FlagtorchError(
                f"Flower's SuperLink stopped; {log} says why. Is its port taken? No stage is "
                "lost: run the study again to resume."
            )

    return alive


def _failure(error: httpx.HTTPError) -> str:
    status = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else None
    if status in (httpx.codes.UNAUTHORIZED, httpx.codes.FORBIDDEN):
        return (
            f"Flower's SuperLink has ended this run ({status}), as it does if the run is stopped, "
            "this machine sleeps, or its clock jumps"
        )
    return f"Flower's SuperLink failed ({status or error})"


@contextmanager
def _run(
    tasks: wire.Tasks, control: ControlHttpClient, alive: Callable[[], None], log: Path
) -> Iterator[HttpGrid]:
    bundle, _ = build_fab_from_files({"pyproject.toml": BUNDLE.encode()})
    fab = Fab(hash_str=hashlib.sha256(bundle).hexdigest(), content=bundle)
    run_id = control.StartRun(StartRunRequest(fab=fab)).run_id

    def own_task() -> Any:
        found = tasks.acquire(TaskType.SERVER_APP)
        return found if found and found.task.run_id == run_id else None

    token = _patiently(own_task, alive, log).token
    with tasks.working(token) as client:
        given = client.PullTaskInput(PullTaskInputRequest())
        TaskIdentity.task_id, TaskIdentity.run_id = given.task_id, run_id
        TaskIdentity.node_id = given.context.node_id
        grid = HttpGrid(tasks.address, token=token)
        grid._client = client
        grid.set_run(run_from_proto(given.run))
        yield grid


@contextmanager
def connect(study: Study) -> Iterator[FlowerNetwork]:
    """Start a SuperLink with the holders' keys, and open a run on it."""
    settings, log = study.settings, study.folder / "superlink.log"
    if text := study.migrate():
        logging.getLogger("flagtorch.coordinator").warning(text)
    port = folders.split_address(settings.address)[1]
    private_port = next(found for found in iter(folders.free_port, None) if found != port)
    address = f"127.0.0.1:{private_port}"
    certificate = (study.folder / "ca.pem").read_bytes() if settings.secure else None
    tasks = wire.Tasks(study.folder, address, certificate)
    logging.getLogger("flwr").setLevel(logging.ERROR)
    with launch.child("door", [*_server_flags(study, private_port), *tasks.flags], log) as process:
        alive = _watch(process, log)
        # Only our own SuperLink knows the secret, so this also shows who has the port.
        _patiently(lambda: tasks.acquire(TaskType.SERVER_APP) or True, alive, log)
        control = tasks.client(ControlHttpClient)
        try:
            with _run(tasks, control, alive, log) as grid:
                yield FlowerNetwork(study, grid, control, alive)
        except httpx.HTTPError as error:
            alive()
            raise FlagtorchError(
                f"{_failure(error)}; see {log}. No stage is lost: run the study again to resume."
            ) from error
        finally:
            control.close()
            tasks.queue.close()
