"""What the coordinator and a holder say to each other, and how a reply is checked."""

from dataclasses import dataclass

from flagtorch.errors import FlagtorchError
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.matching import match
from flagtorch.reservoir.report import Report

# A holder reports a failure by one of these codes and nothing else, so no data value can leave.
FAILURES = {
    "name": "it goes by another name",
    "model": "it has not approved this model",
    "data": "it could not read its data",
    "request": "it could not use the request",
    "stage": "its stage failed",
    "signature": "it does not trust the request's signature",
    "replay": "it has seen the request before",
    "limit": "it has answered as many requests as it allows",
    "disclosure": "it does not send draws that may give its rows away",
}
LOST = "lost"  # the network's own code, for a holder that went offline


@dataclass(frozen=True)
class Request:
    ticket: str  # fresh for each visit; a reply must repeat it
    holder: str
    model_digest: str
    num_draws: int | None
    seed: int | None
    reservoir: bytes  # empty for a first stage
    signature: str = ""  # of all the rest, under the study's key


@dataclass(frozen=True)
class Reply:
    ticket: str
    failure: str = ""
    reservoir: bytes = b""


def checked(reply: Reply, request: Request, sent: Reservoir | None, most_bytes: int) -> Reservoir:
    """The reply's reservoir, if it is the one stage that was asked for."""
    if len(reply.reservoir) > most_bytes:
        raise FlagtorchError(f"it is over the limit of {most_bytes:,} bytes (most_bytes)")
    result = Reservoir.from_bytes(reply.reservoir, "it")
    history, parent = (sent.history, sent.fingerprint()) if sent else ((), None)
    last = result.report
    if last is None or _bare(result.history[:-1]) != _bare(history) or last.parent != parent:
        raise FlagtorchError("it does not descend by one stage from the reservoir that was sent")
    if last.holder != request.holder:
        raise FlagtorchError("it names another holder")
    if sent is not None and not _continues(sent, result):
        raise FlagtorchError("its variables or shapes differ from those that were sent")
    if len(result) != (request.num_draws or last.num_draws) or len(result) != last.num_draws:
        raise FlagtorchError("it has another number of draws than was asked for")
    if result.weights is not None or result.imported:
        raise FlagtorchError("it has weights or imported draws, which no stage makes")
    return result


def _bare(history: tuple[Report, ...]) -> list[tuple[Report, list[list[float]]]]:
    """Without the names of elements, which change when a holder labels them."""
    return [
        (stage.with_elements(lambda _: None), [*stage.marginals.values(), *stage.left_out.values()])
        for stage in history
    ]


def _continues(sent: Reservoir, result: Reservoir) -> bool:
    """Whether no group is lost, and the only new ones are those that the last stage reports."""
    # Imported draws may hold more than the model shares.
    if set(result) - set(sent) or (set(sent) - set(result) and not sent.imported):
        return False
    reported = [found["new"] for found in result.history[-1].groups.values()]
    for name, shape in result.shapes.items():
        old, axes = sent.shapes[name], result.axes(name)
        if len(old) != len(shape) and not (sent.imported or name in sent.dims):
            return False
        if name in sent.dims and not any(axes) and max(old) > 1:
            return False
        try:
            found = match(name, old, sent.axes(name), shape, axes, may_grow=True)
        except FlagtorchError:
            return False
        if any(
            a.has_absent or (a.has_new and a.groups()["new"] not in reported) for a in found.along
        ):
            return False
    return True
