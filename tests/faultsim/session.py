"""The coordinator's end of a connection. It keeps the ledger informed."""

from collections import deque

from coordinator.core import steps
from coordinator.core.stream import Stream
from tallywire import messages as m
from tests.faultsim.ledger import Entry, require
from tests.faultsim.network import Frame, PartialFrame
from tests.faultsim.quotas.session import QuotaSession
from tests.faultsim.series.session import SeriesSession

EXACT_TOTALS = (m.OpeningCount, m.ExactCount, m.ReportTotal, m.Checkpoint, m.FinalCount)


class Session:
    def __init__(self, server, connection, life):
        self.connection, self.life = connection, life
        self.stream = Stream()
        self._server, self._world, self._ledger = server, server.world, server.ledger
        self._series = SeriesSession(server.world, self.stream, life)
        self._quotas = QuotaSession(server.world, self.stream, life)
        self.paused = False
        self._unread = deque()
        self._frame = None  # The one that is being handled.
        self._entries = {}  # The name and the entry, by counter id.
        self._deletions = {}  # Those that the site had heard of at the Open, by counter id.
        self._finals = {}
        self._brings = life.told_of
        self._welcomed_at = None
        server.sessions[self.stream] = self
        connection.up.deliver = self._on_frame
        server.step(steps.Connected(self.stream))

    def deliver(self, delivery):
        if delivery.messages:
            self._world.log("coordinator to", self.life.incarnation, delivery.messages)
            for message in delivery.messages:
                self._on_sent(message)
            frame = Frame(delivery.messages)
            if self._welcomed_at is not None and not self.stream.hello.handover:
                frame.told_of = self._ledger.history.told_by(self._now, self._welcomed_at)
            self.connection.down.send(frame)
        if ending := delivery.ending:
            self._world.seen[f"ending: {ending.kind}"] += 1
            is_honest = ending.kind != "invalid" or "no Hello came" in ending.reason
            require(is_honest, "no honest site is dismissed", ending)
            self.connection.down.send(None)
            del self._server.sessions[self.stream]
        elif self.paused and not delivery.paused:
            self._server.clock.after(0, self._read)
        self.paused = delivery.paused

    def on_handled(self, message):
        frame = self._frame
        if self.life in self._ledger.left and not isinstance(message, m.Open):
            self._ledger.left.remove(self.life)
            self._series.on_met()
        if isinstance(message, m.Open) and message.counter_id in self.stream.routes:
            self._on_open(message)
        elif isinstance(message, m.Goodbye):
            self._on_goodbye(frame.counted)
        elif isinstance(message, EXACT_TOTALS) and message.counter_id in self._entries:
            self._on_total(message)
        is_whole = message is frame.messages[-1] and self.has_whole_frame
        self._series.on_handled(message, frame, is_whole)
        self._quotas.on_handled(message)
        for name, entry in self._entries.values():
            total = frame.counted.get(name, 0)
            entry.at_most = max(entry.at_most, total)
            if self.stream.hello.handover:
                entry.handed_in = min(entry.handed_in, total)
            if is_whole:
                entry.heard = max(entry.heard, total)

    def _on_frame(self, frame):
        if frame is None and self._is_open:
            self._world.log("coordinator loses", self.life.incarnation)
            self._server.step(steps.Disconnected(self.stream))
        elif frame is not None:
            self._unread.append(frame)
            self._read()

    @property
    def has_whole_frame(self):
        return not isinstance(self._frame, PartialFrame)

    @property
    def _now(self):
        return self._server.clock.now

    @property
    def _is_open(self):
        return self._server.running and self.stream in self._server.sessions

    def _read(self):
        while self._unread and self._is_open and not self.paused:
            self._frame = self._unread.popleft()
            self._world.log("coordinator from", self.life.incarnation, self._frame.messages)
            self._quotas.on_received(self._frame.messages)
            self._server.step(steps.Received(self.stream, self._frame.messages))

    def _on_open(self, message):
        generation = self._server.counters[message.name].generation
        void = message.name in self._ledger.deleted and message.generation not in (0, generation)
        require(not void, "a deleted total never comes back", message)
        entries = self._ledger.entries[generation]
        entry = entries.setdefault(self.life, Entry(self.life, self.stream))
        entry.stream = self.stream
        self._entries[message.counter_id] = (message.name, entry)
        self._deletions[message.counter_id] = self.life.deletions[message.name]

    def _on_total(self, message):
        name, entry = self._entries[message.counter_id]
        entry.told = max(entry.told, message.total)
        is_current = self._deletions[message.counter_id] == self.life.deletions[name]
        if is_current and not self.stream.hello.handover:
            self.life.delivered[name] = max(self.life.delivered.get(name, 0), message.total)

    def _on_goodbye(self, counted):
        self._ledger.left.add(self.life)
        self._finals = {entry: counted.get(name, 0) for name, entry in self._entries.values()}
        for entries in self._ledger.entries.values():
            if entry := entries.get(self.life):
                entry.final = max(entry.final or 0, self._finals.get(entry, 0))
                if self.stream.hello.handover and entry not in self._finals:
                    entry.handed_in = 0

    def _on_sent(self, message):
        self._world.seen[type(message).__name__] += 1
        self._series.on_sent(message)
        self._quotas.on_sent(message)
        if isinstance(message, m.Welcome):
            # A state folder may be older than what its process was last told.
            brings = () if self.stream.hello.handover else self._brings
            self._ledger.history.on_welcome(self.life, brings, self._now)
            self._welcomed_at = self._now + 1e-12
        elif isinstance(message, m.Opened):
            _, entry = self._entries[message.counter_id]
            entry.opened, entry.excused_until = True, min(entry.excused_until, self._now)
        elif isinstance(message, m.Forgotten):
            dropped = self.life.incarnation in self._ledger.retired
            require(dropped, "only a site whose record was dropped is forgotten", self.life)
        elif isinstance(message, m.Farewell):
            if self.life.incarnation not in self._server.state.sites.by_incarnation:
                self._ledger.unfinished.discard(self.life)
            for entry, total in self._finals.items():
                entry.acknowledged = max(entry.acknowledged, total)
