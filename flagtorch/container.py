"""Tensors and JSON in one safetensors file, with a kind, a version and a checksum."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import safetensors.torch
from torch import Tensor

from flagtorch.errors import FlagtorchError

KEY = "flagtorch"
MOST_HEADER_BYTES = 100_000_000
RESEND = "Ask for a fresh copy."


def _checksum(record: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(record, sort_keys=True).encode())
    for name in sorted(tensors):
        tensor = tensors[name]
        digest.update(json.dumps([name, str(tensor.dtype), list(tensor.shape)]).encode())
        digest.update(tensor.numpy().data)
    return digest.hexdigest()


def pack(
    kind: str, version: int, record: Mapping[str, Any], tensors: Mapping[str, Tensor]
) -> bytes:
    stored = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    text = json.dumps(
        {"kind": kind, "format_version": version, **record}, default=lambda v: v.item()
    )
    whole = json.loads(text)
    whole["sha256"] = _checksum(whole, stored)
    return safetensors.torch.save(stored, {KEY: json.dumps(whole, allow_nan=False)})


def looks_like_container(start: bytes) -> bool:
    return start[8:10] == b'{"' and start[4:8] == bytes(4)


def unpack(
    content: bytes, kind: str, version: int, source: object
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The record and the tensors. Nothing is allocated on the word of the header."""
    record = _read_header(content, kind, source)
    found = record.get("format_version")
    if type(found) is not int or found < 1:
        raise FlagtorchError(f"{source} is damaged: it has no format version. {RESEND}")
    if found > version:
        raise FlagtorchError(
            f"{source} has format version {found}, which is newer than this flagtorch reads "
            f"({version}). Upgrade flagtorch."
        )
    try:
        tensors = safetensors.torch.load(content)
        intact = record.pop("sha256", None) == _checksum(record, tensors)
    except Exception as error:
        raise FlagtorchError(
            f"{source} is cut short or damaged: its header does not match what it holds "
            f"({error}). {RESEND}"
        ) from None
    if not intact:
        raise FlagtorchError(f"{source} was altered or damaged: its checksum fails. {RESEND}")
    return record, tensors


def _read_header(content: bytes, kind: str, source: object) -> dict[str, Any]:
    if len(content) < 10 or content[8:9] != b"{":
        raise FlagtorchError(
            f"{source} is not a flagtorch {kind}, or is cut short. For another tool's draws use "
            "read_draws; pickles are never opened."
        )
    length = int.from_bytes(content[:8], "little")
    if length > min(len(content) - 8, MOST_HEADER_BYTES):
        raise FlagtorchError(
            f"{source} is cut short or damaged: its header claims {length:,} bytes, and the file "
            f"has {len(content):,}. {RESEND}"
        )
    try:
        text = json.loads(content[8 : 8 + length]).get("__metadata__", {}).get(KEY, "{}")
        record = json.loads(text)
        found = record.get("kind")
    except (ValueError, AttributeError, TypeError, RecursionError):
        raise FlagtorchError(f"{source} is damaged: its header is not JSON. {RESEND}") from None
    if found != kind:
        raise FlagtorchError(
            f"{source} is a safetensors file, but not a flagtorch {kind}. Check the path."
        )
    return record
