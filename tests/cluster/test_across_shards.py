"""What only shows when the series of one name, or the quotas of one request, are spread out."""

import asyncio
import collections
import itertools
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tallywire import Client, Site, TallywireError
from tallywire.series import series_key, shard_of
from tests.cluster.load import Cluster
from tests.support.faults import Network
from tests.support.processes import eventually, free_address
from tests.support.quotas import PATIENT, stay_within_one
from tests.support.series import until

WINDOW_SECONDS = 4
LIMITS = {"user": 20, "org": 50, "turn": 150}


def value_at(shard, name, window_id, **others):
    """One for the label `t`, that puts the series in that shard of two."""
    keys = ((t, series_key(name, window_id, others | {"t": str(t)})) for t in itertools.count())
    return next(t for t, key in keys if shard_of(key, 2) == shard)


def test_a_name_that_two_shards_took_in_different_time_zones_can_be_deleted(postgres, processes):
    coordinator = processes.coordinator("--database", postgres.new_database(), "--shards", 2)

    def count(shard, zone):
        with Site(coordinator.address) as site:
            t = value_at(shard, "hits", f"1mo {zone}")
            site.counter("hits", "1mo", zone).labels(t=t).inc(1 + shard)
            assert site.flush(60)

    count(0, "Europe/Berlin")
    count(1, "Asia/Tokyo")
    with Client(coordinator.address) as client:
        with pytest.raises(TallywireError, match=r"time zones \(Asia/Tokyo, Europe/Berlin\)"):
            client.get("hits")
        client.delete("hits")
        count(0, "Asia/Tokyo")
        assert sum(each.estimate for each in client.history("hits", 2, exact=True)) == 1


@pytest.mark.slow
def test_an_exact_read_has_a_series_with_a_new_key_that_was_on_its_way(postgres, processes):
    stay_within_one(86_400)
    address = free_address()
    with Network(address, round_trip_seconds=0.6) as network:
        flags = ("--database", postgres.new_database(), "--shards", 2)
        processes.coordinator(*flags, "--advertise", network.address, listen=address)
        with Site(network.address) as site, Client(address) as client:
            reads = {
                "get": lambda name, **choice: [client.get(name, **choice)],
                "top": lambda name, **choice: client.top(name, 9, **choice),
                "history": lambda name, **choice: client.history(name, 1, **choice),
            }
            for name, read in reads.items():
                acme = site.counter(name, "1d").labels(org="acme")
                acme.inc()
                assert site.flush(60)
                elsewhere = 1 - shard_of(series_key(name, "1d", {"org": "acme"}), 2)
                acme.labels(t=value_at(elsewhere, name, "1d", org="acme")).inc(10)
                readings = read(name, labels={"org": "acme"}, exact=True)
                assert sum(each.estimate for each in readings) == 11, name


@pytest.mark.slow
def test_two_coordinators_that_advertise_one_address_say_so(postgres, processes):
    first = processes.coordinator("--database", url := postgres.new_database())
    second = processes.coordinator("--database", url, "--advertise", first.address)
    for each in (first, second):
        each.wait_for_log(f"another coordinator also advertises {first.address}")


class Callers:
    """Each request takes from two quotas with a window and one without, in any shards."""

    def __init__(self):
        self.used, self.stop = collections.Counter(), threading.Event()
        self.turn = 0  # A new one has a new quota without a window.
        self._lock = threading.Lock()

    def settle(self, site):
        while not self.stop.wait(0.01):
            quotas, note = self._request(site)
            if decision := site.take_all(quotas, 3):
                decision.settle(cost := random.randrange(4))
                note(decision, cost)

    async def cancel(self, site):
        while not self.stop.is_set():
            quotas, note = self._request(site)
            task = asyncio.create_task(site.take_all_async(quotas))
            await asyncio.sleep(random.choice((0, 0.002, 0.05)))
            task.cancel()
            await asyncio.wait([task])
            if not task.cancelled() and task.result():
                note(task.result(), 1)

    def spend_a_turn(self):
        self.turn += 1
        eventually(lambda: self.used["turn", self.turn, None] >= LIMITS["turn"] // 2)

    def _request(self, site):
        user, window = random.randrange(6), time.time() // WINDOW_SECONDS
        values = {"user": user, "org": user % 2, "turn": self.turn}
        lengths = dict.fromkeys(("user", "org"), f"{WINDOW_SECONDS}s")

        def note(decision, cost):
            assert decision.guaranteed
            is_one_window = time.time() // WINDOW_SECONDS == window
            with self._lock:
                self.used["turn", values["turn"], None] += cost
                for name in lengths if is_one_window else ():
                    self.used[name, values[name], window] += cost

        quotas = [site.quota(n, LIMITS[n], lengths.get(n)).labels(t=t) for n, t in values.items()]
        return quotas, note


@pytest.mark.slow
def test_requests_for_several_quotas_are_settled_and_cancelled_through_failovers(
    postgres, processes
):
    cluster, callers = Cluster(processes, postgres.new_database(), 5), Callers()
    for number in range(3):
        cluster.start(number)
    cluster.wait_until_even()
    sites = [Site(cluster.address) for _ in range(2)]
    with ThreadPoolExecutor(4) as threads:
        calls = [threads.submit(callers.settle, site) for site in sites]
        calls += [threads.submit(asyncio.run, callers.cancel(site)) for site in sites]
        try:
            for how in (signal.SIGKILL, signal.SIGTERM):
                callers.spend_a_turn()
                cluster.end(cluster.busiest(), how).popen.wait()
                cluster.wait_until_even()
            callers.spend_a_turn()
        finally:
            callers.stop.set()
    for call in calls:
        call.result()
    assert not {key: used for key, used in callers.used.items() if used > LIMITS[key[0]]}
    for site in sites:
        assert site.flush(PATIENT)
        site.close()
    right = {t: (used, 0) for (name, t, _), used in callers.used.items() if name == "turn" and used}
    with Client(cluster.address) as client:
        quotas = until(lambda: client.quotas("turn"), bool)
    assert {int(q.labels["t"]): (q.used, q.held) for q in quotas if q.used or q.held} == right
    cluster.assert_clean_logs()
