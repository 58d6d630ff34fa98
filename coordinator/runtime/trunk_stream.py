"""One site's connection to a coordinator of a cluster, which carries a stream for each shard."""

import asyncio
import functools

from coordinator.core import steps
from coordinator.core.junction import Junction
from coordinator.core.stream import Ending, Stream
from coordinator.runtime.cluster import Cluster
from coordinator.runtime.commons import OWNERS
from coordinator.runtime.loop import Runtime
from coordinator.runtime.site_stream import Outlet
from tallywire import messages as m


class TrunkStream(Outlet):
    """To the transport it is like a SiteStream. It also sends each new map of the shards."""

    def __init__(self, cluster: Cluster, host: str) -> None:
        super().__init__(cluster.limits.max_unread_messages * cluster.shards)
        self._cluster = cluster
        self._host = host
        self._junction = Junction(cluster.shards)
        self._lanes: dict[int, tuple[Runtime, Stream]] = {}
        self._following = asyncio.create_task(self._follow_map())

    async def receive(self, messages: list[m.Message]) -> None:
        self._cluster.commons.traffic.record(messages)
        for shard, run in self._junction.split(messages):
            if shard is None:
                self._send_own([self._cluster.map])
                continue
            if isinstance(run[0], m.Hello):
                self._open(shard)
            if lane := self._lanes.get(shard):
                lane[0].step(steps.Received(lane[1], run))
        await self.until_resumed()

    def on_end_of_input(self) -> None:
        self.reject(Ending("done"))

    def reject(self, ending: Ending) -> None:
        for runtime, stream in list(self._lanes.values()):
            runtime.step(steps.Rejected(stream, ending))
        self.put([], ending)

    def close(self) -> None:
        self._following.cancel()
        self.reject(Ending("done"))

    def _open(self, shard: int) -> None:
        if lane := self._lanes.pop(shard, None):
            del lane[0].receivers[lane[1]]
            self.set_paused(lane[1], False)
            lane[0].step(steps.Disconnected(lane[1]))
        if (local := self._cluster.local.get(shard)) is None:
            self._send_own([self._cluster.map, *self._junction.join(shard, [], Ending("moved"))])
            return
        runtime, stream = self._lanes[shard] = local.runtime, Stream(self._host)
        runtime.receivers[stream] = functools.partial(self._on_delivery, shard)
        runtime.step(steps.Connected(stream))

    def _on_delivery(self, shard: int, delivery: steps.Delivery) -> None:
        stream, messages, ending, paused = delivery
        self.set_paused(stream, paused and ending is None)
        if ending is not None:
            del self._lanes.pop(shard)[0].receivers[stream]
        self.put(self._junction.join(shard, messages, ending))

    def _send_own(self, messages: list[m.Message]) -> None:
        self._cluster.commons.traffic.record(messages)
        self.put(messages)

    async def _follow_map(self) -> None:
        with self._cluster.commons.listening(OWNERS) as changed:
            while True:
                await changed.wait()
                changed.clear()
                self._send_own([self._cluster.map])
