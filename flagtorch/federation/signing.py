"""The study's Ed25519 key, with which a holder tells the coordinator's requests from any other."""

import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization as forms
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from flagtorch import files
from flagtorch.errors import FlagtorchError
from flagtorch.federation.credentials import write_secret
from flagtorch.federation.protocol import Request

PRIVATE, PUBLIC = "study.key", "study.pub"


def write_keys(folder: Path) -> None:
    """A private key that is there is kept, since holders may trust it already."""
    if not (folder / PRIVATE).exists():
        with files.atomic(folder / PRIVATE) as scratch:
            form = forms.Encoding.PEM, forms.PrivateFormat.PKCS8, forms.NoEncryption()
            write_secret(scratch, Ed25519PrivateKey.generate().private_bytes(*form))
    files.write_bytes(folder / PUBLIC, as_text(_private_key(folder).public_key()))


def as_text(key: Ed25519PublicKey) -> bytes:
    return key.public_bytes(forms.Encoding.OpenSSH, forms.PublicFormat.OpenSSH) + b"\n"


def _private_key(folder: Path) -> Ed25519PrivateKey:
    content = files.read_bytes(folder / PRIVATE)
    with suppress(ValueError, TypeError, UnsupportedAlgorithm):
        if isinstance(key := forms.load_pem_private_key(content, None), Ed25519PrivateKey):
            return key
    raise FlagtorchError(f"{folder / PRIVATE} is damaged. Restore it from a copy.")


def public_key(content: bytes, source: object) -> Ed25519PublicKey:
    with suppress(ValueError, UnsupportedAlgorithm):
        key = forms.load_ssh_public_key(content.removeprefix(b"\xef\xbb\xbf").strip())
        if isinstance(key, Ed25519PublicKey):
            return key
    raise FlagtorchError(f"{source} is not a study's key. Ask the coordinator for its {PUBLIC}.")


def study_id(key: Ed25519PublicKey) -> str:
    return hashlib.sha256(key.public_bytes_raw()).hexdigest()[:32]


def work_of(request: Request) -> list[object]:
    """All that a request asks for. Only its ticket is left out."""
    digest = hashlib.sha256(request.reservoir).hexdigest()
    return [request.holder, request.model_digest, request.num_draws, request.seed, digest]


def _message(request: Request, key: Ed25519PublicKey) -> bytes:
    return json.dumps(
        ["flagtorch request", study_id(key), request.ticket, *work_of(request)]
    ).encode()


def signed(request: Request, folder: Path) -> Request:
    key = _private_key(folder)
    return replace(request, signature=key.sign(_message(request, key.public_key())).hex())


def verify(request: Request, key: Ed25519PublicKey) -> None:
    if not request.signature:
        raise FlagtorchError(
            "The request is not signed. If it is the coordinator's, that needs a newer flagtorch."
        )
    try:
        key.verify(bytes.fromhex(request.signature), _message(request, key))
    except (InvalidSignature, ValueError):
        raise FlagtorchError(
            "The request was altered, or is not from this study's coordinator. If the study has a "
            f"new key, ask for its {PUBLIC} and run 'flagtorch holder trust'."
        ) from None
