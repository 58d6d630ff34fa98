"""A running site: its core, its link and its state folder."""

import logging
import math
import os
import secrets
import socket
import threading
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from time import monotonic

from site_agent.core.counters import MAX_COUNTERS, SiteCore, Snapshot
from site_agent.runtime.link import Link
from site_agent.runtime.retries import Retries
from site_agent.runtime.saver import Saver
from site_agent.runtime.shared_core import SharedCore
from site_agent.runtime.store import SiteStore
from tallywire.errors import UsageError
from tallywire.names import check_name
from tallywire.protocols.coins import COIN_KINDS, Chance
from tallywire.wire.address import Address
from tallywire.wire.security import PathLike, Security

log = logging.getLogger("tallywire.site")

# Closing gives up after this long without a word from the coordinator.
CLOSE_PATIENCE_SECONDS = 1.5
MAX_CLOSE_SECONDS = 9.0
RETRY_THREADS_SECONDS = 1.0


@dataclass(frozen=True)
class AgentOptions:
    coordinator: Address
    security: Security = field(default_factory=Security)
    name: str | None = None
    state_dir: PathLike | None = None
    coins: str = "skip"
    max_counters: int = MAX_COUNTERS

    def __post_init__(self) -> None:
        if self.name is not None:
            check_name(self.name, "site")
        if self.coins not in COIN_KINDS:
            raise UsageError(f"coins is {self.coins!r}; choose {' or '.join(COIN_KINDS)}")
        if not isinstance(self.max_counters, int) or self.max_counters < 1:
            raise UsageError(f"max_counters is {self.max_counters!r}; give a whole number from 1")


class _Job:
    """Runs once, however often it is started: on a thread, or else on whichever calls `run`."""

    def __init__(self, name: str, work: Callable[[], None]) -> None:
        self.ended = threading.Event()
        self._name = f"tallywire-{name}"
        self._work = work
        self._claim = threading.Lock()

    def start(self) -> None:
        if not self._claim.locked():
            threading.Thread(target=self.run, name=self._name, daemon=True).start()

    def run(self) -> None:
        if self._claim.acquire(blocking=False):
            try:
                self._work()
            finally:
                self.ended.set()


