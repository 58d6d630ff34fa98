"""Lets many threads use one SiteCore, and keeps most events away from its lock.

Most events cause no message, and the core knows how many of those are coming. It hands that many
tickets to the counter. Before the core looks at a counter again it withdraws the rest, and counts
the events that took one.

While a counter has a message waiting, its later events get tickets too, since whatever they cause
could not leave any sooner. They count as one weight when the link comes for that message.
"""

import collections
import logging
import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from site_agent.core.counters import RejectedError, SiteCore, Snapshot, Tally
from site_agent.runtime.tickets import MAX_TICKETS, Tickets
from tallywire.messages import MAX_TOTAL, Message
from tallywire.wire.traffic import Traffic

log = logging.getLogger("tallywire.site")

REJECT_REASONS = ("bad_name", "counter_limit", "overflow")


@dataclass(slots=True)
class _Lease:
    tickets: Tickets
    # The total before any ticket was used. Being absolute, it lets `reclaim` start over after a
    # KeyboardInterrupt without losing or repeating an event.
    start: int
    pooled: bool  # Whether a message was waiting.


class SharedCore:
    """Use `core` only inside a `with` block on this object."""

    def __init__(self, core: SiteCore, traffic: Traffic | None = None) -> None:
        self.core = core
        self.traffic = traffic or Traffic()
        self.positions: dict[str, str] = {}
        self.rejected = collections.Counter(dict.fromkeys(REJECT_REASONS, 0))
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._leases: dict[Tally, _Lease] = {}
        self._warned: set[str] = set()
        self._wake_link: Callable[[], None] | None = None
        # A signal handler or a finalizer may run while its own thread is in the middle of the
        # core. Its events wait in the list until that thread is done.
        self.is_interrupted: Callable[[], bool] = self._lock._is_owned  # type: ignore[attr-defined]
        self._postponed: list[tuple[str, int]] = []

    def __enter__(self) -> SiteCore:
        self._lock.acquire()
        return self.core

    def __exit__(self, *exception: object) -> None:
        try:
            if self.core.has_output:
                self._announce_output()
        finally:
            self._lock.release()
        if self._postponed:
            self._count_postponed()

    def count(self, name: str, amount: int, tickets: Tickets | None = None) -> None:
        """Counts an event that found no ticket, and refills `tickets`."""
        if self.is_interrupted():
            self._postponed.append((name, amount))
            return
        try:
            # The bare lock, which no exception from a signal handler can leave locked.
            with self._lock:
                self._count(name, amount, tickets)
        except RejectedError as error:
            with self._lock:
                self.rejected[error.reason] += 1
            self._warn(error.reason, name)
        finally:
            if self._postponed:
                self._count_postponed()

    def count_all(
        self, amounts: Mapping[str, int], positions: Mapping[str, str | None] | None
    ) -> dict[str, str]:
        refused = {}
        with self:
            # Waking the link can wait for the end of the batch.
            wake_link, self._wake_link = self._wake_link, None
            for name, amount in amounts.items():
                try:
                    self._count(name, amount, None)
                except RejectedError as error:
                    refused[name] = error.reason
            self._wake_link = wake_link
            for key, position in (positions or {}).items():
                if position is None:
                    self.positions.pop(key, None)
                else:
                    self.positions[key] = position
        for name, reason in refused.items():
            self._warn(reason, name)
        return refused

    def receive(self, messages: list[Message]) -> None:
        """Inside a `with` block, on the link's thread."""
        self._wake_link = None
        self.traffic.record(messages)
        if not self.core.connected:
            self.reclaim_all()
        for message in messages:
            if self._leases and (tally := self.core.tally_of(message)):
                self.reclaim(tally)
            self.core.receive(message)
        self._changed.notify_all()

    def take(self, wake_link: Callable[[], None], ask_receipt: bool) -> list[Message]:
        """Inside a `with` block. `wake_link` is called once, when there is more to take."""
        if self._leases:
            for tally in self.core.reporting:
                self.reclaim(tally)
        messages = self.core.take(ask_receipt)
        self.traffic.record(messages)
        self._wake_link = wake_link
        self._changed.notify_all()
        return messages

    def disconnect(self) -> None:
        """Inside a `with` block."""
        self._wake_link = None
        self.reclaim_all()
        self.core.disconnect()
        self._changed.notify_all()

    def wait(self, condition: Callable[[SiteCore], object], seconds: float) -> bool:
        """Waits for the link to bring about a condition. Not inside a `with` block."""
        with self._changed:
            return bool(self._changed.wait_for(lambda: condition(self.core), seconds))

    def snapshot(self) -> tuple[Snapshot, dict[str, str]]:
        with self as core:
            self.reclaim_all()
            return core.snapshot(), dict(self.positions)

    def reclaim_all(self) -> None:
        """Inside a `with` block: brings every total up to date."""
        for tally in list(self._leases):
            self.reclaim(tally)

    def reclaim(self, tally: Tally) -> int:
        """Inside a `with` block: takes back a counter's tickets, and counts the used ones."""
        lease = self._leases.get(tally)
        if lease is None:
            return 0
        used = lease.tickets.withdraw()
        while (left := lease.start + used - tally.half.total) > 0:
            (self.core.add if lease.pooled else self.core.feed)(tally, left)
        del self._leases[tally]
        return used

    def void_tickets(self) -> None:
        """For a forked child, in which the lock may belong to a thread that is gone."""
        for lease in self._leases.values():
            lease.tickets.withdraw()

    def _count(self, name: str, amount: int, tickets: Tickets | None) -> None:
        core = self.core
        if core.leaving:
            raise RejectedError("closed")
        tally = core.tallies.get(name) or core.tally(name)
        used = self.reclaim(tally) if tally in self._leases else 0
        core.add(tally, amount)
        if tickets is not None and 0 < amount <= MAX_TICKETS:
            # Only as many as are likely to be used, since they take memory.
            self._lease(tally, tickets, min(8 * (used + amount), MAX_TICKETS))
        if self._wake_link and core.has_output:
            self._announce_output()

    def _lease(self, tally: Tally, tickets: Tickets, wanted: int) -> None:
        half = tally.half
        if not (pooled := bool(half.outbox)):
            wanted = min(wanted, half.quiet)
        if number := min(wanted, MAX_TOTAL - half.total):
            tickets.issue(0)  # Or an interruption after the next line would count old ones again.
            self._leases[tally] = _Lease(tickets, half.total, pooled)
            tickets.issue(number, number if pooled else half.quiet_weight)

    def _announce_output(self) -> None:
        if self._wake_link is not None:
            self._wake_link()
            self._wake_link = None

    def _count_postponed(self) -> None:
        if not self.is_interrupted():
            for name, amount in _drained(self._postponed):
                self.count(name, amount)

    def _warn(self, reason: str, name: str) -> None:
        if reason not in self._warned:
            self._warned.add(reason)
            cause = {
                "counter_limit": f"the site has its limit of {self.core.max_counters} counters; "
                "delete some, or raise --max-counters (max_counters in Python)",
                "overflow": "its total would pass 2^63",
                "bad_name": "a name must be printable text of up to 200 bytes",
                "closed": "the site is closed",
            }[reason]
            log.warning("not counting %r, and any like it from now on: %s", name[:200], cause)


def _drained(events: list[tuple[str, int]]) -> Iterable[tuple[str, int]]:
    """Empties a list that other threads may be filling or emptying too."""
    taken = []
    try:
        while True:
            taken.append(events.pop())
    except IndexError:
        return taken
