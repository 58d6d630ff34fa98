"""What the last release could do too, beside it. The two take turns, to meet the same machine."""

import time
from collections.abc import Callable
from statistics import median

from benchmarks import released
from benchmarks.fleet import EVERY_EVENT_EPSILON, Fleet, wait_until_open
from benchmarks.probe import Probe
from benchmarks.report import print_table, verdict
from benchmarks.rig import Rig, call_all, cpu_seconds, memory_bytes
from benchmarks.scaling import Cluster
from benchmarks.sites import PROCESSES, collection_seconds
from tallywire import Client
from tests.support.processes import fetch

TOLERANCE = 1.1

Turn = Callable[[], dict[str, float]]


def lone_events(rig: Rig, size: int) -> Turn:
    probe = Probe(rig, rig.coordinator("lean", EVERY_EVENT_EPSILON).address)
    pid, events = probe.site.process.pid, size // 20

    def turn() -> dict[str, float]:
        before = cpu_seconds(pid)
        delays = [probe.delay_seconds() for _ in range(events)]
        return {
            "from an event to a watcher, µs": 1e6 * median(delays),
            "a site's CPU for that event, µs": 1e6 * (cpu_seconds(pid) - before) / events,
        }

    return turn


def samples(rig: Rig, size: int) -> Turn:
    cluster = Cluster(rig, sites=10, counters=1)
    return lambda: {"the coordinator's CPU for a sample, µs": 1e6 * cluster.seconds_a_sample(size)}


def scrapes(rig: Rig, size: int) -> Turn:
    cluster = Cluster(rig, sites=4, counters=10 * size)

    def turn() -> dict[str, float]:
        began = time.monotonic()
        fetch(f"{cluster.coordinator.http}/metrics")
        return {
            f"a scrape of {10 * size:,} counters, ms": 1e3 * (time.monotonic() - began),
            "the coordinator's peak memory with those, MB": memory_bytes(cluster.pid) / 1e6,
        }

    return turn


def collections(rig: Rig, size: int) -> Turn:
    coordinator = rig.coordinator("robust")
    client, pid = rig.enter_context(Client(coordinator.address)), coordinator.popen.pid
    fleets = [rig.worker(Fleet, coordinator.address) for _ in range(PROCESSES)]
    call_all(fleets, "grow", size // PROCESSES, 1)
    wait_until_open(client, 1, size)

    def turn() -> dict[str, float]:
        before = cpu_seconds(pid)
        seconds = collection_seconds(coordinator, client, size)
        return {
            f"a collection from {size:,} sites, ms": 1e3 * seconds,
            "the coordinator's CPU for it, ms": 1e3 * (cpu_seconds(pid) - before),
            "its peak memory with those sites, MB": memory_bytes(pid) / 1e6,
        }

    return turn


def compare(prepare: Callable[[Rig, int], Turn], size: int, turns: int) -> list[tuple[str, ...]]:
    with released.ReleasedRig() as old_rig, Rig() as new_rig:
        old, new = prepare(old_rig, size), prepare(new_rig, size)
        pairs = [(old(), new()) for _ in range(turns)]
    rows = []
    for title in pairs[0][0]:
        values = [(before[title], now[title]) for before, now in pairs]
        ratio = median(now / max(before, 1e-9) for before, now in values)
        medians = (f"{median(column):,.0f}" for column in zip(*values, strict=True))
        rows.append((title, *medians, f"{ratio:.2f}× ({verdict(ratio <= TOLERANCE)})"))
    return rows


def main(size: int = 1_000, turns: int = 25) -> None:
    if not released.is_in_history():
        print("skipped: it needs git with the repository's history")
        return
    print(f"The medians of {turns} turns; target: at most {TOLERANCE}× the release")
    cases = (lone_events, samples, scrapes, collections)
    rows = [row for prepare in cases for row in compare(prepare, size, turns)]
    print_table(("", "the release", "today", "ratio"), *rows)
