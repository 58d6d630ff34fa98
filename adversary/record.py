"""The course of a run, and its errors."""

import bisect
import csv
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TextIO

# Without a change, a jump is noted once the count has grown by this fraction. It bounds the record.
_JUMP_RESOLUTION = 1e-4
_EULER = 0.5772156649015329
_SMALL_HARMONICS = [sum(1 / i for i in range(1, n + 1)) for n in range(64)]


class Row(NamedTuple):
    events: int
    estimate: int
    messages: int
    bits: int


@dataclass(frozen=True)
class Errors:
    """Relative errors, over the second half of a run's events."""

    mean_error: float
    bias: float
    p99_error: float
    max_error: float


# (first, last, estimate, weight): the counts from `first` to `last` had this estimate, and each
# stands for `weight` events. A plain tuple, as a run makes two for each message.
_Span = tuple[int, int, int, int]


class Record:
    def __init__(self, start: Row) -> None:
        self.rows = [start]
        # Rows that were reached in one go, by a batch or a weight: no count on the way was seen.
        self._jumps: set[int] = set()

    def step(self, row: Row) -> None:
        """Notes the state after single events, of which only the last can have changed it."""
        self.rows.append(row)

    def jump(self, row: Row, final: bool) -> None:
        last = self.rows[-1]
        if final or row[1:] != last[1:] or row.events > last.events * (1 + _JUMP_RESOLUTION):
            self._jumps.add(len(self.rows))
            self.rows.append(row)

    def at(self, events: int) -> Row:
        """The state at a count, for a run of single events."""
        index = bisect.bisect_right(self.rows, events, key=lambda row: row.events)
        return self.rows[max(index - 1, 0)]

    def changes(self) -> Iterator[Row]:
        last = self.rows[0]
        for row in self.rows:
            if row.estimate != last.estimate or row.messages != last.messages:
                yield row
            last = row

    def write_trace(self, file: TextIO) -> None:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(Row._fields)
        writer.writerows(self.changes())

    def errors(self) -> Errors:
        spans = self._second_half()
        if not spans:
            return Errors(0.0, 0.0, 0.0, 0.0)
        worst = _worst(spans)
        p99 = _error_exceeded_by(spans, _events(spans) / 100, worst)
        return Errors(*_mean_error_and_bias(spans), p99, worst)

    def mean_error_and_bias(self) -> tuple[float, float]:
        """The two of `errors` that are quick to work out."""
        spans = self._second_half()
        return _mean_error_and_bias(spans) if spans else (0.0, 0.0)

    def corners(self) -> Iterator[tuple[int, int]]:
        """Counts with their estimates: the first and the last of each stretch that was seen."""
        for first, last, estimate, _ in self._spans(self.rows[0].events + 1):
            yield first, estimate
            if last > first:
                yield last, estimate

    def worst_error(self) -> float:
        """The largest relative error of the whole run."""
        return _worst(list(self._spans(self.rows[0].events + 1)))

    def _second_half(self) -> list[_Span]:
        start, end = self.rows[0].events, self.rows[-1].events
        return list(self._spans(max(start + (end - start) // 2, start + 1)))

    def _spans(self, since: int) -> Iterator[_Span]:
        rows = self.rows
        for index in range(max(1, bisect.bisect_left(rows, (since,))), len(rows)):
            before, row = rows[index - 1], rows[index]
            first = max(before.events + 1, since)
            if first > row.events:
                continue
            if index in self._jumps:
                yield row.events, row.events, row.estimate, row.events - first + 1
                continue
            if first < row.events:
                yield first, row.events - 1, before.estimate, 1
            yield row.events, row.events, row.estimate, 1


def _events(spans: list[_Span]) -> int:
    return sum((last - first + 1) * weight for first, last, _, weight in spans)


def _mean_error_and_bias(spans: list[_Span]) -> tuple[float, float]:
    events = _events(spans)
    over = sum(w * _error_sum(a, min(b, e), e) for a, b, e, w in spans if a <= e)
    under = sum(w * _error_sum(max(a, e + 1), b, e) for a, b, e, w in spans if e < b)
    return (over - under) / events, (over + under) / events


def _worst(spans: list[_Span]) -> float:
    return max((max(abs(e - a) / a, abs(e - b) / b) for a, b, e, _ in spans), default=0.0)


def _error_sum(first: int, last: int, estimate: int) -> float:
    """The sum of (estimate − t) / t from `first` to `last`, without visiting each count."""
    if last <= first:
        return (estimate - first) / first if last == first else 0.0
    return estimate * _reciprocal_sum(first - 1, last) - (last - first + 1)


def _reciprocal_sum(after: int, last: int) -> float:
    def tail(n: int) -> float:
        return 1 / (2 * n) - 1 / (12 * n * n) + 1 / (120 * n**4)

    if after >= len(_SMALL_HARMONICS):
        return math.log1p((last - after) / after) + tail(last) - tail(after)
    if last < len(_SMALL_HARMONICS):
        return _SMALL_HARMONICS[last] - _SMALL_HARMONICS[after]
    return math.log(last) + _EULER + tail(last) - _SMALL_HARMONICS[after]


def _error_exceeded_by(spans: list[_Span], allowed: float, worst: float) -> float:
    """The least error that no more than `allowed` events exceed, by bisection."""
    low, high = 0.0, worst
    for _ in range(20):
        error = (low + high) / 2
        outside, offenders = 0, []
        for span in spans:
            first, last, estimate, weight = span
            lowest = max(first, math.ceil(estimate / (1 + error)))
            highest = min(last, math.floor(estimate / (1 - error))) if error < 1 else last
            if events := last - first + 1 - max(0, highest - lowest + 1):
                outside += events * weight
                offenders.append(span)
        if outside > allowed:
            low, spans = error, offenders
        else:
            high = error
    return high if low else 0.0
