"""The certificate and the keys that Flower's TLS and node authentication ask for."""

import datetime
import ipaddress
import os
import ssl
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives import serialization as forms
from cryptography.hazmat.primitives.asymmetric import ec

from flagtorch import files
from flagtorch.errors import FlagtorchError

VALID_DAYS = 825


def write_secret(path: Path, content: bytes) -> None:
    with open(path, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as handle:
        handle.write(content)


def _write_private(path: Path, key: ec.EllipticCurvePrivateKey, form: forms.PrivateFormat) -> None:
    write_secret(path, key.private_bytes(forms.Encoding.PEM, form, forms.NoEncryption()))


def write_node_key(path: Path) -> None:
    """A private key at `path`, and its public half at `path`.pub."""
    key = ec.generate_private_key(ec.SECP384R1())
    _write_private(path, key, forms.PrivateFormat.OpenSSH)
    public = key.public_key().public_bytes(forms.Encoding.OpenSSH, forms.PublicFormat.OpenSSH)
    files.write_bytes(path.with_suffix(".pub"), public + b"\n")


def read_public_key(path: Path) -> str:
    """In PEM, as Flower registers it."""
    try:
        key = forms.load_ssh_public_key(files.read_bytes(path))
    except FlagtorchError:
        raise
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePublicKey):
        raise FlagtorchError(f"{path} is not an ECDSA public key. Ask the holder for its key.pub.")
    return key.public_bytes(forms.Encoding.PEM, forms.PublicFormat.SubjectPublicKeyInfo).decode()


def check_certificate(content: bytes, source: object) -> None:
    try:
        x509.load_pem_x509_certificates(content)
    except ValueError:
        raise FlagtorchError(
            f"{source} is not a PEM certificate. Ask for the study's ca.pem."
        ) from None


def trusting(certificate: bytes) -> ssl.SSLContext:
    """As Flower's nodes check. Python's default, from 3.13 on, asks more of a study's authority."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=certificate.decode())
    return context


def write_certificates(folder: Path, host: str) -> None:
    """ca.pem for the holders, and the server's pair. The authority's own key is not kept."""
    authority, server = (ec.generate_private_key(ec.SECP384R1()) for _ in range(2))
    now = datetime.datetime.now(datetime.UTC)

    def issue(name: str, key: ec.EllipticCurvePrivateKey, *extensions: x509.ExtensionType) -> bytes:
        builder = x509.CertificateBuilder(
            issuer_name=x509.Name.from_rfc4514_string("CN=flagtorch study"),
            subject_name=x509.Name.from_rfc4514_string(f"CN=flagtorch {name}"),
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - datetime.timedelta(days=1),
            not_valid_after=now + datetime.timedelta(days=VALID_DAYS),
        ).add_extension(x509.BasicConstraints(key is authority, None), critical=True)
        for extension in (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), *extensions):
            builder = builder.add_extension(extension, critical=False)
        return builder.sign(authority, hashes.SHA384()).public_bytes(forms.Encoding.PEM)

    signing = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
    names = x509.SubjectAlternativeName(map(_general_name, {host, "127.0.0.1", "localhost"}))
    issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.public_key())
    files.write_bytes(folder / "ca.pem", issue("study", authority, signing))
    files.write_bytes(folder / "server.pem", issue("coordinator", server, names, issuer))
    _write_private(folder / "server.key", server, forms.PrivateFormat.PKCS8)


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
