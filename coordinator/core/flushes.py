"""Asks every site for the totals of its series that it has yet to tell."""

import math

from coordinator.core.limits import COLLECTION_TIMEOUT_SECONDS, EXACT_INTERVAL_SECONDS
from coordinator.core.state import State
from coordinator.core.stream import KnownSite, Stream
from tallywire.errors import PeerError
from tallywire.messages import Flush

FLUSHED = "\0flushed"  # The topic under which the end of a round is announced.


class Flushes:
    """Runs one round at a time, which all who ask before it starts share.

    A round ends without the sites that are too slow. Those are overdue, and no later round waits
    for them, until they have answered a Flush that is newer than every round.
    """

    def __init__(self, state: State) -> None:
        self.done = 0  # The number of rounds that have ended.
        self._state = state
        self._awaited: dict[Stream, KnownSite] | None = None
        self._passed_over: set[Stream] = set()
        self._is_wanted = False
        self._started = -math.inf

    def request(self) -> int:
        """Returns the value of `done` from which the totals are newer than this call."""
        number = self.done + (1 if self._awaited is None else 2)
        self._is_wanted = True
        self.advance()
        return number

    def on_flushed(self, stream: Stream, site: KnownSite) -> None:
        if not stream.next_generation:
            raise PeerError("nobody asked for this Flushed")
        stream.generation, stream.next_generation = stream.next_generation, 0
        if stream in self._passed_over:
            self._passed_over.remove(stream)
            self._ask(stream)
        else:
            self._state.coverage.overdue.pop(site, None)
            self.on_parted(stream)

    def on_parted(self, stream: Stream) -> None:
        self._passed_over.discard(stream)
        if self._awaited and self._awaited.pop(stream, None):
            self.advance()

    def advance(self) -> None:
        state = self._state
        if self._awaited is not None:
            deadline = self._started + COLLECTION_TIMEOUT_SECONDS
            if self._awaited and state.now < deadline:
                return state.outbox.wake_by(deadline)
            state.coverage.overdue.update(dict.fromkeys(self._awaited.values()))
            self._awaited, self.done = None, self.done + 1
            state.outbox.changed[FLUSHED] = None
        if not self._is_wanted:
            return None
        if state.now < (earliest := self._started + EXACT_INTERVAL_SECONDS):
            return state.outbox.wake_by(earliest)
        self._is_wanted, self._started, self._awaited = False, state.now, {}
        for site in state.coverage.until:
            if (stream := site.stream) is None or not stream.generation:
                continue
            if stream.next_generation:
                self._passed_over.add(stream)
            else:
                self._awaited[stream] = site
                self._ask(stream)
        return self.advance()

    def _ask(self, stream: Stream) -> None:
        stream.next_generation = self._state.counters.generation + 1
        stream.send(Flush(stream.next_generation))
