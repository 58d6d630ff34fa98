import asyncio
import time
from contextlib import closing

from coordinator.core.limits import EXACT_INTERVAL_SECONDS
from tallywire import AsyncClient, Client, Site, TallywireError
from tests.support.faults import fed_site, visit
from tests.support.processes import eventually


def test_a_site_past_the_limit_is_told_and_gets_the_next_free_place(processes):
    coordinator = processes.coordinator("--max-sites", "1")
    with Site(coordinator.address) as first:
        first.counter("events").inc(5)
        coordinator.wait_for_total(5)
        second = fed_site(processes, coordinator, events=70)
        second.wait_for_log("refused: it has its limit of 1 sites; raise --max-sites")
        assert coordinator.reading(exact=True).estimate == 5
    coordinator.wait_for_total(75)


def test_a_watcher_past_the_limit_is_told_and_gets_the_next_free_place(processes):
    coordinator = processes.coordinator("--max-watchers", "1")
    visit(coordinator.address, {"events": 5})
    with Client(coordinator.address) as client:

        def watch():
            with closing(client.watch("events")) as readings:
                try:
                    return next(readings).estimate
                except TallywireError as error:
                    return str(error)

        with closing(client.watch("events")) as first:
            next(first)
            assert watch().endswith("it has its limit of 1 watchers; raise --max-watchers")
        eventually(lambda: watch() == 5)


def test_exact_reads_share_collections_at_a_limited_rate(processes):
    coordinator = processes.coordinator()

    def collections():
        return coordinator.metric("tallywire_messages_total", type="exact_request")

    async def crowd():
        async with AsyncClient(coordinator.address) as client:
            return await asyncio.gather(*(client.get("events", exact=True) for _ in range(200)))

    with Site(coordinator.address) as site, Client(coordinator.address) as client:
        site.counter("events").inc(1_000_003)
        coordinator.wait_for_total(1_000_003)
        before, began = collections(), time.monotonic()
        assert {(r.estimate, r.exact) for r in asyncio.run(crowd())} == {(1_000_003, True)}
        most = 1 + (time.monotonic() - began) / EXACT_INTERVAL_SECONDS
        assert 1 <= collections() - before <= min(most, 199)

        began = time.monotonic()
        for more in range(1, 11):
            site.counter("events").inc()
            assert client.get("events", exact=True).estimate == 1_000_003 + more
        assert time.monotonic() - began >= 9 * EXACT_INTERVAL_SECONDS
