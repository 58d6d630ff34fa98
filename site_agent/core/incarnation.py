"""The exact totals of one process at a site."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from site_agent.core.calendar import Calendar, Span
from site_agent.core.claims import Claims
from tallywire.errors import UsageError
from tallywire.messages import MAX_TOTAL
from tallywire.names import name_fault
from tallywire.protocols.base import OfflineHalf, SiteHalf
from tallywire.series import checked_series, is_plain, series_of
from tallywire.tables import shrink

MAX_COUNTERS = 10_000
# Totals of ended windows that the coordinator has yet to save, for each counter that is allowed.
CLOSED_A_COUNTER = 10


class RejectedError(Exception):
    """Events that the site cannot count. `reason` is a metric label."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass
class Snapshot:
    """What a site saves of an incarnation."""

    incarnation: str
    previous_run: int = 0
    # The generation and the total, by the series' key. A window's start and era follow that, each
    # after a line break.
    totals: dict[str, tuple[int, int]] = field(default_factory=dict)
    census: tuple[int, bool] = (0, False)  # The fields of the last Census of that run.
    dropped: tuple[int, int] = (0, 0)  # Between which times it has had to drop totals, if any.
    # With several shards, the previous run and its census for each.
    shard_runs: tuple[tuple[int, int, bool], ...] = ()


class FolderEntry(NamedTuple):
    """What the state folder should hold for an incarnation. Writing it twice does no harm."""

    keep: Snapshot | None
    drop: tuple[str, ...]


class LocalCounter:
    """One series at this site, or one window of it."""

    __slots__ = ("confirmed", "generation", "half", "name", "online_total", "span", "told")

    def __init__(
        self, name: str, generation: int = 0, total: int = 0, span: Span | None = None
    ) -> None:
        self.name = name  # The series' key.
        self.span = span
        self.generation = generation
        self.half = OfflineHalf(total)
        self.told = 0  # The last exact total that was sent.
        self.confirmed = 0  # The last that a receipt has answered.
        self.online_total = 0  # The total when a stream last had it open.

    @property
    def saved_name(self) -> str:
        span = self.span
        return self.name if span is None else f"{self.name}\n{span.start}\n{span.era}"


class Withdrawable(Protocol):
    def withdraw(self) -> int:
        """Voids the tickets that are left, and says how many were used."""

    def issue(self, number: int) -> None: ...


@dataclass(slots=True)
class TicketRun:
    """Tickets that let events be counted outside the core, for as long as they cause no message."""

    tickets: Withdrawable
    # The total before any ticket was used. Being absolute, it lets `reclaim` start over after a
    # KeyboardInterrupt without losing or repeating an event.
    start: int
    pooled: bool  # Whether a message was waiting, so that the events count as one weight.


