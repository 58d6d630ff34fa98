"""The coordinator's own work for a sample, without the gRPC costs that would hide its growth."""

import random
import time

from benchmarks.fleet import EVERY_EVENT_EPSILON, counter_name
from coordinator.core.limits import Limits
from coordinator.core.stream import Stream
from coordinator.runtime.loop import Runtime
from coordinator.storage.memory import MemoryStore
from tallywire import messages as m
from tallywire.protocols.settings import Settings
from tallywire.wire import codec


class Handling:
    def __init__(self, sites: int, counters: int) -> None:
        self._runtime = Runtime(Settings("lean", EVERY_EVENT_EPSILON), Limits(), MemoryStore())
        hub = self._runtime.hub
        self._streams = [hub.connect() for _ in range(sites)]
        self._frames = [next(codec.encode([m.ReportSample(i)])) for i in range(counters)]
        self._rng = random.Random(1)
        for number, stream in enumerate(self._streams):
            hub.greet(stream, m.Hello(m.VERSION, f"site-{number}", "site"), None, False, 0)
            for i in range(counters):
                hub.receive(stream, m.Open(i, counter_name(i)), 0)
            self._runtime.flush()
            for i in range(counters):
                hub.receive(stream, m.OpeningCount(i, 1), 0)
            stream.take()

    def seconds_a_sample(self, samples: int) -> float:
        hub = self._runtime.hub
        streams = self._rng.choices(self._streams, k=samples)
        # Copies, as a frame that has just arrived is not somewhere far off in memory.
        frames = [bytes(bytearray(frame)) for frame in self._rng.choices(self._frames, k=samples)]
        before = sum(counter.books.estimate for counter in hub.counters.values())
        began = time.process_time()
        self.handle(streams, frames)
        seconds = time.process_time() - began
        if sum(counter.books.estimate for counter in hub.counters.values()) != before + samples:
            raise RuntimeError("some samples were not booked")
        return seconds / samples

    def handle(self, streams: list[Stream], frames: list[bytes]) -> None:
        runtime, hub = self._runtime, self._runtime.hub
        for stream, frame in zip(streams, frames, strict=True):
            messages = codec.decode("up", frame)
            runtime.traffic.record(messages)
            for message in messages:
                hub.receive(stream, message, 0)
            runtime.flush()
