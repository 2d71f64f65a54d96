"""Pass the reservoir from holder to holder. Nothing is remembered but what the folder holds."""

import logging
import secrets
import time
from typing import Protocol

from flagtorch.errors import FlagtorchError, printable
from flagtorch.federation.protocol import FAILURES, LOST, Reply, Request, checked
from flagtorch.federation.study import Study
from flagtorch.reservoir import Reservoir

log = logging.getLogger("flagtorch.coordinator")
POLL_SECONDS = 0.25


class Network(Protocol):
    def online(self) -> set[str]: ...

    def send(self, request: Request, timeout: float) -> None: ...

    def replies(self) -> list[Reply]:
        """What has come since the last call. A request that is lost gets the failure `LOST`."""


class Visits:
    """What a request and its reply take, in a relay and in a parallel study."""

    def __init__(self, study: Study, network: Network) -> None:
        self.study, self.network = study, network
        if text := study.migrate():
            log.warning(text)

    def _note(self, event: str, holder: str, reason: str) -> None:
        reason = printable(reason)[:300]
        self.study.record(event, holder, reason=reason)
        log.warning("%s: %s, %s", holder, event, reason)

    def _request(self, holder: str, prior: Reservoir | None, seed: int | None) -> Request:
        from flagtorch.federation.signing import signed

        settings = self.study.settings
        request = Request(
            ticket=secrets.token_hex(16),
            holder=holder,
            model_digest=settings.model_digest,
            num_draws=settings.num_draws,
            seed=seed,
            reservoir=prior.to_bytes() if prior else b"",
        )
        self.study.record("sent", holder)
        return signed(request, self.study.folder)

    def _accepted(self, reply: Reply, request: Request, sent: Reservoir | None) -> Reservoir | None:
        if reply.failure:
            reason = FAILURES.get(reply.failure, FAILURES["stage"])
            self._note("failed", request.holder, f"{reason}; the holder's own log says why")
            return None
        try:
            return checked(reply, request, sent, self.study.settings.most_bytes)
        except FlagtorchError as error:
            self._note("rejected", request.holder, str(error))
            return None

    def _counted(self, holder: str, result: Reservoir, start: float, **details: int) -> str:
        verdict, seconds = result.history[-1].verdict, round(time.monotonic() - start, 2)
        figures = {"verdict": verdict, "fingerprint": result.fingerprint(), "seconds": seconds}
        self.study.record("counted", holder, **figures, **details)
        return verdict


class Coordinator(Visits):
    def __init__(self, study: Study, network: Network) -> None:
        if study.parallel:
            raise FlagtorchError("A parallel study is no relay. Run it with a ParallelCoordinator.")
        super().__init__(study, network)
        self.latest: Reservoir | None = study.latest()

    def run(self) -> None:
        """Until all have counted, a stage pauses the study, or the rest have had their turns.

        A holder that was silent in its turn gets a second one at the end, if it is online then.
        """
        turns: dict[str, int] = {}
        while not self.study.pause(self.latest):
            pending = self.study.pending()
            if fresh := [name for name in pending if name not in turns]:
                wanted = fresh[:1] if self.study.settings.order == "listed" else fresh
                holder = self._await(wanted)
                turns |= {} if holder else dict.fromkeys(wanted, 1)
            else:
                online = self.network.online()
                holder = next(
                    (name for name in pending if turns[name] == 1 and name in online), None
                )
                if holder is None:
                    return
            if holder is not None:
                turns[holder] = 2 if self._visit(holder) else turns.get(holder, 0) + 1

    def _await(self, wanted: list[str]) -> str | None:
        deadline = time.monotonic() + self.study.settings.timeout
        if not set(wanted) & self.network.online():
            log.info("waiting for %s", " or ".join(wanted))
        while time.monotonic() < deadline:
            online = self.network.online()
            if found := next((name for name in wanted if name in online), None):
                return found
            time.sleep(POLL_SECONDS)
        for name in wanted:
            self._note("timeout", name, "it did not come online")
        return None

    def _visit(self, holder: str) -> bool:
        """Whether the holder answered, well or badly."""
        settings, start = self.study.settings, time.monotonic()
        request = self._request(holder, self.latest, settings.seed)
        try:
            self.network.send(request, settings.timeout)
            reply = self._receive(request, start + settings.timeout)
        except (ConnectionError, TimeoutError) as error:
            self._note("timeout", holder, str(error))
            return False
        if result := self._accepted(reply, request, self.latest):
            self.study.commit(holder, reply.reservoir)
            self.latest, verdict = result, self._counted(holder, result, start)
            log.info(
                "%s: counted as stage %d, verdict %s", holder, len(self.study.stages()), verdict
            )
        return True

    def _receive(self, request: Request, deadline: float) -> Reply:
        while time.monotonic() < deadline:
            for reply in self.network.replies():
                if reply.ticket == request.ticket and reply.failure == LOST:
                    raise ConnectionError("it went offline")
                if reply.ticket == request.ticket:
                    return reply
                if reply.failure != LOST:
                    self._note("ignored", request.holder, "a reply to an earlier request")
            time.sleep(POLL_SECONDS)
        raise TimeoutError("it did not answer in time")
