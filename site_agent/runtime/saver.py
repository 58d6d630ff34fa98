"""Saving a site's state from several threads, and carrying on when the disk is full."""

import logging
import threading
from collections.abc import Callable

from site_agent.runtime.shared_core import SharedCore
from site_agent.runtime.store import SiteStore
from tallywire.errors import TallywireError

log = logging.getLogger("tallywire.site")

SAVE_SECONDS = 0.9  # Under a second, with the time that a save takes.


class Saver:
    def __init__(self, store: SiteStore, live: SharedCore) -> None:
        self.store = store
        self.fault: str | None = None
        self._live = live
        self._incarnation = live.core.incarnation
        self._lock = threading.Lock()
        self._closed = threading.Event()

    def keep_saving(self) -> None:
        while not self._closed.wait(SAVE_SECONDS):
            self.save()

    def save(self) -> bool:
        def write() -> None:
            snapshot, positions = self._live.snapshot()
            # After a failure, only a real write shows that the fault is over.
            if self.fault or not self.store.holds(snapshot, positions):
                self.store.save(snapshot, positions, replaces=self._incarnation)
            self._incarnation = snapshot.incarnation
            if self.fault is not None:
                log.info("the state folder can be written again")
                self.fault = None

        return self._try(write)

    def save_leftover(self, leftover: SharedCore) -> bool:
        def write() -> None:
            snapshot, _ = leftover.snapshot()
            if not self.store.holds(snapshot):
                self.store.save(snapshot)

        return self._try(write)

    def drop(self, incarnation: str) -> None:
        self._try(lambda: self.store.drop(incarnation))

    def close(self, delivered: bool) -> bool:
        """Saves for the last time, and says whether that worked."""

        def finish() -> None:
            if delivered:
                self.store.drop(self._incarnation)
            self._closed.set()

        saved = self.save()
        self._try(finish)
        with self._lock:
            self._closed.set()
            self.store.folder.close()
        return saved

    def _try(self, write: Callable[[], None]) -> bool:
        # The snapshot is taken under this lock too, so an older one never overwrites a newer.
        with self._lock:
            if self._closed.is_set():
                return False
            try:
                write()
            except TallywireError as error:
                if self.fault is None:
                    log.error("%s; until then, no count is sent", error)
                self.fault = "cannot save to the state folder"
                return False
            return True
