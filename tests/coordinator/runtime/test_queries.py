import asyncio

import pytest

from coordinator.core.limits import MAX_WAITING_CALLS, Limits
from coordinator.runtime.loop import Runtime, clock
from coordinator.runtime.queries import LimitError, Reads
from coordinator.storage.memory import MemoryStore
from tallywire import messages as m
from tallywire.protocols.settings import Settings


class OneSite:
    """A coordinator's runtime, and a site that answers only when the test does."""

    def __init__(self):
        self.runtime = Runtime(Settings(), Limits(), MemoryStore())
        self.reads = Reads(self.runtime)
        self.stream = self.runtime.hub.connect()
        self.runtime.hub.greet(self.stream, m.Hello(m.VERSION, "i", "n"), None, False, clock())
        self.say(m.Open(0, "events"))
        self.say(m.OpeningCount(0, 5))
        self.stream.take()

    def say(self, message):
        self.runtime.hub.receive(self.stream, message, clock())
        self.runtime.flush()


def test_a_crowd_of_exact_reads_costs_two_collections_and_one_too_many_is_refused():
    async def scenario():
        site = OneSite()
        crowd = asyncio.gather(*(site.reads.get("events", True) for _ in range(MAX_WAITING_CALLS)))
        await asyncio.sleep(0)
        with pytest.raises(LimitError, match="limit of 1000 exact reads and deletions"):
            await site.reads.get("events", exact=True)
        assert (await site.reads.get("events", exact=False)).estimate == 5

        answers = 0
        while not crowd.done():
            for _ in site.stream.take():
                answers += 1
                site.say(m.ExactCount(0, 5 + answers))
            await asyncio.sleep(0.01)
        return [reading.estimate for reading in crowd.result()]

    # Those that came after the first request must not get an answer that may be older than they.
    assert asyncio.run(scenario()) == [6] + [7] * (MAX_WAITING_CALLS - 1)
