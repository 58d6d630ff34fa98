"""Lets many threads use one SiteCore, and keeps most events away from its lock.

Most events cause no message, and the core knows how many of those are coming. It hands that many
tickets to the counter. Before the core looks at a counter again it withdraws the rest, and counts
the events that took one.

While a counter has a message waiting, its later events get tickets too, since whatever they cause
could not leave any sooner. They count as one weight when the link comes for that message.
"""

import collections
import contextlib
import logging
import threading
import time
from collections.abc import Callable, Mapping
from time import monotonic
from typing import Any

from site_agent.core import steps
from site_agent.core.calendar import MAX_STEP_BACK_SECONDS
from site_agent.core.incarnation import Incarnation, LocalCounter, RejectedError, TicketRun
from site_agent.core.site import SiteCore
from site_agent.runtime.tickets import MAX_TICKETS, Tickets
from tallywire.green import has_green_threads
from tallywire.memory import Trimmer
from tallywire.messages import MAX_TOTAL
from tallywire.series import describe_key, is_plain, name_of
from tallywire.wire.traffic import Traffic

log = logging.getLogger("tallywire.site")

REJECT_REASONS = ("bad_name", "counter_limit", "overflow")
GREEN_POLL_SECONDS = 0.002


class SharedCore:
    """Use `core` only inside a `with` block on this object."""

    def __init__(self, core: SiteCore) -> None:
        self.core = core
        self.traffic = Traffic()
        self.positions: dict[str, str] = {}
        self.rejected = collections.Counter(dict.fromkeys(REJECT_REASONS, 0))
        self.lock = threading.RLock()
        self._changed = threading.Condition(self.lock)
        self._waiters = 0
        self._warned: set[str] = set()
        # For each part whose link is waiting: how to wake that, and whether for any news.
        self._sleepers: dict[Incarnation, tuple[Callable[[], None], bool]] = {}
        # What `labels` has returned, with and without a window. Only caches, used without the lock.
        self.handles: dict[object, Any] = {}
        self.window_handles: dict[object, Any] = {}
        self._handles_end = 0.0
        self._trimmer = Trimmer(collects=False)
        # A signal handler or a finalizer may run while its own thread is in the middle of the
        # core. What it asks waits in the list until that thread is done.
        self.is_interrupted: Callable[[], bool] = self.lock._is_owned  # type: ignore[attr-defined]
        self.postponed: collections.deque[Callable[[], None]] = collections.deque()

    def __enter__(self) -> SiteCore:
        self.lock.acquire()
        return self.core

    def __exit__(self, *exception: object) -> None:
        try:
            self.announce()
        finally:
            self.lock.release()
        if self.postponed:
            self.catch_up()

    def count(self, name: str, amount: int, tickets: Tickets | None = None) -> None:
        """Counts an event that found no ticket, and refills `tickets`."""
        if self.is_interrupted():
            self.postponed.append(lambda: self.count(name, amount))
            return
        try:
            # The bare lock, which no exception from a signal handler can leave locked.
            with self.lock:
                self._count(name, amount, tickets)
        except RejectedError as error:
            with self.lock:
                self.rejected[error.reason] += 1
            self._warn(error.reason, name)
        finally:
            if self.postponed:
                self.catch_up()

    def count_all(
        self, amounts: Mapping[str, int], positions: Mapping[str, str | None] | None
    ) -> dict[str, str]:
        refused = {}
        with self:
            # Waking the link can wait for the end of the batch.
            sleepers, self._sleepers = self._sleepers, {}
            for name, amount in amounts.items():
                try:
                    self._count(name, amount, None)
                except RejectedError as error:
                    refused[name] = error.reason
            self._sleepers = sleepers
            for key, position in (positions or {}).items():
                if position is None:
                    self.positions.pop(key, None)
                else:
                    self.positions[key] = position
        for name, reason in refused.items():
            self._warn(reason, name)
        return refused

    def step(
        self, link: steps.Steppable, input: steps.Input, wake: Callable[[], None]
    ) -> steps.Effects:
        """`wake` is called once, if the link wants news and some comes before its next step."""
        with self:
            if isinstance(input, steps.Received):
                self.traffic.record(input.messages)
            if link.links:
                self._tell_time()
            effects = link.step(input, monotonic())
            self.traffic.record(effects.send)
            for each in link.links:
                part = each.incarnation
                self._sleepers.pop(part, None)
                # What is urgent already has to wait for something else, which wakes the link.
                if not effects.finished and (each.wants_news or not part.has_urgent_news):
                    self._sleepers[part] = (wake, each.wants_news)
            if self._waiters:
                self._changed.notify_all()
        if isinstance(input, steps.Tick):
            held = sum([len(part.counters) + len(part.closed) for part in self.core.parts])
            self._trimmer.note(held, monotonic())
        return effects

    def wait(self, condition: Callable[[SiteCore], object], seconds: float) -> bool:
        """Waits for the link to bring about a condition. Not inside a `with` block."""
        if has_green_threads():
            return self._poll(condition, monotonic() + seconds)
        with self._changed:
            self._waiters += 1
            try:
                return bool(self._changed.wait_for(lambda: condition(self.core), seconds))
            finally:
                self._waiters -= 1

    def announce(self) -> None:
        """Wakes whoever has something to do. Call it with the lock held."""
        for part in list(self._sleepers):
            self._wake_for(part)
        decided = self.core.desk.decided
        while decided:
            if wake := decided.pop().wake:
                wake()

    def when_free(self, action: Callable[[], None]) -> None:
        """At once, unless a signal handler or a finalizer has cut into this thread's turn."""
        if self.is_interrupted():
            self.postponed.append(action)
        else:
            action()

    def catch_up(self) -> None:
        actions = []
        # Other threads may be filling or emptying it too.
        with contextlib.suppress(IndexError):
            while not self.is_interrupted():
                actions.append(self.postponed.popleft())
        for action in actions:
            action()

    def void_tickets(self) -> int:
        """Says how many were used. For a forked child, where the lock's owner may be gone."""
        runs = [run for part in self.core.parts for run in part.ticket_runs.values()]
        return sum(run.tickets.withdraw() for run in runs)

    def _wake_for(self, part: Incarnation) -> None:
        wake, wants_news = self._sleepers[part]
        if part.has_urgent_news or (wants_news and part.has_news):
            wake()
            del self._sleepers[part]

    def _poll(self, condition: Callable[[SiteCore], object], until: float) -> bool:
        """A link that began before the patching has a real thread, and cannot wake a green one."""
        while True:
            with self.lock:
                is_met = bool(condition(self.core))
            if is_met or monotonic() >= until:
                return is_met
            time.sleep(GREEN_POLL_SECONDS)

    def _count(self, name: str, amount: int, tickets: Tickets | None) -> None:
        live = self.core.part_for(name)
        if live.leaving:
            raise RejectedError("closed")
        if "\t" in name:
            live.advance(time.time())
        counter = live.counters.get(name) or live.counter(name)
        used = live.reclaim(counter) if counter in live.ticket_runs else 0
        live.add(counter, amount)
        if tickets is not None and 0 < amount <= MAX_TICKETS:
            # Only as many as are likely to be used, since they take memory.
            self._issue(live, counter, tickets, min(8 * (used + amount), MAX_TICKETS))
        if live in self._sleepers:
            self._wake_for(live)

    def _issue(
        self, live: Incarnation, counter: LocalCounter, tickets: Tickets, wanted: int
    ) -> None:
        half = counter.half
        if not (pooled := bool(half.outbox)):
            wanted = min(wanted, half.quiet)
        # Half the room, so that a weight that takes the last tickets cannot overflow.
        if number := min(wanted, (MAX_TOTAL - half.total) // 2):
            tickets.issue(0)  # Or an interruption after the next line would count old ones again.
            live.ticket_runs[counter] = TicketRun(tickets, half.total, pooled)
            if span := counter.span:
                # Floats, as comparing the clock with an int would add a sixth to each event.
                tickets.since, tickets.until = span.start - MAX_STEP_BACK_SECONDS, float(span.end)
            tickets.issue(number, number if pooled else half.quiet_weight)

    def _tell_time(self) -> None:
        self.core.advance(clock := time.time())
        if clock >= self._handles_end:
            self.window_handles.clear()  # Or those of idle series would stay.
        self._handles_end = min([part.calendar.next_end for part in self.core.parts])

    def _warn(self, reason: str, name: str) -> None:
        if reason not in self._warned:
            self._warned.add(reason)
            limit = self.core.live.max_counters
            cause = {
                "counter_limit": f"the site has its limit of {limit} counters; "
                "delete some, or raise --max-counters (max_counters in Python)",
                "overflow": "its total would pass 2^63",
                "bad_name": "a name must be printable text of up to 200 bytes",
                "closed": "the site is closed",
            }[reason]
            shown = name_of(name) if reason == "bad_name" or is_plain(name) else describe_key(name)
            log.warning("not counting %r, and any like it from now on: %s", shown[:200], cause)
