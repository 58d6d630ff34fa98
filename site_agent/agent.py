"""A running site: its core, its link and its state folder."""

import logging
import os
import secrets
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from site_agent.core import MAX_COUNTERS, SiteCore, Snapshot
from site_agent.link import Link
from site_agent.saver import Saver
from site_agent.shared_core import SharedCore
from site_agent.store import SiteStore
from tallywire.errors import UsageError
from tallywire.names import check_name
from tallywire.protocols.coins import COIN_KINDS, Chance
from tallywire.wire.address import Address
from tallywire.wire.security import PathLike, Security

log = logging.getLogger("tallywire.site")

# Closing gives up after this long without a word from the coordinator.
CLOSE_PATIENCE_SECONDS = 1.6
MAX_CLOSE_SECONDS = 9.0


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


class Agent:
    """It is also the Sink of the sources."""

    def __init__(self, options: AgentOptions) -> None:
        self.options = options
        self.name = options.name or f"{socket.gethostname()}-{os.getpid()}"
        self.shared = SharedCore(self._core(Snapshot(secrets.token_hex(16)), handover=False))
        self.saver: Saver | None = None
        self.started = False
        self._leftovers: deque[Snapshot] = deque()
        if options.state_dir is not None:
            store = SiteStore(options.state_dir)
            self.shared.positions = dict(store.positions)
            self.saver = Saver(store, self.shared)
            self._leftovers.extend(store.leftovers)
        self._links = [self._link(self.shared, self.save)]
        self._threads: list[threading.Thread] = []
        self._closed = False
        self._stopped = False

    @property
    def fault(self) -> str | None:
        return self.saver.fault if self.saver else None

    def start(self) -> None:
        with self.shared:
            if self.started or self._closed:
                return
            self.started = True
        self._threads.append(_start_thread(self._links[0].run, "link"))
        if self.saver:
            self._threads.append(_start_thread(self._hand_over, "handover"))
            _start_thread(self.saver.keep_saving, "saver")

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

    def leave(self) -> None:
        """Starts to hand in the final counts."""
        with self.shared as core:
            self.shared.reclaim_all()
            if not core.leaving:
                core.leave()
        self._links[0].hurry()

    def close(self, patience_seconds: float = CLOSE_PATIENCE_SECONDS) -> bool:
        """Hands in the final counts, and says whether every event is delivered or saved."""
        with self.shared:
            if self._closed:
                return True
            self._closed = True
        self.leave()
        self._await_farewell(patience_seconds)
        self._stopped = True
        for link in list(self._links):
            link.stop()
        for thread in self._threads:
            thread.join(0.1)
        with self.shared as core:
            undelivered, delivered = core.undelivered, core.done and not core.refused
        saved = self.saver is not None and self.saver.close(delivered)
        if undelivered:
            log.warning(
                "%d events were not delivered to the coordinator at %s%s",
                undelivered,
                self.options.coordinator,
                "; they are in the state folder, for the next start" if saved else "",
            )
        return saved or not undelivered

    def _await_farewell(self, patience_seconds: float) -> None:
        began = time.monotonic()
        for thread in self._threads:
            while thread.is_alive():
                heard = max(began, *(link.last_heard for link in list(self._links)))
                left = min(heard + patience_seconds, began + MAX_CLOSE_SECONDS) - time.monotonic()
                if left <= 0:
                    return
                thread.join(left)

    def _hand_over(self) -> None:
        """Hands in what earlier processes left in the folder, one after another."""
        while self._leftovers and not self._stopped:
            self._hand_in(self._leftovers.popleft())

    def _hand_in(self, snapshot: Snapshot) -> None:
        saver = self.saver
        assert saver is not None
        if not snapshot.totals and not snapshot.previous_run:
            return saver.drop(snapshot.incarnation)
        leftover = SharedCore(self._core(snapshot, handover=True), self.shared.traffic)
        link = self._link(leftover, lambda: saver.save_leftover(leftover))
        self._links[1:] = [link]
        if not self._stopped:
            link.run()
        if leftover.core.done and not leftover.core.refused:
            saver.drop(snapshot.incarnation)
        return None

    def _core(self, snapshot: Snapshot, handover: bool) -> SiteCore:
        chance = Chance(fresh=self.options.coins == "fresh")
        return SiteCore(snapshot, self.name, chance, self.options.max_counters, handover)

    def _link(self, shared: SharedCore, save: Callable[[], bool]) -> Link:
        return Link(shared, self.options.coordinator, self.options.security, save)


def _start_thread(target: Callable[[], None], name: str) -> threading.Thread:
    thread = threading.Thread(target=target, name=f"tallywire-{name}", daemon=True)
    thread.start()
    return thread
