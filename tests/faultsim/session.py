"""The coordinator's end of a connection, as in site_service.py. It keeps the ledger informed."""

from typing import TYPE_CHECKING

from tallywire import messages as m
from tests.faultsim.ledger import Entry, Life, require
from tests.faultsim.network import Connection, Frame, PartialFrame

if TYPE_CHECKING:
    from tests.faultsim.server import Server


class Session:
    def __init__(
        self, server: "Server", connection: Connection, life: Life, handover: bool
    ) -> None:
        self.connection, self.life, self.handover = connection, life, handover
        self._server, self._hub, self._ledger = server, server.hub, server.ledger
        self._stream = self._hub.connect()
        self._open = True
        self._greeted = False
        self._unread: list[Frame] = []  # While the store is being asked about the site.
        self._entries: dict[int, tuple[str, Entry]] = {}  # By counter id.
        self._finals: dict[Entry, int] = {}
        server.sessions[self._stream] = self
        connection.up.deliver = self._on_frame

    def write(self) -> None:
        stream = self._stream
        if messages := stream.take():
            self._server.world.log("coordinator to", self.life.incarnation, messages)
            for message in messages:
                self._witness(message)
            self.connection.down.send(Frame(messages))
        if stream.ending:
            self._server.world.seen[f"ending: {stream.ending[0]}"] += 1
            require(stream.ending[0] != "invalid", "no honest site is dismissed", stream.ending)
            self.connection.down.send(None)
            self._close()

    def _close(self) -> None:
        self._open = False
        del self._server.sessions[self._stream]
        self._hub.disconnect(self._stream, self._server.clock.now)

    def _on_frame(self, frame: Frame | None) -> None:
        server = self._server
        if not (self._open and server.running):
            return
        if frame is None:
            server.world.log("coordinator loses", self.life.incarnation)
            self._close()
        elif self._greeted:
            self._read(frame, frame.messages)
        else:
            self._unread.append(frame)
            if len(self._unread) == 1:
                server.look_up(self._greet)
        server.flush()

    def _greet(self) -> None:
        if not self._open:
            return
        self._greeted = True
        first, *others = self._unread
        hello, store, life = first.messages[0], self._server.store, self.life
        record = store.find(hello.incarnation)
        self._hub.greet(self._stream, hello, record, store.has_evicted, self._server.clock.now)
        if self._stream.member is not None:
            self._ledger.unfinished.add(life)
            if record is not None:
                self._server.world.seen[f"return of a {record.state} site"] += 1
        self._read(first, first.messages[1:])
        for frame in others:
            self._read(frame, frame.messages)

    def _read(self, frame: Frame, messages: list[m.Message]) -> None:
        stream, now = self._stream, self._server.clock.now
        if stream.member is None:
            return
        self._server.world.log("coordinator from", self.life.incarnation, frame.messages)
        for message in messages:
            self._hub.receive(stream, message, now)
            if type(message) is m.Open and message.counter_id in stream.routes:
                self._on_open(message)
            elif type(message) is m.Goodbye:
                self._on_goodbye(frame.counted)
        for name, entry in self._entries.values():
            total = frame.counted.get(name, 0)
            entry.at_most = max(entry.at_most, total)
            if self.handover:
                entry.handed_in = min(entry.handed_in, total)
            if type(frame) is not PartialFrame:
                entry.heard = max(entry.heard, total)

    def _on_open(self, message: m.Open) -> None:
        void = 0 < message.generation <= self._ledger.deleted.get(message.name, 0)
        require(not void, "a deleted total never comes back", message)
        entries = self._ledger.entries[self._hub.counters[message.name].generation]
        entry = entries.setdefault(self.life, Entry(self.life, self._stream))
        entry.stream = self._stream
        self._entries[message.counter_id] = (message.name, entry)

    def _on_goodbye(self, counted: dict[str, int]) -> None:
        self._finals = {entry: counted.get(name, 0) for name, entry in self._entries.values()}
        for entries in self._ledger.entries.values():
            if entry := entries.get(self.life):
                entry.final = max(entry.final or 0, self._finals.get(entry, 0))
                if self.handover and entry not in self._finals:
                    entry.handed_in = 0

    def _witness(self, message: m.Message) -> None:
        kind = type(message)
        self._server.world.seen[kind.__name__] += 1
        if kind is m.Opened:
            self._entries[message.counter_id][1].opened = True
        elif kind is m.Forgotten:
            dropped = self.life.incarnation in self._ledger.retired
            require(dropped, "only a site whose record was dropped is forgotten", self.life)
        elif kind is m.Farewell:
            if self.life.incarnation not in self._hub.roster.members:
                self._ledger.unfinished.discard(self.life)
            for entry, total in self._finals.items():
                entry.acknowledged = max(entry.acknowledged, total)
