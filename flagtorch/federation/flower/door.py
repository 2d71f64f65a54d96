"""Flower's SuperLink on two ports: all of it on loopback, and the holders' API alone for them.

Flower has no setting that parts its APIs. So its app runs under its own server, uvicorn, behind a
check of each request's first lines.
"""

import socket
import sys
from pathlib import Path
from typing import Any

import uvicorn
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send

KEY_PATH = "/v1/flagtorch/study-key"
READY_PATH = "/v1/runtime/get-nodes"  # which the coordinator calls once the keys are registered
MEGABYTE = 2**20
# The longest body of each call. A reservoir comes as objects of 5 MiB.
LIMITS = {
    f"/v1/fleet/{call}": MEGABYTE
    for call in (
        *("register-node", "activate-node", "deactivate-node", "unregister-node"),
        *("send-node-heartbeat", "pull-messages", "push-messages", "confirm-message-received"),
        *("get-run", "get-fab", "pull-object"),
    )
} | {"/v1/fleet/push-object": 6 * MEGABYTE}


class Door:
    def __init__(self, app: ASGIApp, private_port: int, key: bytes) -> None:
        self.app, self.private_port, self.key = app, private_port, key
        self.ready = False

    def _own_answer(self, scope: Scope) -> tuple[int, Any] | None:
        if (scope.get("method"), scope["path"]) == ("GET", KEY_PATH):
            return 200, self.key
        if scope.get("method") != "POST" or scope["path"] not in LIMITS:
            return 404, "This port serves a study's holders, and nothing else."
        headers = dict(scope["headers"])
        if b"transfer-encoding" in headers:
            return 411, "A body must state its length."
        if int(headers.get(b"content-length", 0)) > LIMITS[scope["path"]]:
            return 413, "The body is too large."
        # A node that came before its key was registered would be refused, and have to start again.
        return None if self.ready else (503, "The study is starting.")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        inside = scope["type"] == "lifespan" or scope["server"][1] == self.private_port
        self.ready |= inside and scope.get("path") == READY_PATH
        if inside or (answer := self._own_answer(scope)) is None:
            return await self.app(scope, receive, send)
        # Closing the connection leaves the body unread.
        await PlainTextResponse(answer[1], answer[0], {"connection": "close"})(scope, receive, send)


def main() -> None:
    """The holders' host and port and the study's public key come before the SuperLink's flags."""
    from flwr.superlink.cli.flower_superlink import (
        SuperLinkLifespan,
        _parse_superlink_lifespan_config,
    )
    from flwr.superlink.main import create_app

    host, port, key = (sys.argv.pop(1) for _ in range(3))
    config = _parse_superlink_lifespan_config()
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    sockets = [
        socket.create_server((host, int(port)), family=family),
        socket.create_server((config.host, config.port)),
    ]
    door = Door(create_app(config, SuperLinkLifespan), config.port, Path(key).read_bytes())
    tls: dict[str, Any] = {"ssl_keyfile": config.ssl_keyfile, "ssl_certfile": config.ssl_certfile}
    settings = uvicorn.Config(door, ws="none", proxy_headers=False, access_log=False, **tls)
    settings.timeout_graceful_shutdown = 0  # the holders never close their connections
    uvicorn.Server(settings).run(sockets)
