"""One coordinator with as many sites as its limit allows: its memory, and its CPU time at rest."""

import time

from benchmarks.fleet import Fleet, counter_name, wait_until_open
from benchmarks.report import print_table, verdict
from benchmarks.rig import Rig, call_all, cpu_seconds, resident_bytes
from benchmarks.sites import collection_seconds, connections
from coordinator.core.limits import Limits
from tallywire import Client
from tallywire.messages import HEARTBEAT_SECONDS

PROCESSES = 4
# On two cores, sites that all start together would starve the coordinator that they wait for.
SITES_AT_ONCE = 100


def main(
    sites: int = Limits.max_sites,
    seconds: float = 2 * HEARTBEAT_SECONDS,
    processes: int = PROCESSES,
) -> None:
    with Rig() as rig:
        coordinator = rig.coordinator("auto")
        pid, client = coordinator.popen.pid, rig.enter_context(Client(coordinator.address))
        empty = resident_bytes(pid)
        fleets = [rig.worker(Fleet, coordinator.address) for _ in range(processes)]
        for size in [*range(SITES_AT_ONCE, sites, SITES_AT_ONCE), sites]:
            call_all(fleets, "grow", size // processes, 1)
            wait_until_open(client, 1, size, exact=False)
        time.sleep(seconds)  # Until every site has been told how many there are.
        before = cpu_seconds(pid)
        time.sleep(seconds)
        share, size = (cpu_seconds(pid) - before) / seconds, resident_bytes(pid)
        reading = client.get(counter_name(0))
        is_held = reading.sites == sites <= connections(pid) and " site " not in coordinator.log
        collection = collection_seconds(coordinator, client, sites)
    print(f"{sites:,} sites in {processes} processes, at rest for {seconds:g} s")
    print_table(
        ("", "coordinator"),
        ("memory, MB", f"{size / 1e6:.0f}"),
        ("added for each site, kB", f"{(size - empty) / sites / 1e3:.0f}"),
        ("CPU at rest, of one core", f"{share:.1%}"),
        ("an exact read, ms", f"{1e3 * collection:.0f}"),
    )
    print(f"  no site was ever stale or cut off ({verdict(is_held)})")
