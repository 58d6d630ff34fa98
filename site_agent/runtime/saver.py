"""Saving a site's state from several threads, and carrying on when the disk is full."""

import logging
import threading

from site_agent.core.incarnation import Incarnation
from site_agent.core.parts import folder_entries
from site_agent.runtime.shared_core import SharedCore
from site_agent.runtime.store import SiteStore
from tallywire.errors import TallywireError

log = logging.getLogger("tallywire.site")

SAVE_SECONDS = 0.9  # Under a second, with the time that a save takes.


class Saver:
    def __init__(self, store: SiteStore, shared: SharedCore) -> None:
        self.store = store
        self.fault: str | None = None
        # The entry is taken under this lock too, so an older one never overwrites a newer.
        self.lock = threading.Lock()
        self._shared = shared
        self._closed = threading.Event()

    def keep_saving(self) -> None:
        while not self._closed.wait(SAVE_SECONDS):
            self.save(self._shared.core.live)

    def save(self, incarnation: Incarnation) -> bool:
        """The bookmarks go with the live one."""
        with self.lock:
            if self._closed.is_set():
                return False
            with self._shared as core:
                entries = folder_entries(incarnation.siblings)
                is_live = incarnation.siblings is core.parts
                positions = dict(self._shared.positions) if is_live else None
            # After a failure, only a real write shows that the fault is over.
            if not self.fault and self.store.holds(entries, positions):
                return True
            try:
                self.store.write(entries, positions)
            except TallywireError as error:
                if self.fault is None:
                    log.error("%s; until a save succeeds, no count is sent", error)
                self.fault = "cannot save to the state folder"
                return False
            if self.fault is not None and any(entry.keep for entry in entries):
                log.info("the state folder can be written again")
                self.fault = None
            return True

    def close(self) -> bool:
        """Saves for the last time, and says whether that worked."""
        saved = self.save(self._shared.core.live)
        with self.lock:
            self._closed.set()
            self.store.folder.close()
        return saved
