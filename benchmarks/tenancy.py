"""Many small counters: seeded requests of many tenants, played to one server by real senders."""

import collections
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import redis

from benchmarks.rig import Rig, call_all, cpu_seconds
from benchmarks.shapes import TICK_SECONDS
from benchmarks.tcp import crossed
from tallywire import Client, Site
from tests.support.processes import eventually

NAME = "requests"
START_SECONDS = 0.2
MAX_WINDOWS = 100


@dataclass(frozen=True)
class Workload:
    sites: int = 8
    tenants: int = 2_000
    events_a_second: int = 4_000
    seconds: float = 15

    @property
    def events(self) -> int:
        return self.sites * round(self.events_a_second * self.seconds / self.sites)

    def ticks_at(self, site: int) -> list[list[str]]:
        """The tenants of each tick's events. The nth most popular has 1/n of the first's share."""
        rng, events = np.random.default_rng(site), self.events // self.sites
        shares = 1 / np.arange(1, self.tenants + 1)
        tenants = rng.choice(self.tenants, events, p=shares / shares.sum())
        ticks: list[list[str]] = [[] for _ in range(round(self.seconds / TICK_SECONDS))]
        for tick, tenant in zip(rng.integers(len(ticks), size=events), tenants, strict=True):
            ticks[tick].append(f"tenant-{tenant}")
        return ticks


@dataclass(frozen=True)
class Server:
    address: str
    pids: Sequence[int]
    total: Callable[[], int]


@dataclass(frozen=True)
class Cost:
    wire_bytes: int
    server_seconds: float
    sender_seconds: float
    late_seconds: float  # How far the slowest sender fell behind the workload's pace.


class Sender:
    """One site, in a process of its own. This one sends nothing, to time the playing alone."""

    def __init__(self, workload: Workload, site: int, address: str) -> None:
        self._ticks = workload.ticks_at(site)

    def is_ready(self) -> bool:
        return True

    def play(self, began: float) -> tuple[int, float, float]:
        """Gives its bytes, its CPU time and how late it ended, once the server has every event."""
        before = time.process_time()
        for tick, tenants in enumerate(self._ticks):
            if tenants:
                if (early := began + tick * TICK_SECONDS - time.monotonic()) > 0:
                    time.sleep(early)
                self.count(tenants)
        late = time.monotonic() - began - len(self._ticks) * TICK_SECONDS
        self.finish()
        seconds = time.process_time() - before
        return crossed().wire_bytes, seconds, max(late, 0)

    def count(self, tenants: list[str]) -> None:
        pass

    def finish(self) -> None:
        pass


class TallywireSender(Sender):
    def __init__(
        self, workload: Workload, site: int, address: str, window: str | None, options: Any
    ) -> None:
        super().__init__(workload, site, address)
        self._site = Site(address, max_counters=workload.tenants + 1, **options)
        self._requests = self._site.counter(NAME, window)
        self._site.counter("ready").inc()
        self._site.flush(60)
        self._ports = crossed().local_ports

    def count(self, tenants: list[str]) -> None:
        for tenant in tenants:
            self._requests.labels(tenant=tenant).inc()

    def finish(self) -> None:
        if not self._site.flush(60) or not self._ports <= crossed().local_ports:
            raise RuntimeError("a site lost its connection, so some bytes are missing")


class EveryEventSender(Sender):
    def __init__(self, workload: Workload, site: int, address: str) -> None:
        super().__init__(workload, site, address)
        self._redis = redis.Redis.from_url(f"redis://{address}", protocol=2)
        self._redis.ping()

    def count(self, tenants: list[str]) -> None:
        for tenant in tenants:
            self._redis.execute_command("INCR", f"{NAME}:{tenant}")


class PushSender(EveryEventSender):
    """Sends its sums each second, in one pipeline."""

    def __init__(self, workload: Workload, site: int, address: str) -> None:
        super().__init__(workload, site, address)
        self._sums: collections.Counter[str] = collections.Counter()
        self._push_at = 0.0

    def count(self, tenants: list[str]) -> None:
        for tenant in tenants:
            self._sums[tenant] += 1
        self._push_at = self._push_at or time.monotonic() + 1
        if time.monotonic() >= self._push_at:
            self._push_at += 1
            self.finish()

    def finish(self) -> None:
        pipeline = self._redis.pipeline(transaction=False)
        for tenant, events in self._sums.items():
            pipeline.incrby(f"{NAME}:{tenant}", events)
        pipeline.execute()
        self._sums.clear()


def tallywire_server(rig: Rig, address: str, pids: Sequence[int]) -> Server:
    """For any coordinator that is running, or several behind that address."""
    client = rig.enter_context(Client(address))

    def total() -> int:
        if (reading := client.get(NAME, exact=True)).window is None:
            return reading.estimate
        return sum(each.estimate for each in client.history(NAME, MAX_WINDOWS, exact=True))

    return Server(address, pids, total)


def redis_server(rig: Rig) -> Server:
    process, port = rig.redis()
    client = rig.enter_context(redis.Redis("127.0.0.1", port))
    return Server(
        f"127.0.0.1:{port}", [process.popen.pid], lambda: sum(map(int, client.mget(client.keys())))
    )


def play(rig: Rig, workload: Workload, server: Server, sender: type[Sender], *options: Any) -> Cost:
    """A TallywireSender's options are its window, and a dict of keywords for its Site."""
    sites = range(workload.sites)
    senders = [rig.worker(sender, workload, site, server.address, *options) for site in sites]
    call_all(senders, "is_ready")
    before = sum(map(cpu_seconds, server.pids))
    sizes, seconds, late = zip(
        *call_all(senders, "play", time.monotonic() + START_SECONDS), strict=True
    )
    spent = sum(map(cpu_seconds, server.pids)) - before
    if sender is not Sender:
        eventually(lambda: server.total() == workload.events, 10, server.total)
    return Cost(sum(sizes), spent, sum(seconds), max(late))
