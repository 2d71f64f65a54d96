"""Ask the coordinator's port why it turns a holder away. Flower says only that it does."""

import time
from email.utils import parsedate_to_datetime
from pathlib import Path

import httpx
from flwr.common.constant import SYSTEM_TIME_TOLERANCE, TIMESTAMP_TOLERANCE

from flagtorch.errors import printable
from flagtorch.federation import folders
from flagtorch.federation.credentials import trusting
from flagtorch.federation.flower.door import KEY_PATH

PROXY_ADVICE = "Check HTTPS_PROXY, or name the coordinator in NO_PROXY"


def ask_for_key(address: str, certificate: Path | None) -> httpx.Response:
    """As the node calls: through any proxy, unless the coordinator is on this machine."""
    trusted = trusting(certificate.read_bytes()) if certificate else False
    url = f"{'https' if certificate else 'http'}://{address}{KEY_PATH}"
    return httpx.get(url, verify=trusted, trust_env=not folders.is_local(address), timeout=30)


def _clock_fault(answer: httpx.Response) -> str | None:
    try:
        ahead = time.time() - parsedate_to_datetime(answer.headers["date"]).timestamp()
    except (KeyError, ValueError):
        return None
    fast, slow = SYSTEM_TIME_TOLERANCE, TIMESTAMP_TOLERANCE + SYSTEM_TIME_TOLERANCE
    if 2 - slow < ahead < fast:  # the header may lag by two seconds
        return None
    return (
        f"this machine's clock is {abs(ahead):,.0f} s {'ahead of' if ahead > 0 else 'behind'} the "
        f"coordinator's, and Flower refuses one that is {fast} s ahead or {slow} s behind. Set "
        "both clocks from a time server"
    )


def cause(address: str, certificate: Path | None) -> str:
    """With the remedy."""
    try:
        answer = ask_for_key(address, certificate)
    except (httpx.ProxyError, ImportError) as error:  # the latter for a SOCKS proxy
        return (
            f"the proxy lets no call through to {address} ({printable(str(error))}). {PROXY_ADVICE}"
        )
    except httpx.HTTPError as error:
        text = printable(str(error))
        if "not yet valid" in text or "has expired" in text:
            return (
                "by this machine's clock the study's certificate is not valid now. Set the clock, "
                "or else ask the coordinator for a new ca.pem"
            )
        if "CERTIFICATE" in text:
            return (
                f"{address} is not the study of ca.pem ({text}). Check that file and the address. "
                "A proxy that inspects TLS must let this address pass"
            )
        return f"{address} does not answer ({text}). Is the study running? {PROXY_ADVICE}"
    return _clock_fault(answer) or (
        "the coordinator refused or dropped this node. If that goes on, check that it has added "
        "key.pub"
    )
