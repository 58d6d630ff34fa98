"""What all the shards of one coordinator share."""

import asyncio
import contextlib
from collections.abc import Iterator

from prometheus_client import Histogram

from coordinator.runtime.complaints import Complaints
from tallywire.wire.traffic import Traffic

# Topics that no counter can have as its name.
HEALTH, OWNERS, ANY_STEP = "\0health", "\0owners", "\0step"


class Commons:
    """`failed` is done, with the error, if the coordinator can no longer be run."""

    def __init__(self) -> None:
        self.traffic = Traffic()
        self.collection_seconds = Histogram(
            "tallywire_collection_seconds",
            "The time from asking for counts to swapping them in.",
            buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10),
            registry=None,
        )
        self.complaints = Complaints()
        self.failed: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        self.listeners: dict[str, set[asyncio.Event]] = {}

    @contextlib.contextmanager
    def listening(self, topic: str) -> Iterator[asyncio.Event]:
        """Gives an event that is set when the counters of that name change."""
        event = asyncio.Event()
        self.listeners.setdefault(topic, set()).add(event)
        try:
            yield event
        finally:
            self.listeners[topic].discard(event)
            if not self.listeners[topic]:
                del self.listeners[topic]

    def notify(self, topic: str) -> None:
        for event in self.listeners.get(topic, ()):
            event.set()

    @contextlib.contextmanager
    def fatal_on_error(self) -> Iterator[None]:
        """Serving on without saves, ticks or leases would hide the fault."""
        try:
            yield
        except Exception as error:
            if not self.failed.done():
                self.failed.set_result(error)
