"""Requests and replies as Flower records, and tasks from Flower's runtime."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import httpx
from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict
from flwr.proto.runtime_pb2 import AcquireTaskRequest, SendTaskHeartbeatRequest
from flwr.supercore.heartbeat import HeartbeatSender
from flwr.supercore.interceptors import RuntimeTokenHttpInterceptor, SuperExecAuthHttpInterceptor
from flwr.supercore.protobuf.client import ProtobufClient
from flwr.supercore.retry.retry_invoker import RetryInvoker, exponential
from flwr.supercore.runtime import RuntimeHttpClient

from flagtorch.federation.credentials import trusting, write_secret
from flagtorch.federation.protocol import Reply, Request

Client = TypeVar("Client", bound=ProtobufClient)
TRIES, CALL_SECONDS = 3, 30


def pack(value: Request | Reply) -> RecordDict:
    """The reservoir travels as an array of bytes, which Flower sends in chunks."""
    fields = {name: str(field) for name, field in asdict(value).items() if name != "reservoir"}
    content = RecordDict({"fields": ConfigRecord(dict(fields))})
    if value.reservoir:
        array = Array("uint8", (len(value.reservoir),), "safetensors", value.reservoir)
        content["reservoir"] = ArrayRecord({"bytes": array})
    return content


def _unpack(content: RecordDict) -> tuple[Any, bytes]:
    arrays = content.array_records
    return content.config_records["fields"], arrays["reservoir"]["bytes"].data if arrays else b""


def unpack_request(content: RecordDict) -> Request:
    fields, reservoir = _unpack(content)
    draws, seed = (None if fields[n] == "None" else int(fields[n]) for n in ("num_draws", "seed"))
    return Request(
        ticket=fields["ticket"],
        holder=fields["holder"],
        model_digest=fields["model_digest"],
        num_draws=draws,
        seed=seed,
        reservoir=reservoir,
        signature=str(fields.get("signature", "")),
    )


def unpack_reply(content: RecordDict) -> Reply:
    try:
        fields, reservoir = _unpack(content)
        return Reply(str(fields["ticket"]), str(fields["failure"]), reservoir)
    except KeyError:
        return Reply("")


def _beat(client: RuntimeHttpClient) -> bool:
    """Whether it arrived. If the task has lapsed, its next call says so; Flower's sends SIGINT."""
    try:
        client.SendTaskHeartbeat(SendTaskHeartbeatRequest())
    except httpx.HTTPError as error:
        return isinstance(error, httpx.HTTPStatusError) and error.response.is_client_error
    return True


class Tasks:
    """A runtime's task queue. A fresh secret keeps other programs from taking its tasks."""

    def __init__(self, folder: Path, address: str, certificate: bytes | None = None) -> None:
        self.address, self.certificate = address, certificate
        secret, self.secret_file = secrets.token_bytes(32), folder / ".runtime-secret"
        write_secret(self.secret_file, secret)
        methods = frozenset({"/flwr.proto.Runtime/AcquireTask"})
        self.queue = self.client(
            RuntimeHttpClient,
            SuperExecAuthHttpInterceptor(master_secret=secret, protected_methods=methods),
        )

    @property
    def flags(self) -> list[object]:
        return ["--isolation", "process", "--superexec-auth-secret-file", self.secret_file]

    def client(self, kind: type[Client], *interceptors: Any, tries: int = 1) -> Client:
        """Not by Flower's constructor, which would send these loopback calls to a proxy.

        Nor with its retries, which answer a 401 with SIGINT and a 403 with a BaseException.
        """
        trusted = self.certificate and trusting(self.certificate)
        client = kind.__new__(kind)
        client._base_url = f"{'https' if trusted else 'http'}://{self.address}"
        client._interceptors = interceptors
        client._retry_invoker = RetryInvoker(exponential, httpx.TransportError, tries, None)
        client._client = httpx.Client(
            verify=trusted or False, timeout=CALL_SECONDS, trust_env=False
        )
        return client

    def acquire(self, kind: str) -> Any:
        """The next task of that kind with its token, or None."""
        found = self.queue.AcquireTask(AcquireTaskRequest(supported_task_types=[kind]))
        return found if found.token else None

    @contextmanager
    def working(self, token: str) -> Iterator[RuntimeHttpClient]:
        """A client for one task, with the heartbeat that keeps the task alive."""
        client = self.client(RuntimeHttpClient, RuntimeTokenHttpInterceptor(token), tries=TRIES)
        heartbeat = HeartbeatSender(partial(_beat, client))
        heartbeat.start()
        try:
            yield client
        finally:
            if heartbeat.is_running:
                heartbeat.stop()
            client.close()
