"""What checkpoints and heartbeats cost: today's code beside the release that had neither."""

import json
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.report import print_table, verdict
from benchmarks.rig import Rig, cpu_seconds
from tests.released.versions import RELEASES, Version, check_out
from tests.support.faults import wait_for_reading
from tests.support.processes import ROOT

# Whole periods: the release pings every 9 s, and today's heartbeats and checkpoints take 8 and 5.
IDLE_SECONDS, BUSY_SECONDS = 72.0, 45.0
# Longer than the last checkpoint and the settling that follow the first events.
WARM_UP_SECONDS = 16.0
TARGET_IDLE_RATIO = 1.5

_SITES = Path(__file__).with_name("steady_sites.py")


class Load(NamedTuple):
    sites: int
    counters: int
    events_a_second: int  # For each counter at each site.

    def __str__(self) -> str:
        return f"{self.sites} × {self.counters:,}, {'busy' if self.events_a_second else 'idle'}"


class Cost(NamedTuple):
    """Each is for one second."""

    payload_bytes: float
    wire_bytes: float
    coordinator_cpu_seconds: float
    sites_cpu_seconds: float


class Cluster:
    """A coordinator and a process of sites, both of one version."""

    def __init__(self, rig: Rig, version: Version, load: Load) -> None:
        self._load = load
        self._ports: list[int] = []
        self._coordinator = version.coordinator(rig.processes, "--protocol", "auto")
        self._sites = version.start(
            rig.processes, _SITES, self._coordinator.address, *load, stdout=subprocess.PIPE
        )

    def wait_until_open(self) -> None:
        self._sites.wait_for_log("counting")
        last = f"shop.orders.{self._load.counters - 1}"
        wait_for_reading(self._coordinator, last, sites=self._load.sites)

    def used_so_far(self) -> tuple[float, ...]:
        self._sites.popen.stdin.write(b"\n")
        self._sites.popen.stdin.flush()
        payload, wire, ports = json.loads(self._sites.popen.stdout.readline())
        self._ports = self._ports or ports
        if ports != self._ports or len(ports) != self._load.sites:
            raise RuntimeError("a site reconnected, so some bytes are missing from the count")
        pids = (self._coordinator.popen.pid, self._sites.popen.pid)
        return payload, wire, *map(cpu_seconds, pids)


def measure(versions: list[Version], load: Load, time_scale: float) -> list[Cost]:
    """Side by side, so that all meet the same machine."""
    seconds = time_scale * (BUSY_SECONDS if load.events_a_second else IDLE_SECONDS)
    with Rig() as rig:
        clusters = [Cluster(rig, version, load) for version in versions]
        for cluster in clusters:
            cluster.wait_until_open()
        time.sleep(time_scale * WARM_UP_SECONDS)
        before = [cluster.used_so_far() for cluster in clusters]
        time.sleep(seconds)
        after = [cluster.used_so_far() for cluster in clusters]
    return [
        Cost(*((new - old) / seconds for old, new in zip(*pair, strict=True)))
        for pair in zip(before, after, strict=True)
    ]


def compare(load: Load, released: Cost, today: Cost) -> None:
    titles = {
        "payload, bytes a second for each site": 1 / load.sites,
        "with TCP and IP headers": 1 / load.sites,
        "coordinator, % of a core": 100,
        "all sites, % of a core": 100,
    }
    rows = [
        (title, f"{old * scale:,.2f}", f"{new * scale:,.2f}")
        for (title, scale), old, new in zip(titles.items(), released, today, strict=True)
    ]
    print_table((f"sites × counters: {load}", "released", "today"), *rows)


def judge_idle(released: Cost, today: Cost) -> None:
    for title, old, new in zip(("payload", "with headers"), released, today, strict=False):
        ratio = new / max(old, 1e-9)
        print(f"  an idle site, {title}: {ratio:.2f}×; target {TARGET_IDLE_RATIO}×", end=" ")
        print(f"({verdict(ratio <= TARGET_IDLE_RATIO)})")


def main(sites: int = 64, time_scale: float = 1.0) -> None:
    with Rig() as rig:
        versions = [check_out(RELEASES[0], rig.folder), Version(ROOT)]
        for version in versions:
            version.check_imports()
        for load in (Load(sites, 1, 0), Load(sites, 1, 1_000), Load(sites, 100, 10)):
            released, today = measure(versions, load, time_scale)
            compare(load, released, today)
            if not load.events_a_second:
                judge_idle(released, today)