class Incarnation:
    """Counts events, in constant time and memory whatever the network does.

    Its totals start from zero and only grow, so the coordinator can hear them any number of times.
    A counter with tickets out has to be reclaimed before its half is used.
    """

    def __init__(
        self, snapshot: Snapshot, max_counters: int = MAX_COUNTERS, has_ended: bool = False
    ) -> None:
        """`has_ended` says that the snapshot is that of an earlier process."""
        self.id = snapshot.incarnation
        self.previous_run = snapshot.previous_run
        self.census = snapshot.census
        self.shard_runs = snapshot.shard_runs  # Until it is split.
        self.siblings = [self]  # Its parts for all shards.
        self.max_counters = max_counters
        self.max_closed = CLOSED_A_COUNTER * max(max_counters, MAX_COUNTERS)
        self.has_ended = has_ended
        self.leaving = has_ended  # Nothing may be counted any more.
        self.handed_in = False  # The coordinator has no more to hear of it, but for `refused`.
        self.calendar = Calendar()
        self.claims = Claims()
        self.counters: dict[str, LocalCounter] = {}  # Those that take events, by key.
        self.closed: dict[LocalCounter, None] = {}  # Of ended windows, until they are stored.
        self.dropped = snapshot.dropped
        self.has_rejected = False  # Events of a series with labels and no window.
        self.dropped_events = 0
        # What a stream has yet to send: an Open, a Start, or the final count of an ended window.
        self.unopened: dict[LocalCounter, None] = {}
        self.unstarted: dict[LocalCounter, None] = {}
        self.ending: dict[LocalCounter, None] = {}
        self.is_urgent = False  # Whether something waits that must not linger.
        self.reporting: dict[LocalCounter, None] = {}  # These have a message waiting.
        self.refused: dict[LocalCounter, str] = {}  # With the coordinator's reason.
        self.ticket_runs: dict[LocalCounter, TicketRun] = {}
        self.flushes = self.flushed = 0  # How many were asked for, and how many are done.
        self._former_ids: tuple[str, ...] = ()
        self._spans: dict[Span, dict[LocalCounter, None]] = {}
        self._shapes: set[tuple[str, ...]] = set()  # Those that have had a series lately.
        self._most_held = 0
        for saved_name, (generation, total) in snapshot.totals.items():
            name, *window = saved_name.split("\n")
            if window:
                span = Span("", int(window[0]), int(window[0]), int(window[1]))
                self.closed[LocalCounter(name, generation, total, span)] = None
            else:
                self.counters[name] = LocalCounter(name, generation, total)
        self.on_new_stream()

    @property
    def has_news(self) -> bool:
        return bool(self.reporting or self.unopened or self.unstarted or self.ending)

    @property
    def is_empty(self) -> bool:
        return not (self.counters or self.closed or self.claims.by_number)

    @property
    def has_urgent_news(self) -> bool:
        return self.is_urgent or self.claims.is_urgent

    @property
    def losses(self) -> tuple[int, int, bool]:
        """What the coordinator has yet to save of what is missing, as Progress says it."""
        return *self.dropped, self.has_rejected

    def every_counter(self) -> list[LocalCounter]:
        return [*self.closed, *self.counters.values()]

    def shortfall(self) -> tuple[int, int]:
        """With no stream open: the events that were never sent, and the others not confirmed."""
        counters = self.refused if self.handed_in else self.every_counter()
        unsent = sum(counter.half.total - counter.online_total for counter in counters)
        return unsent, sum(counter.online_total - counter.confirmed for counter in counters)

    def advance(self, clock: float) -> None:
        """Tells it the time. Do so before each step of its link, and before asking for a window."""
        for span in self.calendar.advance(clock):
            self._close(span)

    def counter(self, key: str) -> LocalCounter:
        """Finds a series' counter, in the current window if it has one, or starts it."""
        counter = self.counters.get(key)
        if counter is None:
            window_id, shape = _checked(key)
            if sum([len(part.counters) for part in self.siblings]) >= self.max_counters:
                raise self._rejection("counter_limit", key)
            counter = LocalCounter(key, span=self.calendar.span(window_id) if window_id else None)
            if counter.span is not None:
                self._spans.setdefault(counter.span, {})[counter] = None
            self._offer(counter)
            self.counters[key] = counter
            if shape not in self._shapes:
                self._on_new_shape(shape)
        return counter

    def add(self, counter: LocalCounter, weight: int) -> None:
        half = counter.half
        if half.total + weight > MAX_TOTAL:
            raise self._rejection("overflow", counter.name)
        half.add(weight)
        if half.outbox:
            self.reporting[counter] = None

    def feed(self, counter: LocalCounter, limit: int) -> int:
        """Counts up to `limit` single events, stops after one that reports, and says how many."""
        half = counter.half
        if half.total + limit > MAX_TOTAL:
            raise self._rejection("overflow", counter.name)
        events = half.feed(limit)
        if half.outbox:
            self.reporting[counter] = None
        return events

    def reclaim(self, counter: LocalCounter) -> int:
        """Takes back a counter's tickets, counts the used ones, and says how many they were."""
        run = self.ticket_runs.get(counter)
        if run is None:
            return 0
        used = run.tickets.withdraw()
        while (left := run.start + used - counter.half.total) > 0:
            (self.add if run.pooled else self.feed)(counter, left)
        del self.ticket_runs[counter]
        return used

    def reclaim_all(self) -> None:
        for counter, run in list(self.ticket_runs.items()):
            self.reclaim(counter)
            run.tickets.issue(0)  # The used ones take memory.

    def park(self, counter: LocalCounter) -> None:
        """No stream has the counter open any more."""
        self.reclaim(counter)
        if isinstance(counter.half, SiteHalf):
            counter.online_total = counter.half.total
            counter.half = OfflineHalf(counter.half.total)
        self.reporting.pop(counter, None)

    def forget(self, counter: LocalCounter) -> None:
        """It has been deleted, stored or dropped."""
        self.park(counter)
        if self.counters.get(counter.name) is counter:
            del self.counters[counter.name]
            if counter.span is not None:
                del self._spans[counter.span][counter]
        for table in (self.closed, self.ending, self.unstarted, self.refused):
            table.pop(counter, None)

    def release_memory(self) -> None:
        """After many counters have gone."""
        held = len(self.counters) + len(self.closed)
        if held * 4 < self._most_held:
            self._most_held = held
            shrink(self.counters, self.closed, self.ticket_runs, self.refused)

    def on_new_stream(self) -> None:
        self.refused.clear()
        self.unopened, self.unstarted, self.ending = {}, {}, {}
        for counter in self.every_counter():
            self._offer(counter)

    def retry_refused(self) -> None:
        for counter in self.refused:
            self._offer(counter)
        self.refused.clear()

    def start_afresh(self, new_id: str) -> None:
        """Keeps only what the coordinator cannot have counted: the events since the last stream."""
        self.reclaim_all()
        self.claims.on_forgotten()
        self._former_ids += (self.id,)
        self.id, self.previous_run, self.census = new_id, 0, (0, False)
        for counter in self.every_counter():
            counter.half = OfflineHalf(counter.half.total - counter.online_total)
            counter.told = counter.confirmed = counter.online_total = 0

    def succeed(self, old: Sequence["Incarnation"]) -> None:
        """Takes over what is not a shard's own from the parts that it is to replace."""
        first = old[0]
        self.leaving, self.flushes = first.leaving, first.flushes
        self.flushed = min(part.flushed for part in old)
        self.claims.desk = first.claims.desk
        self.calendar.is_used = any(part.calendar.is_used for part in old)
        # Their open windows are closed as they stand, so these are counted apart.
        self.calendar.era = max(part.calendar.era for part in old) + self.calendar.is_used
        self.calendar.advance(max(part.calendar.clock for part in old))
        for part in old:
            self.dropped = spanning(self.dropped, part.dropped)
            self.has_rejected |= part.has_rejected
            self.claims.has_closed_early |= part.claims.has_closed_early
            self._former_ids += (*part._former_ids, *{part.id} - {self.id})

    def bequeath(self, heir_of: Callable[[str], "Incarnation"]) -> None:
        self.reclaim_all()
        for span in list(self._spans):
            self._close(span)
        heir_of("").dropped_events += self.dropped_events
        for counter in self.closed:
            heir_of(counter.name).closed[counter] = None
        for key, counter in self.counters.items():
            heir_of(key).counters[key] = counter
        for allowance in self.claims.by_number.values():
            heir_of(allowance.terms.key).claims.adopt(allowance)

    def snapshot(self) -> Snapshot:
        self.reclaim_all()
        totals = {c.saved_name: (c.generation, c.half.total) for c in self.every_counter()}
        return Snapshot(
            self.id, self.previous_run, totals, self.census, self.dropped, self.shard_runs
        )

    def folder_entry(self) -> FolderEntry:
        if self.handed_in and not self.refused:
            return FolderEntry(None, (*self._former_ids, self.id))
        return FolderEntry(self.snapshot(), self._former_ids)

    def _rejection(self, reason: str, key: str) -> RejectedError:
        """The coordinator hears of it, as its sums would otherwise pass for whole."""
        if not is_plain(key) and series_of(key).window_id:
            now = int(self.calendar.time)
            self.dropped = spanning(self.dropped, (now, now + 1))
        elif not is_plain(key):
            self.has_rejected = True
        return RejectedError(reason)

    def _offer(self, counter: LocalCounter) -> None:
        (self.unopened if is_plain(counter.name) else self.unstarted)[counter] = None

    def _on_new_shape(self, shape: tuple[str, ...]) -> None:
        """It goes out at once, so that a reader can tell which shards and sites it has to ask."""
        self.is_urgent = True
        if shape:
            if len(self._shapes) >= self.max_counters:
                self._shapes.clear()
            self._shapes.add(shape)

    def _close(self, span: Span) -> None:
        for counter in self._spans.pop(span, ()):
            self.reclaim(counter)
            del self.counters[counter.name]
            self.closed[counter] = None
            if isinstance(counter.half, SiteHalf):
                self.ending[counter] = None
        self._most_held = max(self._most_held, len(self.counters) + len(self.closed))
        excess = len(self.closed) - self.max_closed
        # Not one that a stream has open, for whose last total the coordinator would wait for ever.
        idle = (counter for counter in self.closed if counter not in self.ending)
        for counter in list(itertools.islice(idle, max(excess, 0))):
            self._drop(counter)

    def _drop(self, counter: LocalCounter) -> None:
        assert counter.span is not None
        self.dropped = spanning(self.dropped, (counter.span.start, counter.span.end))
        self.dropped_events += counter.half.total - counter.confirmed
        self.forget(counter)


def _checked(key: str) -> tuple[str, tuple[str, ...]]:
    """The window's id, and the shape: all but the labels' values. A plain counter has none."""
    if is_plain(key):
        if name_fault(key):
            raise RejectedError("bad_name")
        return "", ()
    try:
        series = checked_series(key)
        window_id = window.id if (window := series.window) else ""
    except UsageError:
        raise RejectedError("bad_name") from None
    return window_id, (series.name, window_id, *series.labels)


def spanning(*spans: tuple[int, int]) -> tuple[int, int]:
    """From the first start to the last end. (0, 0) stands for none."""
    starts, ends = zip(*filter(any, spans), strict=True) if any(map(any, spans)) else ([0], [0])
    return min(starts), max(ends)
