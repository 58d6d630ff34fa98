"""Which window an event is in, by a clock that may step."""

import math
from typing import NamedTuple

from tallywire.windows import MAX_TIME, window_of

# After a step back of up to this, events stay in the window that the clock had reached.
MAX_STEP_BACK_SECONDS = 5.0


class Span(NamedTuple):
    """One window of time."""

    window_id: str
    start: int
    end: int
    era: int


class Calendar:
    """Its time only moves forward within an era, so a window that has ended never opens again.

    A larger step back begins a new era. The totals of each count apart, since those that have been
    handed in are forgotten, and could not be added to.
    """

    __slots__ = ("_open", "clock", "era", "is_used", "next_end", "time")

    def __init__(self) -> None:
        self.clock = 0.0  # As last read.
        self.time = 0.0  # The latest that it has read in this era.
        self.era = 0
        self.next_end = math.inf
        self.is_used = False
        self._open: dict[str, Span] = {}

    def advance(self, clock: float) -> list[Span]:
        """Returns the spans that have ended."""
        self.clock = clock
        if self.time <= clock < self.next_end and clock < MAX_TIME:
            self.time = clock
            return []
        clock = min(max(clock, 0.0), MAX_TIME)
        if clock < self.time - MAX_STEP_BACK_SECONDS:
            self.time, self.era = clock, self.era + 1
        self.time = max(self.time, clock)
        ended = [s for s in self._open.values() if s.end <= self.time or s.era != self.era]
        for span in ended:
            del self._open[span.window_id]
        self.next_end = min((span.end for span in self._open.values()), default=math.inf)
        return ended

    def is_open(self, span: Span) -> bool:
        return self._open.get(span.window_id) == span

    def span(self, window_id: str) -> Span:
        """The current one."""
        span = self._open.get(window_id)
        if span is None:
            start, end = window_of(window_id).around(self.time)
            span = self._open[window_id] = Span(window_id, max(start, 0), end, self.era)
            self.next_end, self.is_used = min(self.next_end, end), True
        return span
