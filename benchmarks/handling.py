"""The coordinator's own work for a sample, without the gRPC costs that would hide its growth."""

import asyncio
import random
import time

from benchmarks.fleet import EVERY_EVENT_EPSILON, counter_name
from coordinator.core import steps
from coordinator.core.limits import Limits
from coordinator.core.stream import Stream
from coordinator.runtime.loop import Runtime
from coordinator.runtime.node import Node
from coordinator.runtime.queries import Queries
from coordinator.storage.memory import MemoryStore
from tallywire import messages as m
from tallywire.protocols.settings import Settings
from tallywire.wire import codec


class Handling:
    def __init__(self, sites: int, counters: int) -> None:
        self._streams = [Stream() for _ in range(sites)]
        self._frames = [next(codec.encode([m.ReportSample(i)])) for i in range(counters)]
        self._rng = random.Random(1)
        asyncio.run(self._open(counters))

    def seconds_a_sample(self, samples: int) -> float:
        streams = self._rng.choices(self._streams, k=samples)
        # Copies, as a frame that has just arrived is not somewhere far off in memory.
        frames = [bytes(bytearray(frame)) for frame in self._rng.choices(self._frames, k=samples)]
        before = self._total()
        began = time.process_time()
        self.handle(streams, frames)
        seconds = time.process_time() - began
        if self._total() != before + samples:
            raise RuntimeError("some samples were not booked")
        return seconds / samples

    def handle(self, streams: list[Stream], frames: list[bytes]) -> None:
        runtime = self._runtime
        for stream, frame in zip(streams, frames, strict=True):
            messages = codec.decode("up", frame)
            runtime.traffic.record(messages)
            runtime.step(steps.Received(stream, messages))

    async def _open(self, counters: int) -> None:
        settings = Settings("lean", EVERY_EVENT_EPSILON)
        runtime = self._runtime = await Runtime.start(settings, Limits(), MemoryStore())
        for number, stream in enumerate(self._streams):
            runtime.step(steps.Connected(stream))
            hello = m.Hello(m.VERSION, f"site-{number}", "site")
            opens = [m.Open(i, counter_name(i)) for i in range(counters)]
            for messages in ([hello, *opens], [m.OpeningCount(i, 1) for i in range(counters)]):
                runtime.step(steps.Received(stream, messages))
                while stream.is_paused or not runtime.core.state.store.is_idle:
                    await asyncio.sleep(0)

    def _total(self) -> int:
        return sum(counter.estimate for counter in Queries(Node.alone(self._runtime)).all_figures())
