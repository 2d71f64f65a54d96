"""A parallel study on a real SuperLink, whose port is tried as a stranger would find it."""

import socket
import threading
from contextlib import ExitStack

import httpx
import psutil
import pytest
from flwr.supercore.protobuf.translation import PROTOBUF_REQUEST_TYPES

from experiments.federation import online
from flagtorch.federation import signing
from flagtorch.federation.credentials import trusting
from flagtorch.federation.flower.door import LIMITS
from flagtorch.federation.folders import split_address
from flagtorch.federation.holder import Holder
from tests.federation.test_flower import coordinator, happened, scaffold, wait_for
from tests.helpers import assert_moments, write_sites

PROTOBUF = {"content-type": "application/protobuf"}


class InTurn(Holder):
    """Holders in one process share torch's settings, so their stages must not overlap."""

    lock = threading.Lock()

    def answer(self, request):
        with self.lock:
            return super().answer(request)


def try_the_door(study, run):
    address, trust = study.settings.address, trusting((study.folder / "ca.pem").read_bytes())
    known = {path for _, path in PROTOBUF_REQUEST_TYPES}
    assert set(LIMITS) == {path for path in known if path.startswith("/v1/fleet/")}
    with httpx.Client(base_url=f"https://{address}", verify=trust, trust_env=False) as client:
        others = [
            *(known - set(LIMITS)),
            "/v1/fleet/%2e%2e/control/list-nodes",
            "/v1/fleet/get-run/",
        ]
        assert {client.post(path, headers=PROTOBUF).status_code for path in others} == {404}
        assert {client.get(path).status_code for path in ("/docs", "/openapi.json", "/health")} == {
            404
        }
        assert client.post("/v1/fleet/pull-messages", headers=PROTOBUF).status_code == 401
    # No body is ever sent, so an answer shows that none was waited for.
    for header, status in (
        (f"content-length: {10**9}", b"413"),
        ("transfer-encoding: chunked", b"411"),
    ):
        with socket.create_connection(split_address(address), 20) as plain:
            with trust.wrap_socket(plain, server_hostname="127.0.0.1") as link:
                link.sendall(
                    f"POST /v1/fleet/push-object HTTP/1.1\r\nhost: a\r\n{header}\r\n\r\n".encode()
                )
                assert link.recv(12).endswith(status)
    (superlink,) = psutil.Process(run.pid).children()
    listening = [
        one.laddr for one in superlink.net_connections() if one.status == psutil.CONN_LISTEN
    ]
    assert [one.ip for one in listening] == ["127.0.0.1"] * 2


@pytest.mark.slow
def test_a_parallel_study_behind_its_door(tmp_path):
    write_sites(tmp_path, {"a": 0.5, "b": 1.5, "c": 9.0})
    study = scaffold(tmp_path, "abc", "--parallel", "--rounds", 2, "--num-draws", 3000)
    holders = [InTurn(tmp_path / name) for name in "abc"]
    signing.write_keys(tmp_path)  # to c, the study's requests are a stranger's
    holders[2].trust((tmp_path / "study.pub").read_bytes(), "another study")
    with ExitStack() as running:
        run = running.enter_context(coordinator(study))
        running.enter_context(online(holders[0]))
        wait_for(lambda: happened(study, "counted", "a"))
        try_the_door(study, run)
        for holder in holders[1:]:
            running.enter_context(online(holder))
        assert run.wait(200) == 5
    assert [e["holder"] for e in study.events() if "signature" in e.get("reason", "")] == ["c"]
    assert (tmp_path / "a" / "study.pub").read_bytes() == (study.folder / "study.pub").read_bytes()
    assert list(study.second_stages()) == ["a", "b"]
    assert_moments(study.result()["x"], 2 / 3, 1 / 3, 500)
