"""A hospital's network: proxies, clocks, and runs that Flower ends. Every socket is on loopback."""

import select
import signal
import socket
import socketserver
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from email.utils import formatdate
from types import SimpleNamespace

import httpx
import pytest
from flwr.proto.control_pb2 import StopRunRequest
from flwr.proto.runtime_pb2 import GetNodesRequest

from experiments.federation import online
from flagtorch import FlagtorchError
from flagtorch.federation import launch
from flagtorch.federation.credentials import write_certificates
from flagtorch.federation.flower import link, node, trouble, wire
from flagtorch.federation.folders import free_port, split_address
from flagtorch.federation.holder import Holder
from tests.federation.test_door import InTurn
from tests.federation.test_flower import coordinator, happened, scaffold, wait_for
from tests.helpers import assert_moments, size_of, write_sites

REMOTE = "coordinator.invalid"  # a name that only the proxy knows


@contextmanager
def server(answer):
    """`answer` gets each connection, and the first two words of its request."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError):
                answer(self.request, *self.request.recv(65536).decode("latin1").split()[:2])

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as running:
        running.daemon_threads = True
        threading.Thread(target=running.serve_forever, args=[0.02]).start()
        try:
            yield f"127.0.0.1:{running.server_address[1]}"
        finally:
            running.shutdown()


def respond(connection, status, headers=""):
    connection.sendall(f"HTTP/1.1 {status} So\r\n{headers}content-length: 0\r\n\r\n".encode())


@pytest.fixture
def proxy(monkeypatch):
    """It tunnels to the ports that are `allowed`, under the remote name, and refuses all else."""
    state = SimpleNamespace(asked=set(), allowed=set())

    def answer(client, method, target):
        state.asked.add(target)
        if method != "CONNECT" or target not in state.allowed:
            return respond(client, 403)
        with socket.create_connection(("127.0.0.1", split_address(target)[1])) as far:
            client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            while piece := (ready := select.select([client, far], [], [])[0][0]).recv(65536):
                (far if ready is client else client).sendall(piece)

    with server(answer) as address:
        for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
            for spelt in (name, name.upper()):
                monkeypatch.setenv(spelt, "" if name == "no_proxy" else f"http://{address}")
        yield state


@pytest.mark.slow
def test_a_study_behind_a_proxy_that_resumes_when_its_run_is_ended(tmp_path, proxy):
    write_sites(tmp_path, {"far": 0.5, "near": 1.5})
    study = scaffold(tmp_path, ["far", "near"], "--num-draws", 3000, "--timeout", 100)
    write_certificates(study.folder, REMOTE)
    remote = study.settings.address.replace("127.0.0.1", REMOTE)
    proxy.allowed.add(remote)
    for name in ("far", "near"):
        (tmp_path / name / "ca.pem").write_bytes((study.folder / "ca.pem").read_bytes())
    settings = tmp_path / "far" / "holder.json"
    settings.write_text(settings.read_text().replace(study.settings.address, remote))

    with pytest.raises(FlagtorchError, match=r"ended this run \(40[13]\).*resume"):
        with link.connect(study) as network:
            network.control.StopRun(StopRunRequest(run_id=network.grid.run.run_id))
            network.online()
    with ExitStack() as running:
        run = running.enter_context(coordinator(study))
        for name in ("far", "near"):
            running.enter_context(online(InTurn(tmp_path / name)))
        wait_for(lambda: happened(study, "sent", "far"))
        other = tmp_path / "other"
        other.mkdir()
        write_certificates(other, REMOTE)
        assert "not the study of ca.pem" in trouble.cause(remote, other / "ca.pem")
        assert run.wait(200) == 0
    assert list(study.stages()) == ["far", "near"] and proxy.asked == {remote}
    assert_moments(study.result()["x"], 2 / 3, 1 / 3, size_of(study.result()))


@pytest.mark.parametrize("status", [401, 403])
def test_a_refused_call_is_an_error_and_no_signal(tmp_path, status):
    signals, calls = [], []
    before = signal.signal(signal.SIGINT, lambda *given: signals.append(given))
    try:
        with server(lambda client, *call: calls.append(respond(client, status))) as address:
            with wire.Tasks(tmp_path, address).working("token") as client:
                wait_for(lambda: calls)  # the heartbeat's
                with pytest.raises(httpx.HTTPStatusError) as refused:
                    client.GetNodes(GetNodesRequest())
    finally:
        signal.signal(signal.SIGINT, before)
    assert f"ended this run ({status})" in link._failure(refused.value) and not signals


@pytest.mark.parametrize(
    ("ahead", "words"),
    [(7, "s ahead of"), (-310, "s behind the"), (2, "key.pub"), (-290, "key.pub")],
)
def test_a_wrong_clock_is_named(ahead, words):
    def answer(client, *call):
        respond(client, 200, f"date: {formatdate(time.time() - ahead, usegmt=True)}\r\n")

    with server(answer) as address:
        assert words in trouble.cause(address, None)


def test_a_refusing_proxy_is_named_by_the_holder(tmp_path, proxy, caplog):
    write_sites(tmp_path, {"a": 0.5})
    scaffold(tmp_path, "a")
    settings = tmp_path / "a" / "holder.json"
    settings.write_text(settings.read_text().replace("127.0.0.1", REMOTE))
    with online(Holder(tmp_path / "a")):
        wait_for(lambda: "the proxy lets no call through" in caplog.text)
    assert "HTTPS_PROXY" in caplog.text and "key.pub" not in caplog.text


def test_a_holder_says_when_its_own_node_is_silent(tmp_path, monkeypatch):
    monkeypatch.setattr(node, "SILENT_SECONDS", 0)
    tasks, running = (
        wire.Tasks(tmp_path, f"127.0.0.1:{free_port()}"),
        SimpleNamespace(poll=lambda: None),
    )
    assert "does not answer" in node._attend(None, tasks, running, threading.Event())


def test_a_child_has_no_pipe_to_wait_on(tmp_path):
    """On Windows, a read of it would deadlock NumPy's import."""
    with launch.child("flagtorch", ["--version"], tmp_path / "log") as child:
        assert child.stdin is None and child.wait(60) == 0
