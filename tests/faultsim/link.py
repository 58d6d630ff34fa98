"""Keeps one SiteCore connected, as site_agent/link.py does, and counts its events beside it."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from site_agent.core.counters import SiteCore, Snapshot
from site_agent.runtime.link import RETRY_REFUSED_SECONDS
from site_agent.runtime.retries import FIRST_RETRY_SECONDS, MAX_RETRY_SECONDS
from tallywire import messages as m
from tallywire.protocols.coins import Chance
from tests.faultsim.ledger import Life, require
from tests.faultsim.network import Connection, Frame

if TYPE_CHECKING:
    from tests.faultsim.host import Host


class Link:
    def __init__(
        self,
        host: "Host",
        snapshot: Snapshot,
        handover: bool,
        save: Callable[["Link"], bool],
        on_done: Callable[["Link"], None],
    ) -> None:
        self._host, self._world, self._clock = host, host.world, host.world.clock
        chance = Chance(self._world.rng, fresh=host.fresh_coins)
        self.core = SiteCore(snapshot, host.name, chance, handover=handover)
        self.life = self._world.life(snapshot.incarnation)
        self.counted = _totals(snapshot) if handover else self.life.counted
        self.connection: Connection | None = None
        self._save, self._on_done = save, on_done
        self._handover = handover
        self._running = True
        self._writing = False
        self._pause = FIRST_RETRY_SECONDS
        self._names: dict[int, str] = {}  # By counter id.
        self._opened: set[str] = set()
        self._counted_online: dict[str, int] = {}  # When a stream last had the counter open.
        self._clock.after(self._world.delay(), self._dial)

    @property
    def is_idle(self) -> bool:
        return self.core.connected and not self.core.refused and not self._writing

    def count(self, name: str, events: int, weighted: bool) -> None:
        """Single events stop early, at one that reports."""
        tally = self.core.tally(name)
        if weighted:
            self.core.add(tally, events)
        else:
            events = self.core.feed(tally, events)
        self.counted[name] = self.counted.get(name, 0) + events
        self.wake()

    def snapshot(self) -> Snapshot:
        snapshot = self.core.snapshot()
        require(
            _totals(snapshot) == self.counted, "a site keeps its totals", snapshot, self.counted
        )
        return snapshot

    def stop(self) -> None:
        self._running = False
        if self.connection is not None:
            self.connection.cut()
            self.connection = None

    def wake(self) -> None:
        if self.connection is not None and not self._writing and self.core.has_output:
            self._writing = True
            # Messages merge in the outbox while the connection cannot take them.
            blocked = self.connection.up.stalled_until - self._clock.now
            wait = blocked if blocked > 0 and self.connection.up.in_flight else 0
            self._clock.after(wait + self._world.delay() / 4, self._write, self.connection)

    def _dial(self) -> None:
        if not self._running:
            return
        if self._clock.now >= self._host.cut_off_until:
            self.connection = connection = self._world.connect(self.life, self._handover)
        if self.connection is None:
            self._retry()
            return
        connection.down.deliver = lambda frame: self._on_frame(connection, frame)
        self.core.connect()
        self.wake()

    def _retry(self) -> None:
        self._clock.after(self._pause * self._world.rng.uniform(0.5, 1), self._redial)
        self._pause = min(2 * self._pause, MAX_RETRY_SECONDS)

    def _redial(self) -> None:
        if not self._host.gives_way(self):
            self._dial()

    def _write(self, connection: Connection, frame: Frame | None = None) -> None:
        if connection is not self.connection:
            return
        ask_receipt = not self.core.awaits_receipt and self._world.rng.random() < 0.1
        frame = frame or Frame(self.core.take(ask_receipt), dict(self.counted))
        tells_total = False
        for message in frame.messages:
            tells_total |= type(message) in m.TOTAL_MESSAGES
            if type(message) is m.Open:
                self._names[message.counter_id] = message.name
        if tells_total and not self._save(self):
            self._clock.after(1.0, self._write, connection, frame)
            return
        if frame.messages:
            connection.up.send(frame)
        self._writing = False
        self.wake()

    def _on_frame(self, connection: Connection, frame: Frame | None) -> None:
        if connection is not self.connection:
            return
        if frame is None:
            self._hang_up()
            self._retry()
            return
        self._world.log("arrives at", self.life.incarnation, frame.messages)
        for message in frame.messages:
            self.core.receive(message)
            self._witness(message)
        if self.core.done:
            self._hang_up()
            self._running = False
            self._on_done(self)
        self.wake()

    def _hang_up(self) -> None:
        self._world.log("hangs up", self.life.incarnation)
        self.connection.up.send(None)
        self.connection, self._writing = None, False
        self.core.disconnect()
        self._counted_online |= {name: self.counted[name] for name in self._opened}
        self._opened.clear()

    def _witness(self, message: m.Message) -> None:
        kind = type(message)
        if kind is m.Opened:
            self._opened.add(self._names[message.counter_id])
        elif kind is m.Deleted:
            name = self._names[message.counter_id]
            del self.counted[name]
            self._counted_online.pop(name, None)
            self._opened.discard(name)
        elif kind is m.Refused:
            self._clock.after(RETRY_REFUSED_SECONDS, self._retry_refused, self.connection)
        elif kind is m.Forgotten and not self.core.done:
            self._start_afresh()

    def _retry_refused(self, connection: Connection) -> None:
        if connection is self.connection:
            self.core.retry_refused()
            self.wake()

    def _start_afresh(self) -> None:
        """The events since the last stream move to the new incarnation."""
        old: Life = self.life
        self.life = self._world.life(self.core.incarnation)
        require(self.life is not old, "a forgotten site becomes a new one")
        for name, total in old.counted.items():
            old.counted[name] = self._counted_online.get(name, 0)
            self.life.counted[name] = total - old.counted[name]
        self.counted, self._counted_online = self.life.counted, {}


def _totals(snapshot: Snapshot) -> dict[str, int]:
    return {name: total for name, (_, total) in snapshot.totals.items()}
