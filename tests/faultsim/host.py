"""A machine on which site processes follow one another, as agent.py and saver.py run them."""

from typing import TYPE_CHECKING

from site_agent.core.counters import Snapshot
from tests.faultsim.link import Link

if TYPE_CHECKING:
    from tests.faultsim.world import World

SAVE_SECONDS = 0.9

Folder = dict[str, Snapshot]  # By incarnation.


class Host:
    def __init__(self, world: "World", folder: Folder | None) -> None:
        self.world = world
        self.folder = folder
        self.name = world.rng.choice(("east", "west"))  # Names need not be unique.
        self.fresh_coins = world.rng.random() < 0.25
        self.cut_off_until = 0.0
        self.disk_full_until = 0.0
        self.live: Link | None = None
        self.handover: Link | None = None
        self._leftovers: list[Snapshot] = []
        self._saved_as = ""
        self._save_planned = False
        self.start()

    @property
    def links(self) -> list[Link]:
        return [link for link in (self.live, self.handover) if link is not None]

    @property
    def counting(self) -> bool:
        return self.live is not None and not self.live.core.leaving

    @property
    def owed(self) -> list[str]:
        """The incarnations that it is handing in, or has yet to."""
        current = [self.handover.core.incarnation] if self.handover else []
        return current + [snapshot.incarnation for snapshot in self._leftovers]

    def start(self) -> None:
        if self.links or self.world.closing:
            return
        self._saved_as = self.world.new_incarnation()
        self.live = Link(self, Snapshot(self._saved_as), False, self._save_live, self._on_farewell)
        self.hand_in_folder()

    def hand_in_folder(self) -> None:
        if self.folder and self.handover is None:
            self._leftovers = [s for s in self.folder.values() if s.incarnation != self._saved_as]
            self._hand_in_next()

    def gives_way(self, link: Link) -> bool:
        """Sends a handover that has failed to the back, if others wait."""
        if link is not self.handover or not self._leftovers:
            return False
        link.stop()
        self._leftovers.append(link.snapshot())
        self._hand_in_next()
        return True

    def count(self, name: str, events: int, weighted: bool) -> None:
        self.live.count(name, events, weighted)
        if self.folder is not None and not self._save_planned:
            self._save_planned = True
            self.world.clock.after(SAVE_SECONDS * self.world.rng.random(), self._save_on_time)

    def leave(self, patience_seconds: float) -> None:
        self.live.core.leave()
        self.live.wake()
        self.world.clock.after(patience_seconds, self._give_up, self.live)

    def crash(self) -> None:
        for link in self.links:
            link.stop()
        self.live = self.handover = None
        self._leftovers = []

    def _give_up(self, link: Link) -> None:
        if link is self.live:
            self._save_live(link)
        if self.live in (link, None):
            self.crash()

    def _on_farewell(self, link: Link) -> None:
        self._save_live(link)
        if not link.core.refused:
            self._drop(self._saved_as)
        self.live = None

    def _hand_in_next(self) -> None:
        self.handover = None
        while self._leftovers and self.handover is None:
            snapshot = self._leftovers.pop(0)
            if snapshot.totals or snapshot.previous_run:
                self.handover = Link(self, snapshot, True, self._save, self._on_handed_in)
            else:
                self._drop(snapshot.incarnation)

    def _on_handed_in(self, link: Link) -> None:
        self.world.seen["handover"] += 1
        if not link.core.refused:
            self._drop(link.core.incarnation)
        self._hand_in_next()

    def _save_on_time(self) -> None:
        self._save_planned = False
        if self.live is not None:
            self._save_live(self.live)

    def _save_live(self, link: Link) -> bool:
        if not self._save(link):
            return False
        if self._saved_as != link.core.incarnation:
            self._drop(self._saved_as)
            self._saved_as = link.core.incarnation
        return True

    def _save(self, link: Link) -> bool:
        snapshot = link.snapshot()
        if self._writable():
            self.folder[snapshot.incarnation] = snapshot
        return self.folder is None or self._writable()

    def _drop(self, incarnation: str) -> None:
        if self._writable():
            self.folder.pop(incarnation, None)

    def _writable(self) -> bool:
        return self.folder is not None and self.world.clock.now >= self.disk_full_until
