"""What a series costs at each end, up to 100,000 of them, and whether its memory comes back."""

import contextlib
import math
import os
import time
from statistics import median
from typing import NamedTuple
from unittest import mock

from benchmarks import released
from benchmarks.opener import NAME, PATIENCE_SECONDS, Opener
from benchmarks.report import judge, print_table
from benchmarks.rig import Rig, cpu_seconds, resident_bytes
from tallywire import Client, TallywireError
from tests.support.processes import ENVIRONMENT, eventually

SITES = 4
TOP_READS = 9
TARGET_SITE_BYTES = 1_500
TARGET_TOP_SECONDS = 0.1
TOLERANCE = 1.25  # What counts as the same cost.
TARGET_SHARE_KEPT = 0.2
SHARE_AT_REST = 0.15  # Below which there is no need to wait for more.
BRIEF_WINDOW = "5s"
PAUSE_SECONDS = 0.004  # Between the first events of new tenants, as at the start of `tenants`.


class Use(NamedTuple):
    seconds: float
    size: int


def use_of(pid: int) -> Use:
    return Use(cpu_seconds(pid), resident_bytes(pid))


def opening_seconds(
    rig: Rig, series: int, pause_seconds: float, window: str | None, by_name: bool
) -> list[float]:
    """The coordinator's CPU time for a series, at each site that opens the same ones in turn."""
    coordinator = rig.coordinator("auto")
    client = rig.enter_context(Client(coordinator.address))
    sites = [rig.worker(Opener, coordinator.address, series, window, by_name) for _ in range(SITES)]
    coordinator.wait_for_total(SITES, "ready")
    last = f"tenant-{series - 1}"

    def last_total() -> int:
        with contextlib.suppress(TallywireError):
            if by_name:
                return client.get(f"{NAME}:{last}").estimate
            return client.get(NAME, labels={"tenant": last}).estimate
        return 0

    costs = []
    for number, site in enumerate(sites, 1):
        before = cpu_seconds(coordinator.popen.pid)
        site.call("open", range(series), pause_seconds)
        eventually(lambda n=number: last_total() == n, PATIENCE_SECONDS, pause_seconds=0.2)
        costs.append((cpu_seconds(coordinator.popen.pid) - before) / series)
    return costs


def compare_opening(series: int, pause_seconds: float = 0) -> None:
    ways = {"labels": (Rig, None, False), "labels and a window": (Rig, "1mo", False)}
    if released.is_in_history():
        ways["the release, by names"] = (released.ReleasedRig, None, True)
    costs = {}
    for name, (kind, *options) in ways.items():
        with kind() as rig:
            costs[name] = opening_seconds(rig, series, pause_seconds, *options)
    pace = f"{1e3 * pause_seconds:g} ms apart" if pause_seconds else "all at once"
    print(f"{SITES} sites open the same {series:,} series, {pace}: the coordinator's CPU µs each")
    print_table(
        ("", "first site", "each later one", "mean"),
        *(
            (name, *(f"{1e6 * s:.1f}" for s in (each[0], median(each[1:]), sum(each) / SITES)))
            for name, each in costs.items()
        ),
    )
    if theirs := costs.pop("the release, by names", None):
        for name, ours in costs.items():
            judge(f"{name}, of the release's", sum(ours), sum(theirs), 1 / 3)


def grow(series: int) -> None:
    rows = [("series", "site µs", "site bytes", "coordinator µs", "its bytes", "top 10, ms", "CPU")]
    costs, opened = [], 0
    with Rig() as rig:
        coordinator = rig.coordinator("auto", 0.01, "--max-counters", series + 1)
        client = rig.enter_context(Client(coordinator.address))
        site = rig.worker(Opener, coordinator.address, series, "1mo", False)
        coordinator.wait_for_total(1, "ready")
        pids = (site.call("pid"), coordinator.popen.pid)
        empty, seconds = [resident_bytes(pid) for pid in pids], [0.0, 0.0]
        for size in (series // 4, series // 2, series):
            before = [cpu_seconds(pid) for pid in pids]
            site.call("open", range(opened, size))
            site.call("flush")
            opened, cost = size, []
            for end, use in enumerate(map(use_of, pids)):
                seconds[end] += use.seconds - before[end]
                cost += [1e6 * seconds[end] / size, (use.size - empty[end]) / size]
            top = median(top_seconds(client) for _ in range(TOP_READS))
            top_cpu = (cpu_seconds(pids[1]) - use.seconds) / TOP_READS
            costs.append(cost)
            rows.append(
                (f"{size:,}", *(f"{each:,.0f}" for each in (*cost, 1e3 * top, 1e3 * top_cpu)))
            )
    print("One site opens series with a label and a window: CPU time and memory for each")
    print_table(*rows)
    judge("a site's memory, of 1.5 kB", costs[-1][1], TARGET_SITE_BYTES, 1)
    growth = max(last / max(first, 1) for first, last in zip(costs[0], costs[-1], strict=True))
    judge("the cost that grows most, of that at the first size", growth, 1, TOLERANCE)
    judge("the top 10, of 100 ms", top, TARGET_TOP_SECONDS, 1)


def top_seconds(client: Client) -> float:
    began = time.monotonic()
    if len(client.top(NAME, 10)) != 10:
        raise RuntimeError("some of the top 10 are missing")
    return time.monotonic() - began


def use_once(series: int, patience_seconds: float, allocator: str) -> None:
    chosen = {"PYTHONMALLOC": allocator}
    with mock.patch.dict(os.environ, chosen), mock.patch.dict(ENVIRONMENT, chosen), Rig() as rig:
        flags = ("--max-counters", series + 1, "--state-dir", rig.folder / "coordinator")
        coordinator = rig.coordinator("auto", 0.01, *flags)
        client = rig.enter_context(Client(coordinator.address))
        folder = str(rig.folder / "site")
        site = rig.worker(Opener, coordinator.address, series, BRIEF_WINDOW, False, folder)
        coordinator.wait_for_total(1, "ready")
        pids = (site.call("pid"), coordinator.popen.pid)
        first = highest = last = [resident_bytes(pid) for pid in pids]
        site.begin("open", range(series))
        deadline, shares = math.inf, [1.0]
        while deadline == math.inf or (max(shares) > SHARE_AT_REST and time.monotonic() < deadline):
            if site.finished:
                deadline = min(deadline, time.monotonic() + patience_seconds)
            time.sleep(0.2)
            last = [resident_bytes(pid) for pid in pids]
            highest = list(map(max, highest, last))
            ends = list(zip(first, highest, last, strict=True))
            shares = [(now - old + 1) / (most - old + 1) for old, most, now in ends]
        site.result()
        site.call("flush")
        if (
            total := sum(each.estimate for each in client.history(NAME, 100, exact=True))
        ) != series:
            raise RuntimeError(f"the windows hold {total} of {series} events")
    print(f"{series:,} series are used once, in windows of {BRIEF_WINDOW}, with state folders")
    names = ("site", "coordinator")
    print_table(
        (f"MB, with {allocator}", "before", "highest", "after"),
        *((name, *(f"{s / 1e6:.0f}" for s in end)) for name, end in zip(names, ends, strict=True)),
    )
    for name, share in zip(names, shares, strict=True):
        judge(f"what the {name} keeps, of its growth", share, 1, TARGET_SHARE_KEPT)


def main(series: int = 100_000, patience_seconds: float = 45) -> None:
    compare_opening(series // 5)
    compare_opening(series // 100, PAUSE_SECONDS)
    grow(series)
    for allocator in ("pymalloc", "malloc"):
        use_once(series, patience_seconds, allocator)
