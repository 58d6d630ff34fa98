import asyncio
import dataclasses
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, closing
from urllib.parse import urlsplit

import pytest

from coordinator.runtime.shard import PAGE_COUNTERS
from tallywire import AsyncClient, Client, Reading, Site, TallywireError, UnknownCounterError
from tallywire.wire.v1 import read_pb2
from tests.support.faults import visit
from tests.support.peers import PACKAGE, raw_call
from tests.support.processes import free_address


def settled(name, total):
    return Reading(name, total, total, total, True, 0, 0, 0)


def test_client_gets_lists_watches_and_deletes(processes):
    coordinator = processes.coordinator()
    totals = {f"c{number:04}": number + 1 for number in range(PAGE_COUNTERS + 1)}
    with Client(coordinator.address) as client, closing(client.watch("later")) as watch:
        assert client.list() == []
        visit(coordinator.address, totals)
        coordinator.wait_until_sure()
        assert client.list() == client.list(exact=True) == [settled(*p) for p in totals.items()]
        reading = client.get("c0006")
        assert reading == client.get("c0006", exact=True) == settled("c0006", 7)
        with pytest.raises(dataclasses.FrozenInstanceError):
            reading.estimate = 0

        with ThreadPoolExecutor(1) as pool:
            waiting = pool.submit(next, (r for r in watch if r.sites == 0 and r.estimate))
            visit(coordinator.address, {"later": 3})
            assert waiting.result(60) == settled("later", 3)
        client.delete("later")
        assert next(watch) == settled("later", 0)
        with pytest.raises(UnknownCounterError, match="no counter 'later'"):
            client.get("later")

        astray = Client(urlsplit(coordinator.http).netloc)
        with astray, pytest.raises(TallywireError, match="it speaks HTTP, not gRPC"):
            astray.list()
        coordinator.kill()
        with pytest.raises(TallywireError, match="cannot reach the coordinator"):
            next(watch)


def test_async_client_does_the_same(processes):
    coordinator = processes.coordinator()
    visit(coordinator.address, {"a": 1, "b": 2})
    coordinator.wait_until_sure()

    async def scenario():
        async with AsyncClient(coordinator.address) as client, aclosing(client.watch("b")) as watch:
            assert await client.list() == [settled("a", 1), settled("b", 2)]
            assert await client.get("a", exact=True) == settled("a", 1)
            assert await anext(watch) == settled("b", 2)
            await client.delete("b")
            assert await anext(watch) == settled("b", 0)
            with pytest.raises(UnknownCounterError):
                await client.delete("b")
            coordinator.kill()
            with pytest.raises(TallywireError, match="cannot reach the coordinator"):
                await anext(watch)

    asyncio.run(scenario())


def test_both_say_when_nothing_listens():
    async def watch():
        async with AsyncClient(free_address()) as client:
            await anext(client.watch("events"))

    with pytest.raises(TallywireError, match="connection refused; start it"):
        asyncio.run(watch())
    with Client(free_address()) as client, pytest.raises(TallywireError, match="refused; start"):
        client.get("events")


@pytest.mark.slow
def test_a_slow_watcher_gets_the_newest_reading_and_delays_nobody(processes):
    # Long readings, each one exact, so that a stream that nobody reads fills its window.
    name, events = "n" * 200, 500
    coordinator = processes.coordinator("--protocol", "deterministic", "--epsilon", "0.0001")
    request = read_pb2.WatchRequest(counter=name).SerializeToString()
    with (
        Site(coordinator.address) as site,
        Client(coordinator.address) as client,
        closing(client.watch(name)) as slow,
        closing(client.watch(name)) as quick,
        raw_call(coordinator.address, f"{PACKAGE}ReadService/Watch", request, None) as never_read,
    ):
        site.counter(name).inc()
        assert next(slow).estimate <= 1
        for total in range(2, events + 1):
            site.counter(name).inc()
            while next(quick).estimate < total:
                pass
        assert next(slow).estimate == events
        readings = (read_pb2.WatchResponse.FromString(data).reading for data in never_read)
        assert any(reading.estimate == events for reading in readings)


@pytest.mark.parametrize("is_async", [False, True])
def test_a_watch_that_began_at_the_last_address_goes_on_at_the_first(processes, is_async):
    first, last = free_address(), processes.coordinator()
    visit(last.address, {"events": 1})
    with asyncio.Runner() as runner:
        client = (AsyncClient if is_async else Client)(f"{first},{last.address}")
        watch = client.watch("events")

        async def wait_for(total):
            while (await anext(watch) if is_async else next(watch)).estimate != total:
                pass

        runner.run(wait_for(1))
        visit(processes.coordinator(listen=first).address, {"events": 2})
        last.kill()
        runner.run(wait_for(2))
