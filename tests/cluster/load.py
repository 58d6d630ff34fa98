"""Coordinators on one database, and sites that keep them busy and know the true totals."""

import collections
import contextlib
import json
import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from tallywire import Client, Site, TallywireError
from tests.support.faults import request
from tests.support.processes import eventually, free_address, tallywire
from tests.support.quotas import PATIENT, passed
from tests.support.series import until

TENANTS = 16
WINDOW_SECONDS = 5
# A new quota follows after so many takes, so that one is being granted at every moment.
LIMIT, TAKES = 40, 60


class Cluster:
    def __init__(self, processes, url, shards, *flags):
        self.processes, self.shards = processes, shards
        self._flags = ["--database", url, "--shards", shards, *flags]
        self.places = [free_address() for _ in range(4)]
        self.address = ",".join(self.places)
        self.running, self.started = {}, []

    def start(self, number):
        coordinator = self.processes.coordinator(*self._flags, listen=self.places[number])
        self.running[number] = coordinator
        self.started.append(coordinator)
        return coordinator

    def end(self, number, how):
        coordinator = self.running.pop(number)
        coordinator.signal(how)
        return coordinator

    def owned(self):
        return {n: int(each.metric("tallywire_shards_owned")) for n, each in self.running.items()}

    def busiest(self):
        owned = self.owned()
        return max(owned, key=owned.get)

    def wait_until_even(self):
        def is_even():
            shares = self.owned().values()
            return sum(shares) == self.shards and max(shares) - min(shares) <= 1

        eventually(is_even, what=self.owned, pause_seconds=0.1)

    def seconds_until_whole(self):
        """Until every shard answers, which a list needs."""
        began = time.monotonic()
        with Client(",".join(self.places[number] for number in self.running)) as client:
            until(lambda: client.top("views", 1), bool)
        return time.monotonic() - began

    def terminate(self, number):
        owned, logged = self.owned()[number], len(self.running[number].log)
        began, coordinator = time.monotonic(), self.end(number, signal.SIGTERM)
        eventually(lambda: re.search("handed over|stopped", coordinator.log[logged:]))
        self.seconds_until_whole()
        if owned:
            print(f"SIGTERM: {time.monotonic() - began:.2f} s")
        assert coordinator.popen.wait(60) == 0, coordinator.log

    def seconds_by_tenant(self):
        """Until each tenant's series answers, sorted. They are spread over the shards."""
        began, address = time.monotonic(), next(iter(self.running.values())).address

        def wait_for(tenant):
            with Client(address) as client:
                until(lambda: client.get("views", labels={"tenant": tenant}), bool)
            return round(time.monotonic() - began, 2)

        with ThreadPoolExecutor(TENANTS) as threads:
            return sorted(threads.map(wait_for, range(TENANTS)))

    def health(self):
        return [request(each.http, "/healthz") for each in self.running.values()]

    def assert_clean_logs(self, *secrets):
        for coordinator in self.started:
            for text in ("Traceback", *secrets):
                assert text not in coordinator.log, coordinator.log


class Load:
    """Embedded sites on a thread, and a reader on another that checks what is called exact."""

    def __init__(self, cluster):
        self._address = cluster.address
        self.sites = [Site(",".join(cluster.places[n:] + cluster.places[:n])) for n in range(3)]
        self.counted, self.allowed = collections.Counter(), collections.Counter()
        self.events = 0
        self.faults, self.is_known = [], False
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._threads = [threading.Thread(target=work) for work in (self._count, self._read)]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *exception):
        self._halt()
        for site in self.sites:
            site.close()

    def take_site(self):
        """One that is no longer used."""
        with self._lock:
            return self.sites.pop()

    def wait_for_grants(self):
        """Until quotas that were new have been granted, so that each fault meets a live cluster."""
        enough = self.allowed.total() + 2 * LIMIT
        eventually(lambda: self.allowed.total() >= enough)

    def check(self):
        """Stops, and compares every total with the truth."""
        self._halt()
        assert not self.faults, self.faults
        assert max(self.allowed.values()) <= LIMIT, self.allowed
        # A grant that a new owner had forgotten would leave room for one too many.
        quota = self.sites[0].quota("api", LIMIT, timeout=PATIENT)
        with ThreadPoolExecutor(32) as threads:
            turns = self.allowed.items()
            extra = threads.map(lambda t: quota.labels(turn=t[0]).take(LIMIT - t[1] + 1), turns)
            assert not passed(extra)
        with Client(self._address) as client:
            for site in self.sites:
                assert site.flush(60)
            for name in ("events", "views"):
                until(lambda n=name: client.get(n, True), self._is_the_total)
            views = client.top("views", TENANTS, exact=True)
            assert {int(each.labels["tenant"]): each.estimate for each in views} == self.counted
            for site in self.sites:
                site.close()
            history = until(
                lambda: client.history("hits", 100, exact=True),
                lambda windows: all(each.exact for each in windows),
            )
            assert sum(each.estimate for each in history) == self.events, history
            quotas = {int(each.labels["turn"]): each for each in client.quotas("api")}
            for turn, allowed in self.allowed.items():
                assert quotas[turn].used == allowed, (allowed, quotas[turn])

    def _is_the_total(self, reading):
        return reading.exact and reading.estimate == self.events

    def _halt(self):
        self._stop.set()
        for thread in self._threads:
            thread.join()

    def _count(self):
        while not self._stop.wait(0.004):
            with self._lock:
                site = self.sites[self.events % len(self.sites)]
                tenant, turn = self.events % TENANTS, self.events // TAKES
                site.counter("events").inc()
                site.counter("views").labels(tenant=tenant).inc()
                site.counter("hits", window=f"{WINDOW_SECONDS}s").labels(tenant=tenant).inc()
                self.counted[tenant] += 1
                self.events += 1
                if site.quota("api", LIMIT, timeout=0.02).labels(turn=turn).take():
                    self.allowed[turn] += 1

    def _read(self):
        with Client(self._address) as client:
            while not self._stop.wait(0.1):
                for name in ("events", "views"):
                    with contextlib.suppress(TallywireError):
                        # A site that has yet to connect for the first time is known to nobody.
                        least = self.events if self.is_known else 0
                        reading = client.get(name, True)
                        if reading.exact and not least <= reading.estimate <= self.events + 1:
                            self.faults.append((least, reading, self.events))

    def wait_until_known(self):
        eventually(lambda: self.events > 3 * TENANTS)
        assert all(site.flush(60) for site in self.sites)
        self.is_known = True


def status(address):
    result = tallywire("status", "--json", "--coordinator", address)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)
