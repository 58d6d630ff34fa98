"""The recent readings of the counters that someone is looking at, or attacking."""

import secrets
from collections import OrderedDict, deque
from typing import NamedTuple

from tallywire.reading import Reading

MAX_TRACES = 32
MAX_POINTS = 1_500
PAUSE_MS = 1_000
# How long a changed estimate waits for the true count that goes with it.
TRUTH_PATIENCE_MS = 1_000


class Point(NamedTuple):
    time_ms: int
    estimate: int
    low: int
    high: int
    true_count: int | None


class Trace:
    """One counter's readings. Only changes are kept, so a finished run stays on show."""

    def __init__(self, generation: int = 0) -> None:
        self.generation = generation
        # A browser may ask another coordinator next, whose points do not continue these.
        self.id = secrets.token_hex(8)
        self.points: deque[Point] = deque(maxlen=MAX_POINTS)
        self._sampled_ms = 0
        self._supplied: int | None = None

    def add(self, time_ms: int, reading: Reading, supplied: int | None) -> None:
        """`supplied` is the last true count that an adversary gave, however long ago."""
        true_count = supplied
        if supplied is not None and supplied != reading.estimate:
            if supplied != self._supplied:
                # The adversary is at work, and may be an injection behind.
                true_count = reading.estimate if reading.exact else supplied
            elif reading.estimate == self.points[-1].estimate:
                true_count = self.points[-1].true_count
            elif self.points[-1].true_count and time_ms < self._sampled_ms + TRUTH_PATIENCE_MS:
                return
            else:
                # The events are someone else's, and an old truth would show as an error.
                true_count = None
        self._append(Point(time_ms, reading.estimate, reading.low, reading.high, true_count))
        self._sampled_ms, self._supplied = time_ms, supplied

    def _append(self, point: Point) -> None:
        if self.points:
            last = self.points[-1]
            if last[1:] == point[1:]:
                return
            if self._sampled_ms - last.time_ms >= PAUSE_MS:
                # Without the end of a pause, the chart would draw it as a slope.
                self.points.append(last._replace(time_ms=self._sampled_ms))
        self.points.append(point)


class History:
    """Traces by series' key. The one that was asked for longest ago makes room."""

    def __init__(self) -> None:
        self.traces: OrderedDict[str, Trace] = OrderedDict()

    def follow(self, name: str, generation: int) -> Trace:
        trace = self.traces.get(name)
        if trace is None or trace.generation != generation:
            trace = self.traces[name] = Trace(generation)
        self.traces.move_to_end(name)
        if len(self.traces) > MAX_TRACES:
            self.traces.popitem(last=False)
        return trace
