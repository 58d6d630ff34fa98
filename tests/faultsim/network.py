"""Ordered connections that delay, stall and break."""

import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from tallywire.messages import Message
from tests.faultsim.clock import Clock

# The longest that one end of a dead connection takes to notice.
KEEPALIVE_SECONDS = 12.0


@dataclass(slots=True)
class Frame:
    messages: list[Message]
    # For the ledger alone: what the sending site had truly counted when it wrote this.
    counted: dict[str, int] | None = None
    # And from the coordinator: the sites that the receiver has been told of by now.
    told_of: set | None = None
    # From a site again: the Tally of each series' id, with its total at that time.
    tallies: dict | None = None


class Pipe:
    """One direction. It delivers None when the sender has hung up."""

    def __init__(self, clock: Clock, delay: Callable[[], float]) -> None:
        self.deliver: Callable[[Frame | None], None] = lambda frame: None
        self.stalled_until = 0.0
        self.in_flight: deque[Frame | None] = deque()
        self._clock = clock
        self._delay = delay
        self.broken = False

    def send(self, frame: Frame | None) -> None:
        if not self.broken:
            self.in_flight.append(frame)
            if len(self.in_flight) == 1:
                self._clock.after(self._delay(), self._arrive)

    def cut(self, keep: int, noticed_after: float) -> None:
        """Loses all but the first `keep` messages in flight."""
        if self.broken:
            return
        self.broken = True
        frames, self.in_flight = self.in_flight, deque()
        for frame in frames:
            if frame is not None and keep > 0:
                whole = keep >= len(frame.messages)
                self.in_flight.append(frame if whole else _part(frame, keep))
                keep -= len(frame.messages)
        self._clock.after(noticed_after, self._hang_up)

    def _hang_up(self) -> None:
        self.in_flight.clear()
        self.deliver(None)

    def _arrive(self) -> None:
        if not self.in_flight:
            return
        if (wait := self.stalled_until - self._clock.now) > 1e-9:
            self._clock.after(wait, self._arrive)
            return
        frame = self.in_flight.popleft()
        if self.in_flight:
            self._clock.after(self._delay() / 4, self._arrive)
        self.deliver(frame)


class PartialFrame(Frame):
    """The beginning of what a site took at once, which can fill several frames on the wire."""


def _part(frame: Frame, messages: int) -> Frame:
    return PartialFrame(frame.messages[:messages], frame.counted, frame.told_of, frame.tallies)


class Connection:
    def __init__(self, clock: Clock, rng: random.Random, latency_seconds: float) -> None:
        def delay() -> float:
            return latency_seconds * rng.random()

        self.up = Pipe(clock, delay)
        self.down = Pipe(clock, delay)
        self._clock = clock
        self._rng = rng

    @property
    def is_sound(self) -> bool:
        """Whether it is whole and flowing, with nothing in flight."""
        now = self._clock.now
        return not any(
            p.broken or p.in_flight or p.stalled_until > now for p in (self.up, self.down)
        )

    def stall(self, seconds: float) -> None:
        for pipe in self._rng.choice(((self.up,), (self.down,), (self.up, self.down))):
            pipe.stalled_until = max(pipe.stalled_until, self._clock.now + seconds)

    def die(self) -> None:
        """Neither end is ever told, as behind a proxy that answers pings itself."""
        for pipe in (self.up, self.down):
            pipe.broken = True
            pipe.in_flight.clear()

    def cut(self) -> None:
        """Each end notices in its own time, and until then the connection is half open."""
        rng = self._rng
        for pipe in (self.up, self.down):
            noticed_after = rng.choice((0.01, 0.01, 1.0, KEEPALIVE_SECONDS)) * rng.random()
            pipe.cut(rng.choice((0, 0, 1, 2, 100)), noticed_after)
