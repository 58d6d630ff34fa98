"""A running site: its core, its link and its state folder."""

import contextlib
import logging
import math
import os
import secrets
import socket
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from time import monotonic

from site_agent.core.incarnation import MAX_COUNTERS, Incarnation, Snapshot
from site_agent.core.patience import CLOSE_PATIENCE_SECONDS
from site_agent.core.site import SiteCore
from site_agent.core.steps import Steppable
from site_agent.core.stream import LINGER_SECONDS, MAX_LINGER_SECONDS, LinkSettings
from site_agent.runtime.gate import Gate
from site_agent.runtime.job import Job
from site_agent.runtime.link_thread import LinkThread
from site_agent.runtime.process_flag import process_flag
from site_agent.runtime.saver import Saver
from site_agent.runtime.shared_core import SharedCore
from site_agent.runtime.store import SiteStore
from tallywire.errors import UsageError
from tallywire.names import check_name
from tallywire.protocols.coins import COIN_KINDS, Chance
from tallywire.wire.address import Addresses
from tallywire.wire.security import PathLike, Security

log = logging.getLogger("tallywire.site")

RETRY_THREADS_SECONDS = 1.0
# How long after its time to give up a link is left behind, as when a log handler blocks it.
STUCK_SECONDS = 3.0
_CHECK_SECONDS = 0.002


@dataclass(frozen=True)
class AgentOptions:
    coordinator: Addresses
    security: Security = field(default_factory=Security)
    name: str | None = None
    state_dir: PathLike | None = None
    coins: str = "skip"
    max_counters: int = MAX_COUNTERS
    linger: float = LINGER_SECONDS

    def __post_init__(self) -> None:
        if self.name is not None:
            check_name(self.name, "site")
        if self.coins not in COIN_KINDS:
            raise UsageError(f"coins is {self.coins!r}; choose {' or '.join(COIN_KINDS)}")
        if not isinstance(self.max_counters, int) or self.max_counters < 1:
            raise UsageError(f"max_counters is {self.max_counters!r}; give a whole number from 1")
        if not (isinstance(self.linger, int | float) and 0 <= self.linger <= MAX_LINGER_SECONDS):
            raise UsageError(
                f"linger is {self.linger!r}; give a number of seconds up to {MAX_LINGER_SECONDS:g}"
            )


