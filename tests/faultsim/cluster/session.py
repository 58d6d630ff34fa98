"""A coordinator's end of a connection, as `ClusterSiteService` and `TrunkStream` serve it."""

from collections import deque

from coordinator.core import steps
from coordinator.core.junction import Junction
from coordinator.core.stream import Ending, Stream
from coordinator.rpc.cluster_site_service import BUSY_SECONDS
from coordinator.runtime.cluster import FAILOVER_SECONDS, RETRY_SECONDS
from tallywire import messages as m
from tests.faultsim.ledger import require
from tests.faultsim.network import Frame


class Session:
    def __init__(self, node, connection):
        self.connection = connection
        self._node = self._front = node  # They differ once the stream has been passed on.
        self._world = node.world
        self._unread = deque()
        self._lanes = {}  # The Tenure and the stream, by shard.
        self._paused = set()
        self._junction = self._passed_to = None
        self._is_new = self._is_open = True
        self._is_waiting = False
        node.sessions[self] = None
        connection.up.deliver = self._on_frame

    def on_map(self, node):
        if self._junction:
            self._send([node.map])
        elif node is not self._node and (node.map.owners, node.map.epochs) != self._passed_to:
            self.connection.cut()

    def _on_frame(self, frame):
        self._unread.append(frame)
        self._node.do(self._read)

    def _read(self):
        while self._unread and self._is_open and not (self._paused or self._is_waiting):
            if (frame := self._unread[0]) is None:
                self._end()
            elif self._is_new:
                self._begin(frame.messages[0])
            else:
                self._receive(self._unread.popleft().messages)

    def _begin(self, opening):
        require(isinstance(opening, m.Locate | m.Hello), "a stream begins well", opening)
        self._is_new = False
        if isinstance(opening, m.Locate):
            self._junction = Junction(self._world.shards)
        elif self._world.shards > 1:
            self._send([self._node.map])
            self._end()
        else:
            self._is_waiting, now = True, self._world.clock.now
            self._node.after(0, self._find_owner, now + FAILOVER_SECONDS, now + RETRY_SECONDS)

    def _find_owner(self, deadline, busy_at):
        front, now = self._front, self._world.clock.now
        owner = front if front.local else self._world.nodes.get(front.map.owners[0])
        if front.is_cut_off or now >= deadline or None in self._unread:
            self._end()
        elif owner and owner.local and (owner is front or owner.is_reachable):
            self._world.seen["passed on"] += owner is not front
            self._node, self._passed_to = owner, (front.map.owners, front.map.epochs)
            owner.sessions[self], self._is_waiting = None, False
            self._open(0)
            self._read()
        else:
            if now >= busy_at:
                busy_at = now + BUSY_SECONDS
                self._send([m.Busy()])
            front.after(RETRY_SECONDS, self._find_owner, deadline, busy_at)

    def _receive(self, messages):
        self._world.log(self._node.address, "gets", messages)
        for shard, run in self._junction.split(messages) if self._junction else [(0, messages)]:
            if shard is None:
                self._send([self._node.map])
                continue
            if isinstance(run[0], m.Hello) and self._junction:
                self._open(shard)
            if lane := self._lanes.get(shard):
                lane[0].step(steps.Received(lane[1], run))

    def _open(self, shard):
        self._close(shard)
        if (tenure := self._node.local.get(shard)) is None:
            self._send([self._node.map, *self._junction.join(shard, [], Ending("moved"))])
            return
        _, stream = self._lanes[shard] = tenure, Stream()
        tenure.receivers[stream] = self._on_delivery
        tenure.step(steps.Connected(stream))

    def _close(self, shard):
        if lane := self._lanes.pop(shard, None):
            tenure, stream = lane
            del tenure.receivers[stream]
            self._paused.discard(stream)
            tenure.step(steps.Disconnected(stream))

    def _on_delivery(self, tenure, delivery):
        stream, messages, ending, paused = delivery
        if paused and ending is None:
            self._paused.add(stream)
        elif stream in self._paused:
            self._paused.remove(stream)
            self._node.after(0, self._read)
        if ending is not None:
            is_honest = ending.kind != "invalid" or "no Hello came" in ending.reason
            require(is_honest, "no honest site is dismissed", ending)
            del self._lanes[tenure.shard], tenure.receivers[stream]
        if self._junction:
            messages = self._junction.join(tenure.shard, messages, ending)
        if messages:
            self._send(messages)
        if ending is not None and not self._junction:
            self._end()

    def _send(self, messages):
        self._world.log(self._node.address, "says", messages)
        self.connection.down.send(Frame(messages))

    def _end(self):
        self._is_open = False
        for shard in list(self._lanes):
            self._close(shard)
        self.connection.down.send(None)
        self._node.sessions.pop(self, None)
        self._front.sessions.pop(self, None)
