"""Lets many threads use one SiteCore, and keeps most events away from its lock.

Most events cause no message, and the core knows how many of those are coming. It hands that many
tickets to the counter, in a list. An event then only pops a ticket, which is atomic. Before the
core looks at a counter again it pops the rest, so each ticket is taken exactly once: by an event,
or back by the core.
"""

import collections
import logging
import queue
import threading
from collections.abc import Callable, Iterable, Mapping

from site_agent.core import RejectedError, SiteCore, Snapshot, Tally
from tallywire.messages import MAX_TOTAL, Message
from tallywire.wire.traffic import Traffic

log = logging.getLogger("tallywire.site")

MAX_TICKETS = 1024
REJECT_REASONS = ("bad_name", "counter_limit", "overflow")

Tickets = list[None]


class SharedCore:
    """Use `core` only inside a `with` block on this object."""

    def __init__(self, core: SiteCore, traffic: Traffic | None = None) -> None:
        self.core = core
        self.traffic = traffic or Traffic()
        self.positions: dict[str, str] = {}
        self.rejected = collections.Counter(dict.fromkeys(REJECT_REASONS, 0))
        # Rung when there is output. Unlike an Event, it is safe inside a signal handler.
        self.doorbell: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._rung = False
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._leases: dict[Tally, tuple[Tickets, int]] = {}
        self._warned: set[str] = set()
        # A signal handler or a finalizer may count while its own thread is in the middle of the
        # core. Those events wait until the thread is done.
        self._depth = 0
        self._interrupting: list[tuple[str, int]] = []

    def __enter__(self) -> SiteCore:
        self._lock.acquire()
        self._depth += 1
        return self.core

    def __exit__(self, *exception: object) -> None:
        try:
            while self._interrupting and self._depth == 1:
                self._count_or_reject(*self._interrupting.pop(), None)
            if not self._rung and self.core.has_output:
                self._rung = True
                self.doorbell.put(None)
        finally:
            self._depth -= 1
            self._lock.release()

    def count(self, name: str, amount: int, tickets: Tickets | None = None) -> None:
        """Counts an event that found no ticket, and refills `tickets`."""
        with self:
            if self._depth > 1:
                self._interrupting.append((name, amount))
                return
            reason = self._count_or_reject(name, amount, tickets)
        if reason:
            self._warn(reason, name)

    def count_all(
        self, amounts: Mapping[str, int], positions: Mapping[str, str | None] | None
    ) -> dict[str, str]:
        refused = {}
        with self:
            for name, amount in amounts.items():
                try:
                    self._count(name, amount, None)
                except RejectedError as error:
                    refused[name] = error.reason
            for key, position in (positions or {}).items():
                if position is None:
                    self.positions.pop(key, None)
                else:
                    self.positions[key] = position
        for name, reason in refused.items():
            self._warn(reason, name)
        return refused

    def receive(self, messages: Iterable[Message]) -> None:
        """Inside a `with` block."""
        for message in messages:
            if self._leases and (tally := self.core.tally_of(message)):
                self.reclaim(tally)
            self.core.receive(message)
        self._changed.notify_all()

    def take(self) -> list[Message]:
        """Inside a `with` block."""
        self._rung = False
        self._changed.notify_all()
        return self.core.take()

    def release_writer(self) -> None:
        """Inside a `with` block: wakes the writer of a stream that has ended, for the last time."""
        self.doorbell.put(None)
        self.doorbell = queue.SimpleQueue()
        self._rung = False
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
        tickets, used = self._leases.pop(tally, ([], 0))
        try:
            while tickets:
                tickets.pop()
                used -= 1
        except IndexError:
            pass  # An event took the last one.
        if used:
            self.core.feed(tally, used)
        return used

    def _count_or_reject(self, name: str, amount: int, tickets: Tickets | None) -> str | None:
        try:
            self._count(name, amount, tickets)
        except RejectedError as error:
            self.rejected[error.reason] += 1
            return error.reason
        return None

    def _count(self, name: str, amount: int, tickets: Tickets | None) -> None:
        core = self.core
        if core.leaving:
            raise RejectedError("closed")
        tally = core.tally(name)
        used = self.reclaim(tally) if tally in self._leases else 0
        core.add(tally, amount)
        if tickets is not None and amount == 1:
            # Only as many as are likely to be used, since taking them back costs time.
            room = min(tally.half.quiet, MAX_TOTAL - tally.half.total, 4 * used + 4, MAX_TICKETS)
            if room > 0:
                self._leases[tally] = (tickets, room)
                tickets += [None] * room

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