class Agent:
    """Runs a site's core: a thread for each link, and one that saves.

    Any thread may call it, and only `flush` and `close` wait for the network. It is also the
    sources' Sink.
    """

    def __init__(self, options: AgentOptions) -> None:
        self.options = options
        self.name = options.name or f"{socket.gethostname()}-{os.getpid()}"
        self.deferred = False  # Whether it connects only when it is closed.
        self.threadless = False  # The same, and even then it starts no thread.
        store = None if options.state_dir is None else SiteStore(options.state_dir)
        peer = f"the coordinator at {options.coordinator}"
        core = SiteCore(
            Snapshot(secrets.token_hex(16)),
            LinkSettings(self.name, peer, bool(store), linger_seconds=options.linger),
            Chance(fresh=options.coins == "fresh"),
            store.leftovers if store else (),
            options.max_counters,
        )
        self.shared = SharedCore(core)
        self.gate = Gate(self.shared)
        self.saver = Saver(store, self.shared) if store else None
        # Replaced and never changed, as any thread may be looking at it.
        self._links: dict[LinkThread, Job] = {}
        self._chores: list[Job] = []
        self._add_link("link", core.link)
        if self.saver:
            self.shared.positions = dict(self.saver.store.positions)
            self._add_link("handover", core.handover)
            self._chores.append(Job("saver", self.saver.keep_saving, self._on_stranded))
        self._start_at = -math.inf
        self._lacks_threads = False
        self.running = process_flag()
        self._stopped = False
        self._closing = threading.RLock()
        self._complete = True
        self._warned_of_version = False

    @property
    def fault(self) -> str | None:
        return self.saver.fault if self.saver else None

    @property
    def started(self) -> bool:
        """Whether its threads run. In a child they do not, however that was forked."""
        return bool(self.running[0])

    @property
    def is_worth_waiting_for(self) -> bool:
        """After `start`: whether its threads run, or another caller is just starting them."""
        return self.started or not (self.deferred or self.threadless or self._lacks_threads)

    @property
    def in_use(self) -> bool:
        """Whether anything has tried to start it."""
        return self._start_at > -math.inf

    def start(self) -> None:
        """Starts the threads. Where there are none to be had, `close` does their work."""
        if self.started or self._stopped or monotonic() < self._start_at:
            return
        self._start_at = monotonic() + RETRY_THREADS_SECONDS
        if self.deferred or self.threadless:
            return
        try:
            for job in [*self._links.values(), *self._chores]:
                job.start()
            self.running[0] = 1
            for job in self._links.values():  # Those that the first have added meanwhile.
                job.start()
        except RuntimeError:
            self._on_stranded()  # The system is at its limit, or Python 3.12 is exiting.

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
        return self._save(self.shared.core.live)

    def flush(self, timeout_seconds: float) -> bool:
        """Says whether the coordinator has every total so far."""
        with self.shared as core:
            if core.is_empty:
                return True
            number = core.flush()
        self._resume()
        self._wake_links()

        def lacks_checkpoints(core: SiteCore) -> bool:
            return any(link.lacks_checkpoints for link in core.links)

        def is_over(core: SiteCore) -> bool:
            return core.has_flushed(number) or lacks_checkpoints(core) or self._stopped

        self.shared.wait(is_over, timeout_seconds)
        with self.shared as core:
            done, is_old = core.has_flushed(number), lacks_checkpoints(core)
        if is_old and not self._warned_of_version:
            self._warned_of_version = True
            log.warning("%s is too old for flush(); upgrade it", core.settings.peer)
        return done

    def leave(self, patience_seconds: float = CLOSE_PATIENCE_SECONDS) -> None:
        """Starts to hand in the final counts."""
        with self.shared as core:
            core.leave(monotonic(), patience_seconds)
        self._wake_links()

    def close(self, patience_seconds: float = CLOSE_PATIENCE_SECONDS) -> bool:
        """Hands in the final counts, and says whether every event is delivered or saved."""
        self.leave(patience_seconds)
        # A second caller waits too, as the process may end when it returns.
        with self._closing:
            if not self._stopped and (self.in_use or not self.shared.core.is_empty):
                self._deliver()
            if not self._stopped:
                self._stop()
                self._wake_links()
                self._complete = self._settle()
            return self._complete

    def fork_locks(self) -> "list[threading.RLock | threading.Lock]":
        """Held while a thread is in a C library whose locks a child could inherit."""
        locks = [link.fork_lock for link in self._links]
        return [*locks, self.saver.lock] if self.saver else [*locks]

    def adopt(self) -> None:
        """For the one process that carries on with a threadless agent, be it a forked child."""
        self.threadless = False
        self.gate.adopt()
        self._resume()

    def abandon(self) -> int:
        """For a forked child: lets go of all that is the parent's, without disturbing it.

        Says how many of its tickets had been used.
        """
        used = self.shared.void_tickets()
        for link in self._links:
            link.close_sockets()
        if self.saver and not self._stopped:
            with contextlib.suppress(OSError):  # The application has closed it.
                self.saver.store.folder.abandon()
        self._stop()  # Under gevent its threads are greenlets, which survive a fork.
        return used

    def _deliver(self) -> None:
        self._start_at, self.deferred = 0.0, False
        self.start()
        patience = self.shared.core.patience
        seen: set[LinkThread] = set()
        # A link may be followed by others, when it hears of a cluster's shards.
        while waiting := [each for each in self._links.items() if each[0] not in seen]:
            link, job = waiting[0]
            seen.add(link)
            if not self.started:
                job.run()
            # A link gives up by itself, unless something else has its thread.
            while not job.has_ended:
                grace = 0 if link.is_dialing else STUCK_SECONDS
                if monotonic() >= patience.give_up_at + grace and not link.is_saving:
                    break
                # No lock would do, as one of the two threads may be green and the other real.
                time.sleep(_CHECK_SECONDS)

    def _resume(self) -> None:
        """Starts threads that were wanted earlier, without waiting for the next attempt."""
        if self.in_use:
            self._start_at = 0.0
            self.start()

    def _on_stranded(self) -> None:
        self._lacks_threads = True
        self.running[0] = 0  # So the next event, flush or close starts it again.

    def _stop(self) -> None:
        self._stopped = True
        self.shared.core.patience.give_up()

    def _settle(self) -> bool:
        with self.shared as core:
            # The thread of one that is connected was left behind.
            for part in [link.incarnation for link in core.links if link.is_connected]:
                for counter in part.every_counter():
                    part.park(counter)
            shortfall = core.shortfall()
        saved = self.saver is not None and self.saver.close()
        if shortfall:
            kept = "; they are in the state folder, for the next start" if saved else ""
            log.warning("%s%s", shortfall, kept)
        return saved or not shortfall

    def _save(self, incarnation: Incarnation) -> bool:
        return self.saver is None or self.saver.save(incarnation)

    def _wake_links(self) -> None:
        for link in self._links:
            link.wake()

    def _add_link(self, name: str, link: Steppable) -> Job:
        place = (self.options.coordinator, self.options.security)
        thread = LinkThread(self.shared, link, *place, self._save, self._rewire)
        job = Job(name, thread.run, self._on_stranded)
        going = {each: other for each, other in self._links.items() if not other.has_ended}
        self._links = going | {thread: job}
        return job

    def _rewire(self) -> None:
        """Gives each new connection of the core a thread."""
        with self.shared as core:
            core.is_rewired = False
            running = [thread.link for thread in self._links]
            jobs = [self._add_link("link", each) for each in core.drivers if each not in running]
        self._wake_links()
        try:
            for job in jobs if self.started else ():
                job.start()
        except RuntimeError:
            self._on_stranded()