class Agent:
    """It is also the Sink of the sources."""

    def __init__(self, options: AgentOptions) -> None:
        self.options = options
        self.name = options.name or f"{socket.gethostname()}-{os.getpid()}"
        self.shared = SharedCore(self._core(Snapshot(secrets.token_hex(16)), handover=False))
        self.saver: Saver | None = None
        self.started = False  # Whether its threads run.
        self.deferred = False  # Whether it connects only when it is closed.
        self._links = [self._link(self.shared, self.save, Retries())]
        self._deliveries = [_Job("link", self._links[0].run)]
        self._chores: list[_Job] = []
        self._leftovers: deque[Snapshot] = deque()
        if options.state_dir is not None:
            store = SiteStore(options.state_dir)
            self.shared.positions = dict(store.positions)
            self.saver = Saver(store, self.shared)
            self._leftovers.extend(store.leftovers)
            self._deliveries.append(_Job("handover", self._hand_over))
            self._chores.append(_Job("saver", self.saver.keep_saving))
        self._start_at = -math.inf
        self._left_at = math.inf
        self._patience_seconds = CLOSE_PATIENCE_SECONDS
        self._stopped = False
        self._closing = threading.RLock()
        self._complete = True

    @property
    def fault(self) -> str | None:
        return self.saver.fault if self.saver else None

    @property
    def in_use(self) -> bool:
        """Whether anything has tried to start it."""
        return self._start_at > -math.inf

    def start(self) -> None:
        """Starts the threads. Where there are none to be had, `close` does their work."""
        if self.started or self._stopped or monotonic() < self._start_at:
            return
        self._start_at = monotonic() + RETRY_THREADS_SECONDS
        if self.deferred:
            return
        try:
            for job in self._deliveries + self._chores:
                job.start()
        except RuntimeError:
            return  # The system is at its limit, or Python 3.12 is exiting.
        self.started = True

    def count(
        self, amounts: Mapping[str, int], positions: Mapping[str, str | None] | None = None
    ) -> Mapping[str, str]:
        return self.shared.count_all(amounts, positions)

    def reject(self, reason: str, lines: int = 1) -> None:
        with self.shared:
            self.shared.rejected[reason] += lines

    def positions(self) -> Mapping[str, str]:
        with self.shared:
            return dict(self.shared.positions)

    def save(self) -> bool:
        return self.saver is None or self.saver.save()

    def leave(self, patience_seconds: float = CLOSE_PATIENCE_SECONDS) -> None:
        """Starts to hand in the final counts."""
        with self.shared as core:
            if not core.leaving:
                self._left_at, self._patience_seconds = monotonic(), patience_seconds
                self.shared.reclaim_all()
                core.leave()
        self._wake_links()

    def close(self, patience_seconds: float = CLOSE_PATIENCE_SECONDS) -> bool:
        """Hands in the final counts, and says whether every event is delivered or saved."""
        self.leave(patience_seconds)
        # A second caller waits too, as the process may end when it returns.
        with self._closing:
            if not self._stopped and (self.in_use or self.shared.core.tallies):
                self._deliver()
            if not self._stopped:
                self._stopped = True
                self._wake_links()
                self._complete = self._settle()
            return self._complete

    def fork_locks(self) -> "list[threading.RLock | threading.Lock]":
        """Held while a thread is in a C library whose locks a child could inherit."""
        locks = [link.fork_lock for link in self._links]
        return [*locks, self.saver._lock] if self.saver else [*locks]

    def abandon(self) -> None:
        """For a forked child: lets go of all that is the parent's, without disturbing it."""
        self.shared.void_tickets()
        for link in self._links:
            link.close_sockets()
        if self.saver and not self._stopped:
            self.saver.store.folder.abandon()
        self._stopped = True  # Under gevent its threads are greenlets, which survive a fork.

    def _deliver(self) -> None:
        self._start_at, self.deferred = 0.0, False
        self.start()
        for job in self._deliveries:
            if not self.started:
                job.run()
            while (left := self._seconds_left()) > 0 and not job.ended.wait(left):
                pass

    def _settle(self) -> bool:
        with self.shared as core:
            undelivered, delivered = core.undelivered, core.done and not core.refused
            # A count that was sent may not have been saved. Only the goodbye's answer says so.
            unconfirmed = not core.done and any(t.half.total for t in core.tallies.values())
        saved = self.saver is not None and self.saver.close(delivered)
        who = f"the coordinator at {self.options.coordinator}"
        kept = "; they are in the state folder, for the next start" if saved else ""
        if undelivered:
            events = "event was" if undelivered == 1 else "events were"
            log.warning("%d %s not delivered to %s%s", undelivered, events, who, kept)
        elif unconfirmed:
            log.warning("the final counts were not confirmed by %s%s", who, kept)
        return saved or not (undelivered or unconfirmed)

    def _seconds_left(self) -> float:
        if self._stopped:
            return 0.0
        heard = max(self._left_at, *(link.last_heard for link in self._links))
        return min(heard + self._patience_seconds, self._left_at + MAX_CLOSE_SECONDS) - monotonic()

    def _wake_links(self) -> None:
        for link in self._links:
            link.wake()

    def _hand_over(self) -> None:
        """Hands in what earlier processes left in the folder, one after another.

        One that fails goes to the back: a copy is turned away for as long as its original runs.
        """
        retries = Retries(len(self._leftovers))
        while self._leftovers and self._seconds_left() > 0:
            self._hand_in(self._leftovers.popleft(), retries)

    def _hand_in(self, snapshot: Snapshot, retries: Retries) -> None:
        saver = self.saver
        assert saver is not None
        if not snapshot.totals and not snapshot.previous_run:
            return saver.drop(snapshot.incarnation)
        leftover = SharedCore(self._core(snapshot, handover=True), self.shared.traffic)
        link = self._link(leftover, lambda: saver.save_leftover(leftover), retries)
        link.last_heard = self._links[-1].last_heard
        self._links = [self._links[0], link]
        link.run(gives_way=bool(self._leftovers))
        if not leftover.core.done:
            self._leftovers.append(leftover.core.snapshot())
        elif not leftover.core.refused:
            saver.drop(snapshot.incarnation)
        return None

    def _core(self, snapshot: Snapshot, handover: bool) -> SiteCore:
        chance = Chance(fresh=self.options.coins == "fresh")
        return SiteCore(snapshot, self.name, chance, self.options.max_counters, handover)

    def _link(self, shared: SharedCore, save: Callable[[], bool], retries: Retries) -> Link:
        options = self.options
        return Link(
            shared, options.coordinator, options.security, save, self._seconds_left, retries
        )
