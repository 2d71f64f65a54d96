"""Ask all holders at once. As in a relay, nothing is remembered but what the folder holds."""

import hashlib
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from flagtorch.federation.coordinator import POLL_SECONDS, Network, Visits, log
from flagtorch.federation.parallel import ParallelStudy
from flagtorch.federation.protocol import LOST, Request
from flagtorch.reservoir import Reservoir

MOST_TURNS = 2  # of a holder in one round of one run


class _Asked(NamedTuple):
    request: Request
    sent: Reservoir | None
    start: float


class ParallelCoordinator(Visits):
    study: ParallelStudy

    def __init__(self, study: ParallelStudy, network: Network) -> None:
        super().__init__(study, network)
        self.prepared = False

    def run(self) -> None:
        """A second round waits for the first, though not for holders whose turns have passed."""
        study, start = self.study, self.study.start()
        self._gather(1, study.pending, lambda _: start, study.commit)
        self._gather(2, study.pending_second, study.cavity, study.commit_second)

    def _gather(
        self,
        number: int,
        pending: Callable[[], list[str]],
        prior_of: Callable[[str], Reservoir | None],
        commit: Callable[[str, bytes], None],
    ) -> None:
        """A holder has `timeout` to come online, and as long again to answer."""
        for name in pending():
            prior_of(name)  # before any clock starts
        asked: dict[str, _Asked] = {}  # by ticket
        turns, since = Counter[str](), dict[str, float]()

        def receive() -> None:
            for reply in self.network.replies():
                if (found := asked.pop(reply.ticket, None)) is None:
                    continue
                holder = found.request.holder
                since[holder] = time.monotonic()
                if reply.failure == LOST:
                    self._note("timeout", holder, "it went offline")
                    continue
                turns[holder] = MOST_TURNS
                if result := self._accepted(reply, found.request, found.sent):
                    commit(holder, reply.reservoir)
                    verdict = self._counted(holder, result, found.start, round=number)
                    log.info("%s: counted in round %d, verdict %s", holder, number, verdict)

        while True:
            timeout, now = self.study.settings.timeout, time.monotonic()
            online = self.network.online()
            receive()
            for ticket in [ticket for ticket, one in asked.items() if now > one.start + timeout]:
                holder = asked.pop(ticket).request.holder
                turns[holder] = MOST_TURNS
                self._note("timeout", holder, "it did not answer in time")
            busy = {one.request.holder for one in asked.values()}
            free = [name for name in pending() if name not in busy and turns[name] < MOST_TURNS]
            if not (asked or free):
                return
            if not free and not self.prepared:
                self.prepared = True
                self.study.prepare()
                continue
            if absent := [name for name in free if name not in online and name not in since]:
                log.info("waiting for %s", ", ".join(absent))
            for name in free:
                if name in online:
                    turns[name] += 1
                    asked |= self._ask(name, number, prior_of(name))
                    receive()
                elif now > since.setdefault(name, now) + timeout:
                    turns[name] = MOST_TURNS
                    self._note("timeout", name, "it did not come online")
            time.sleep(POLL_SECONDS)

    def _ask(self, holder: str, number: int, prior: Reservoir | None) -> dict[str, _Asked]:
        """Each holder gets a seed of its own, since noise that they shared would add up."""
        seed = self.study.settings.seed
        if seed is not None:
            seed = int.from_bytes(hashlib.sha256(f"{seed} {holder} {number}".encode()).digest()[:7])
        request = self._request(holder, prior, seed)
        try:
            self.network.send(request, self.study.settings.timeout)
        except ConnectionError as error:
            self._note("timeout", holder, str(error))
            return {}
        return {request.ticket: _Asked(request, prior, time.monotonic())}
