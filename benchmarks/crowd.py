"""One coordinator with as many sites as its limit allows: its memory, and its CPU time at rest."""

import time

from benchmarks.fleet import counter_name, wait_until_open
from benchmarks.report import print_table, verdict
from benchmarks.rig import Rig, cpu_seconds, resident_bytes
from benchmarks.sites import collection_seconds, connections
from benchmarks.swarm import Swarm
from coordinator.core.limits import Limits
from tallywire import Client
from tallywire.messages import HEARTBEAT_SECONDS

SITES_AT_ONCE = 500


def main(sites: int = Limits.max_sites, seconds: float = 2 * HEARTBEAT_SECONDS) -> None:
    with Rig() as rig:
        coordinator = rig.coordinator("auto")
        pid, client = coordinator.popen.pid, rig.enter_context(Client(coordinator.address))
        empty = resident_bytes(pid)
        swarm = rig.worker(Swarm, coordinator.address, counter_name(0))
        for size in [*range(SITES_AT_ONCE, sites, SITES_AT_ONCE), sites]:
            swarm.call("grow", size)
            wait_until_open(client, 1, size, exact=False)
        time.sleep(seconds)  # Until every site has been told how many there are.
        before = cpu_seconds(pid)
        time.sleep(seconds)
        share, size = (cpu_seconds(pid) - before) / seconds, resident_bytes(pid)
        reading = client.get(counter_name(0))
        is_held = reading.sites == sites <= connections(pid) and " site " not in coordinator.log
        is_held &= swarm.call("is_whole")
        collection = collection_seconds(coordinator, client, sites)
    print(f"{sites:,} sites, at rest for {seconds:g} s")
    print_table(
        ("", "coordinator"),
        ("memory, MB", f"{size / 1e6:.0f}"),
        ("added for each site, kB", f"{(size - empty) / sites / 1e3:.0f}"),
        ("CPU at rest, of one core", f"{share:.1%}"),
        ("an exact read, ms", f"{1e3 * collection:.0f}"),
    )
    print(f"  no site was ever stale or cut off ({verdict(is_held)})")
