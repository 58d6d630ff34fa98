import asyncio

import pytest

from coordinator.core.limits import MAX_WAITING_CALLS, Limits
from coordinator.core.records import DeposedError
from coordinator.runtime.choice import Choice
from coordinator.runtime.loop import Runtime
from coordinator.runtime.node import Node
from coordinator.runtime.queries import Queries
from coordinator.runtime.site_stream import SiteStream
from coordinator.storage.memory import MemoryStore
from tallywire import messages as m
from tallywire.errors import LimitError
from tallywire.protocols.settings import Settings

EVENTS = Choice("events")


async def one_site(store=None, **limits):
    """A runtime, its queries, and the stream of a site that answers only when the test does."""
    runtime = await Runtime.start(Settings(), Limits(**limits), store or MemoryStore())
    stream = SiteStream(runtime, "host")
    await stream.receive([m.Hello(m.VERSION, "i", "n"), m.Open(0, "events")])
    while not isinstance((await stream.take())[-1], m.Opened):
        pass
    await stream.receive([m.OpeningCount(0, 5)])
    return runtime, Queries(Node.alone(runtime)), stream


def test_a_crowd_of_exact_reads_costs_two_collections_and_one_too_many_is_refused():
    async def scenario():
        _, queries, stream = await one_site()
        crowd = asyncio.gather(
            *(queries.readings.get(EVENTS, True) for _ in range(MAX_WAITING_CALLS))
        )
        await asyncio.sleep(0)
        with pytest.raises(LimitError, match="limit of 1000 exact reads and deletions"):
            await queries.readings.get(EVENTS, exact=True)
        assert (await queries.readings.get(EVENTS)).estimate == 5
        for total in (6, 7):
            assert await stream.take() == [m.ExactRequest(0)]
            await stream.receive([m.ExactCount(0, total)])
        return [reading.estimate for reading in await crowd]

    # Those that came after the first request must not get an answer that may be older than they.
    assert asyncio.run(scenario()) == [6] + [7] * (MAX_WAITING_CALLS - 1)


def test_a_site_that_never_reads_is_disconnected():
    async def scenario():
        _, _, stream = await one_site(max_counters=1)
        for _ in range(Limits(max_counters=1).max_unread_messages // 1_000):
            await stream.receive([m.ReceiptRequest()] * 1_000)
        await asyncio.sleep(0)
        assert stream.ending is None
        await stream.receive([m.ReceiptRequest()] * 1_000)
        await stream.ended.wait()
        return stream.ending

    assert asyncio.run(scenario()) == ("limit", "the site does not read its messages")


def test_a_coordinator_that_is_deposed_tells_nobody_anything_more():
    async def scenario():
        store = MemoryStore()
        runtime, queries, stream = await one_site(store)
        await store.close()
        with pytest.raises(DeposedError):
            await queries.delete(EVENTS)
        assert await stream.take() == []
        with pytest.raises(DeposedError):
            await runtime.close()
        return stream.ending.kind

    assert asyncio.run(scenario()) == "stopping"
