"""Where Redis wins: a first request, and many small quotas, which need the coordinator."""

import asyncio
import collections
import random
import shutil
import statistics
import time
from collections.abc import Callable, Iterator

from benchmarks.limiters import (
    TIMEOUT_SECONDS,
    WINDOW,
    on_redis,
    on_redis_async,
    rate,
    saving_coordinator,
)
from benchmarks.report import print_table
from benchmarks.rig import Rig, call_all, cpu_seconds
from tallywire import Quota, Site

LIMIT = 10
REQUESTS_A_TENANT = 15
PROCESSES, SITES_A_PROCESS = 2, 2
AT_ONCE = 200  # In each process.
# Of the tenants, when each process makes one request at a time, which takes longer.
SLOW_SHARE = 0.1
NEW_SITES = 20


def small_quota(site: Site, name: str) -> Quota:
    return site.quota(name, LIMIT, WINDOW, timeout=TIMEOUT_SECONDS)


class Caller:
    """One process of an application, which gives each request to one of its sites."""

    def __init__(self, server: str | int) -> None:
        """`server` is a coordinator's address, or the port of Redis."""
        self._server, self._rate = server, rate(LIMIT)
        self._sites = []
        if isinstance(server, str):
            self._sites = [Site(server) for _ in range(SITES_A_PROCESS)]
            for site in self._sites:
                small_quota(site, "connect").take()

    def cpu_seconds(self) -> float:
        return time.process_time()

    def play(self, name: str, tenants: list[str], at_once: int) -> list[str]:
        """Gives the tenant of each request that was admitted."""
        quotas = [small_quota(site, name) for site in self._sites]
        if at_once > 1:
            return asyncio.run(self._play_at_once(name, quotas, iter(tenants), at_once))
        if quotas:
            return [t for t in tenants if random.choice(quotas).labels(tenant=t).take()]
        limiter = on_redis(self._server)
        return [tenant for tenant in tenants if limiter.hit(self._rate, name, tenant)]

    async def _play_at_once(
        self, name: str, quotas: list[Quota], tenants: Iterator[str], at_once: int
    ) -> list[str]:
        limiter = None if quotas else on_redis_async(self._server, at_once)

        async def serve() -> list[str]:
            if limiter:
                return [tenant for tenant in tenants if await limiter.hit(self._rate, name, tenant)]
            return [t for t in tenants if await random.choice(quotas).labels(tenant=t).take_async()]

        shares = await asyncio.gather(*(serve() for _ in range(at_once)))
        return [tenant for share in shares for tenant in share]


def delays(decide: Callable[[int], object], times: int) -> list[float]:
    taken = []
    for number in range(times):
        began = time.perf_counter()
        assert decide(number)
        taken.append(time.perf_counter() - began)
    return taken


def first_requests(server: str | int, tenants: int) -> list[str]:
    """Of a tenant, at the median and the 99th percentile, and of a process that has to connect."""
    if isinstance(server, int):
        limiter, item = on_redis(server), rate(LIMIT)
        limiter.hit(item, "connect")
        known = delays(lambda tenant: limiter.hit(item, "first", str(tenant)), tenants)
        new = delays(lambda tenant: on_redis(server).hit(item, "new", str(tenant)), NEW_SITES)
    else:
        with Site(server) as site:
            quota = small_quota(site, "first")
            quota.take()
            known = delays(lambda tenant: quota.labels(tenant=tenant).take(), tenants)
        new = []
        for number in range(NEW_SITES):
            with Site(server) as site:
                quota = small_quota(site, f"new-{number}")
                new += delays(lambda _, quota=quota: quota.take(), 1)
    figures = statistics.median(known), sorted(known)[tenants * 99 // 100], statistics.median(new)
    return [f"{seconds * 1000:.2f}" for seconds in figures]


def throughput(server: str | int, pid: int, tenants: int, at_once: int) -> list[str]:
    requests = [f"tenant-{number}" for number in range(tenants)] * REQUESTS_A_TENANT
    random.Random(1).shuffle(requests)
    with Rig() as rig:
        callers = [rig.worker(Caller, server) for _ in range(PROCESSES)]
        callers_cpu = -sum(call_all(callers, "cpu_seconds"))
        began, server_cpu = time.monotonic(), -cpu_seconds(pid)
        for first, caller in enumerate(callers):
            caller.begin("play", f"api-{at_once}", requests[first::PROCESSES], at_once)
        admitted = collections.Counter(tenant for caller in callers for tenant in caller.result())
        seconds, server_cpu = time.monotonic() - began, server_cpu + cpu_seconds(pid)
        callers_cpu += sum(call_all(callers, "cpu_seconds"))
    assert collections.Counter(admitted.values()) == {LIMIT: tenants}, "not exactly the limit"
    costs = (f"{cpu / len(requests) * 1e6:.0f}" for cpu in (server_cpu, callers_cpu))
    return [f"{len(requests) / seconds:,.0f}", *costs]


def main(tenants: int = 10_000) -> None:
    if not shutil.which("redis-server"):
        print("skipped: redis-server is not installed")
        return
    with Rig() as rig:
        saving, plain, (redis, port) = saving_coordinator(rig), rig.coordinator("auto"), rig.redis()
        servers = {
            "Tallywire, state folder": (saving.address, saving.popen.pid),
            "Tallywire, in memory": (plain.address, plain.popen.pid),
            "limits on Redis": (port, redis.popen.pid),
        }
        few = round(tenants * SLOW_SHARE)
        print("A first request, in ms")
        print_table(
            ("", "of a tenant", "p99", "of a process"),
            *((name, *first_requests(server, few)) for name, (server, _) in servers.items()),
        )
        for count, at_once in ((tenants, AT_ONCE), (few, 1)):
            print(
                f"{count:,} tenants with a limit of {LIMIT}, {REQUESTS_A_TENANT} requests each, "
                f"from {PROCESSES} processes that each make {at_once} at a time"
            )
            print_table(
                ("", "decisions a second", "server CPU µs", "callers' CPU µs"),
                *((name, *throughput(*server, count, at_once)) for name, server in servers.items()),
            )
