"""The exact totals of one process at a site."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from tallywire.messages import MAX_TOTAL
from tallywire.names import name_fault
from tallywire.protocols.base import OfflineHalf, SiteHalf

MAX_COUNTERS = 10_000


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
    # The generation and the total, by name.
    totals: dict[str, tuple[int, int]] = field(default_factory=dict)
    census: tuple[int, bool] = (0, False)  # The fields of the last Census of that run.


class FolderEntry(NamedTuple):
    """What the state folder should hold for an incarnation. Writing it twice does no harm."""

    keep: Snapshot | None
    drop: tuple[str, ...]


class LocalCounter:
    """One counter at this site."""

    __slots__ = ("confirmed", "generation", "half", "name", "online_total", "told")

    def __init__(self, name: str, generation: int = 0, total: int = 0) -> None:
        self.name = name
        self.generation = generation
        self.half = OfflineHalf(total)
        self.told = 0  # The last exact total that was sent.
        self.confirmed = 0  # The last that a receipt has answered.
        self.online_total = 0  # The total when a stream last had it open.


class Withdrawable(Protocol):
    def withdraw(self) -> int:
        """Voids the tickets that are left, and says how many were used."""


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
        self.max_counters = max_counters
        self.has_ended = has_ended
        self.leaving = has_ended  # Nothing may be counted any more.
        self.handed_in = False  # The coordinator has no more to hear of it, but for `refused`.
        self.counters = {name: LocalCounter(name, *pair) for name, pair in snapshot.totals.items()}
        self.unopened = dict.fromkeys(self.counters.values())  # No Open has been sent for these.
        self.reporting: dict[LocalCounter, None] = {}  # These have a message waiting.
        self.refused: dict[LocalCounter, str] = {}  # With the coordinator's reason.
        self.ticket_runs: dict[LocalCounter, TicketRun] = {}
        self.flushes = self.flushed = 0  # How many were asked for, and how many are done.
        self._former_ids: tuple[str, ...] = ()

    @property
    def has_news(self) -> bool:
        return bool(self.reporting or self.unopened)

    def shortfall(self) -> tuple[int, int]:
        """With no stream open: the events that were never sent, and the others not confirmed."""
        counters = self.refused if self.handed_in else self.counters.values()
        unsent = sum(counter.half.total - counter.online_total for counter in counters)
        return unsent, sum(counter.online_total - counter.confirmed for counter in counters)

    def counter(self, name: str) -> LocalCounter:
        """Finds a counter, or starts it."""
        counter = self.counters.get(name)
        if counter is None:
            if name_fault(name):
                raise RejectedError("bad_name")
            if len(self.counters) >= self.max_counters:
                raise RejectedError("counter_limit")
            counter = LocalCounter(name)
            self.unopened[counter] = None
            self.counters[name] = counter
        return counter

    def add(self, counter: LocalCounter, weight: int) -> None:
        half = counter.half
        if half.total + weight > MAX_TOTAL:
            raise RejectedError("overflow")
        half.add(weight)
        if half.outbox:
            self.reporting[counter] = None

    def feed(self, counter: LocalCounter, limit: int) -> int:
        """Counts up to `limit` single events, stops after one that reports, and says how many."""
        half = counter.half
        if half.total + limit > MAX_TOTAL:
            raise RejectedError("overflow")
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
        for counter in list(self.ticket_runs):
            self.reclaim(counter)

    def park(self, counter: LocalCounter) -> None:
        """No stream has the counter open any more."""
        self.reclaim(counter)
        if isinstance(counter.half, SiteHalf):
            counter.online_total = counter.half.total
            counter.half = OfflineHalf(counter.half.total)
        self.reporting.pop(counter, None)

    def retry_refused(self) -> None:
        self.unopened.update(dict.fromkeys(self.refused))
        self.refused.clear()

    def start_afresh(self, new_id: str) -> None:
        """Keeps only what the coordinator cannot have counted: the events since the last stream."""
        self.reclaim_all()
        self._former_ids += (self.id,)
        self.id, self.previous_run, self.census = new_id, 0, (0, False)
        for counter in self.counters.values():
            counter.half = OfflineHalf(counter.half.total - counter.online_total)
            counter.told = counter.confirmed = counter.online_total = 0

    def snapshot(self) -> Snapshot:
        self.reclaim_all()
        totals = {name: (c.generation, c.half.total) for name, c in self.counters.items()}
        return Snapshot(self.id, self.previous_run, totals, self.census)

    def folder_entry(self) -> FolderEntry:
        if self.handed_in and not self.refused:
            return FolderEntry(None, (*self._former_ids, self.id))
        return FolderEntry(self.snapshot(), self._former_ids)
