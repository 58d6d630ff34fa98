"""Whether a sample costs more with more sites or counters, and what many counters cost."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from statistics import median

from benchmarks.fleet import EVERY_EVENT_EPSILON, Fleet, wait_until_open
from benchmarks.handling import Handling
from benchmarks.probe import Probe
from benchmarks.report import print_table, verdict
from benchmarks.rig import Rig, cpu_seconds, memory_bytes
from tallywire import Client
from tests.support.processes import eventually, fetch

FEW = 10
SAMPLES_A_SECOND = 2000
TURNS = 9
# What counts as "the same" cost, and as a stream that is not stalled.
TOLERANCE = 1.25
STALL_SECONDS = 0.1
TARGET_SCRAPE_SECONDS = 1.0


class Cluster:
    """A coordinator to which every event is one sample, and its sites."""

    def __init__(self, rig: Rig, sites: int, counters: int) -> None:
        self.coordinator = rig.coordinator("lean", EVERY_EVENT_EPSILON)
        self.pid = self.coordinator.popen.pid
        self._client = rig.enter_context(Client(self.coordinator.address))
        self._fleet = rig.worker(Fleet, self.coordinator.address)
        self.grow(sites, counters)

    def grow(self, sites: int, counters: int) -> None:
        self.sites, self.counters = sites, counters
        self._fleet.call("grow", sites, counters)
        wait_until_open(self._client, counters, sites)

    def seconds_a_sample(self, samples: int) -> float:
        """All of the process's CPU time: gRPC, keepalives and chores too."""
        handled, before = self._samples_handled(), cpu_seconds(self.pid)
        self._fleet.call("trickle", samples, SAMPLES_A_SECOND)
        seconds = cpu_seconds(self.pid) - before
        return seconds / eventually(lambda: self._samples_handled() - handled)

    def _samples_handled(self) -> float:
        page = fetch(f"{self.coordinator.http}/metrics")
        return float(re.findall(r'tallywire_messages_total\{.*"report_sample"\} (.*)', page)[0])


def compare_samples(small: Cluster, large: Cluster, samples: int) -> None:
    clusters = (small, large)
    hubs = [Handling(cluster.sites, cluster.counters) for cluster in clusters]
    rows = [("CPU µs a sample", *(f"{c.sites:,} × {c.counters:,}" for c in clusters), "ratio")]
    for title, pair in (("whole process", clusters), ("decoding and booking alone", hubs)):
        turns = [[each.seconds_a_sample(samples) for each in pair] for _ in range(TURNS)]
        few, many = (median(column) * 1e6 for column in zip(*turns, strict=True))
        # Turn by turn, as the machine's speed wanders.
        ratio = median(second / max(first, 1e-9) for first, second in turns)
        rows.append(
            (title, f"{few:.1f}", f"{many:.1f}", f"{ratio:.2f}× ({verdict(ratio <= TOLERANCE)})")
        )
    print_table(*rows)


def grow_and_weigh(cluster: Cluster, sites: int, counters: int) -> None:
    empty = memory_bytes(cluster.pid)
    rows, costs = [("sites × counters", "peak MB", "added bytes for each pair")], []
    for size in ((sites // 4, counters // 4), (sites // 4, counters), (sites, counters)):
        cluster.grow(*size)
        peak = memory_bytes(cluster.pid)
        costs.append((peak - empty) / (size[0] * size[1]))
        rows.append((f"{size[0]} × {size[1]:,}", f"{peak / 1e6:.0f}", f"{costs[-1]:,.0f}"))
    print(f"Memory; target: a pair costs at most {TOLERANCE}× what it did at the size before")
    print_table(*rows)
    growth = max(later / max(first, 1) for first, later in pairwise(costs))
    print(f"  at most {growth:.2f}× ({verdict(growth <= TOLERANCE)})")


def measure_scrapes(rig: Rig, cluster: Cluster, scrapes: int) -> None:
    url = f"{cluster.coordinator.http}/metrics"

    def scrape(_: int) -> float:
        began = time.monotonic()
        page = fetch(url)
        seconds = time.monotonic() - began
        if page.count("\ntallywire_estimate{") < cluster.counters:
            raise RuntimeError("/metrics lacks some counters")
        return seconds

    probe = Probe(rig, cluster.coordinator.address)
    with ThreadPoolExecutor(1) as scraper:
        scraping = scraper.submit(lambda: list(map(scrape, range(scrapes))))
        during = [probe.delay_seconds()]
        while not scraping.done():
            during.append(probe.delay_seconds())
    times = scraping.result()
    between = [probe.delay_seconds() for _ in during]
    print(f"/metrics, {scrapes} times in a row, at {cluster.sites} sites × {cluster.counters:,}")
    rows = {"scrape": times, "event to watcher meanwhile": during, "and with no scrape": between}
    print_table(
        ("ms", "median", "worst"),
        *((name, f"{median(s) * 1000:.1f}", f"{max(s) * 1000:.1f}") for name, s in rows.items()),
    )
    quick, flowing = max(times) <= TARGET_SCRAPE_SECONDS, max(during) <= STALL_SECONDS
    print(f"  every scrape within {TARGET_SCRAPE_SECONDS:g} s ({verdict(quick)})")
    print(f"  no event held up for {STALL_SECONDS:g} s ({verdict(flowing)})")


def main(
    many_sites: int = 1000,
    sites: int = 16,
    counters: int = 10_000,
    samples: int = 2000,
    scrapes: int = 20,
) -> None:
    print(f"A sample, by sites × counters; target: at most {TOLERANCE}× at the larger size")
    with Rig() as rig:
        compare_samples(Cluster(rig, FEW, 1), Cluster(rig, many_sites, 1), samples)
    with Rig() as rig:
        large = Cluster(rig, 1, 1)
        grow_and_weigh(large, sites, counters)
        print("A sample, by sites × counters; the same target")
        compare_samples(Cluster(rig, sites, FEW), large, samples)
        measure_scrapes(rig, large, scrapes)
