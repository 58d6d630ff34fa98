"""A large quota that runs out: what passes, on how many messages, and how many decisions wait."""

import asyncio
import random
import shutil
import time
from collections.abc import Coroutine, Generator, Iterator
from typing import Any, NamedTuple

import redis

from adversary.quota.live import local_quota
from adversary.quota.runner import limit_for, run_strand
from adversary.quota.simulation import SimulatedQuota
from benchmarks.limiters import TIMEOUT_SECONDS, WINDOW, on_redis, rate, saving_coordinator
from benchmarks.report import print_table, verdict
from benchmarks.rig import Rig, call_all
from tallywire import Site

REQUESTS_A_SECOND = 50_000
TICK_SECONDS = 0.001
SYNC_SECONDS = 0.1
# The site of rank r gets a share that goes as 1 / r to this power.
SKEWS = {"even": 0.0, "skewed": 1.2}
LIMITS_SCALE = 100  # `limits` gets this many times fewer requests, and its figures are scaled up.
MOST_MESSAGES = 12_000
MOST_WAITED = 0.01


class Outcome(NamedTuple):
    admitted: int
    messages: int
    waited: float


def ticks(sites: int, requests: int, skew: float) -> list[list[int]]:
    """The sites at which each tick's requests come."""
    weights = [rank**-skew for rank in range(1, sites + 1)]
    chosen = random.Random(1).choices(range(sites), weights, k=requests)
    size = round(REQUESTS_A_SECOND * TICK_SECONDS)
    return [chosen[start : start + size] for start in range(0, requests, size)]


def pauses() -> Iterator[float]:
    """Before each tick. Time that is lost is not made up for, which would raise the rate."""
    due = time.monotonic()
    while True:
        due = max(due + TICK_SECONDS, time.monotonic() - TICK_SECONDS)
        yield max(due - time.monotonic(), 0)


class _Rest:
    """What is left of a coroutine that has begun to wait for a future."""

    def __init__(self, coroutine: Coroutine[Any, Any, Any], future: Any) -> None:
        self._coroutine, self._future = coroutine, future

    def __await__(self) -> Generator[Any, None, Any]:
        yield self._future
        return (yield from self._coroutine.__await__())


class Sites:
    """Requests keep coming while earlier ones wait."""

    def __init__(self, address: str, sites: int, requests: int, skew: float) -> None:
        opened = [Site(address) for _ in range(sites)]
        for site in opened:
            site.quota("connect", sites, timeout=TIMEOUT_SECONDS).take()
        limit = limit_for(requests)
        self._quotas = [s.quota("api", limit, WINDOW, timeout=TIMEOUT_SECONDS) for s in opened]
        self._ticks = ticks(sites, requests, skew)

    def ready(self) -> None:
        """Returns once it has been made."""

    def play(self) -> tuple[int, int, float]:
        """How many were admitted, how many waited, and the seconds that it took."""
        return asyncio.run(self._play())

    async def _play(self) -> tuple[int, int, float]:
        admitted, waiting, began = 0, [], time.monotonic()
        for sites, pause in zip(self._ticks, pauses(), strict=False):
            await asyncio.sleep(pause)
            for site in sites:
                # A task for each request would cost many times as much as the decision.
                taking = self._quotas[site].take_async()
                try:
                    waiting.append(asyncio.ensure_future(_Rest(taking, taking.send(None))))
                except StopIteration as decided:
                    admitted += decided.value.allowed
        admitted += sum(map(bool, await asyncio.gather(*waiting)))
        return admitted, len(waiting), time.monotonic() - began


class SyncingSites:
    """Each decides from the total that it last heard, plus what it has admitted since."""

    def __init__(self, port: int, sites: int, requests: int, skew: float) -> None:
        self._clients = [redis.Redis("127.0.0.1", port) for _ in range(sites)]
        self._limit = limit_for(requests)
        self._ticks = ticks(sites, requests, skew)

    def ready(self) -> None:
        for client in self._clients:
            client.ping()

    def play(self) -> Outcome:
        count, period = len(self._clients), round(SYNC_SECONDS / TICK_SECONDS)
        heard, unsent, admitted, messages = [0] * count, [0] * count, 0, 0
        turns: dict[int, list[int]] = {}
        for site in range(count):
            turns.setdefault(site * period // count, []).append(site)
        for tick, (sites, pause) in enumerate(zip(self._ticks, pauses(), strict=False)):
            time.sleep(pause)
            for site in sites:
                if heard[site] + unsent[site] < self._limit:
                    unsent[site] += 1
                    admitted += 1
            for site in turns.get(tick % period, ()):
                if heard[site] < self._limit:  # Once it knows that nothing is left, it is silent.
                    heard[site], unsent[site] = self._clients[site].incrby("api", unsent[site]), 0
                    messages += 2
        return Outcome(admitted, messages, 0)


def paced(shape: str, sites: int, requests: int) -> dict[str, Outcome]:
    with Rig() as rig:
        coordinator, (_, port) = saving_coordinator(rig), rig.redis()

        def messages() -> tuple[int, int]:
            kinds = ("claim", "grant", "recall")
            about_quotas = sum(
                coordinator.metric("tallywire_messages_total", type=k) for k in kinds
            )
            return round(about_quotas), round(coordinator.metric("tallywire_messages_total"))

        plan = (sites, requests, SKEWS[shape])
        both = [
            rig.worker(Sites, coordinator.address, *plan),
            rig.worker(SyncingSites, port, *plan),
        ]
        call_all(both, "ready")
        before = messages()
        (admitted, waited, seconds), theirs = call_all(both, "play")
        ours, in_all = (after - early for after, early in zip(messages(), before, strict=True))
    print(
        f"  {shape}: {requests / seconds:,.0f} requests a second; "
        f"{in_all - ours:,} other messages kept the sites' streams alive",
        flush=True,
    )
    return {
        f"Tallywire, {shape}": Outcome(admitted, ours, waited / requests),
        f"sync every {SYNC_SECONDS:g} s, {shape}": theirs,
    }


def hostile(sites: int, requests: int) -> dict[str, Outcome]:
    limit = limit_for(requests)
    with local_quota("api", limit, sites, processes=2) as target:
        results = {"Tallywire, hostile": run_strand(target, requests)}
    simulated = SimulatedQuota("api", limit, sites)
    results["Tallywire, hostile, simulated"] = run_strand(simulated, requests)
    return {name: Outcome(r.admitted, r.messages, r.waited) for name, r in results.items()}


def every_request(requests: int) -> Outcome:
    """It costs the same wherever the requests come."""
    with Rig() as rig:
        _, port = rig.redis()
        limiter, item = on_redis(port), rate(limit_for(requests // LIMITS_SCALE))
        limiter.hit(item, "loads the script")
        with redis.Redis("127.0.0.1", port) as client:
            client.config_resetstat()
            admitted = sum(limiter.hit(item, "api") for _ in range(requests // LIMITS_SCALE))
            calls = client.info("commandstats")["cmdstat_evalsha"]["calls"]
    return Outcome(admitted * LIMITS_SCALE, 2 * calls * LIMITS_SCALE, 1)


def main(sites: int = 64, requests: int = 1_500_000) -> None:
    if not shutil.which("redis-server"):
        print("skipped: redis-server is not installed")
        return
    limit, outcomes = limit_for(requests), {}
    print(f"{requests:,} requests at {sites} sites, and a limit of {limit:,}")
    for shape in SKEWS:
        outcomes |= paced(shape, sites, requests)
    outcomes |= hostile(sites, requests)
    outcomes["limits on Redis, scaled"] = every_request(requests)
    print_table(
        ("", "admitted", "over", "messages", "waited"),
        *(
            (name, f"{passed:,}", f"{passed - limit:,}", f"{messages:,}", f"{waited:.2%}")
            for name, (passed, messages, waited) in sorted(outcomes.items())
        ),
    )
    for name, (admitted, messages, waited) in outcomes.items():
        if name.startswith("Tallywire"):
            print(
                f"  {name}: exactly the limit ({verdict(admitted == limit)}), "
                f"at most {MOST_MESSAGES:,} messages ({verdict(messages <= MOST_MESSAGES)}), "
                f"at most {MOST_WAITED:.0%} waited ({verdict(waited <= MOST_WAITED)})"
            )
