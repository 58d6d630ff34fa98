"""One coordinator with a thousand sites: its memory, and the time to collect their counts."""

from statistics import median

import psutil

from benchmarks.bare import start_bare
from benchmarks.fleet import Fleet, counter_name, wait_until_open
from benchmarks.report import print_table, verdict
from benchmarks.rig import Rig, call_all, cpu_seconds, memory_bytes
from tallywire import Client
from tests.support.processes import Process

PROCESSES = 4
TARGET_MEGABYTES = 250
TARGET_TIMES_BARE = 2


def collection_seconds(coordinator: Process, client: Client, sites: int) -> float:
    """The coordinator's own time for the collection that one exact read causes."""
    before = coordinator.metric("tallywire_collection_seconds_sum")
    reading = client.get(counter_name(0), exact=True)
    if not reading.exact or reading.estimate != sites:
        raise RuntimeError(f"not every site answered: {reading}")
    return coordinator.metric("tallywire_collection_seconds_sum") - before


def connections(pid: int) -> int:
    every = psutil.Process(pid).net_connections("tcp")
    return sum(connection.status == psutil.CONN_ESTABLISHED for connection in every)


def main(sites: int = 1000, rounds: int = 25, processes: int = PROCESSES) -> None:
    with Rig() as rig:
        coordinator = rig.coordinator("robust")
        client = rig.enter_context(Client(coordinator.address))
        fleets = [rig.worker(Fleet, coordinator.address) for _ in range(processes)]
        call_all(fleets, "grow", sites // processes, 1)
        wait_until_open(client, 1, sites)
        bare, answerers = start_bare(rig, sites, processes)
        for answerer in answerers:
            answerer.begin("keep_answering")
        pids = (coordinator.popen.pid, bare.process.pid)
        if min(map(connections, pids)) < sites:
            raise RuntimeError("some streams share a connection")
        before = [cpu_seconds(pid) for pid in pids]
        # In turns, so that both meet the same load.
        pairs = [
            (collection_seconds(coordinator, client, sites), bare.call("ask_all"))
            for _ in range(rounds)
        ]
        cpu = [(cpu_seconds(pid) - old) / rounds for pid, old in zip(pids, before, strict=True)]
        megabytes = [memory_bytes(pid) / 1e6 for pid in pids]
    times = list(zip(*pairs, strict=True))
    print(f"{sites:,} sites in {processes} processes, {rounds} collections")
    print_table(
        ("", "coordinator", "bare grpc.aio"),
        ("peak memory, MB", *(f"{size:.0f}" for size in megabytes)),
        ("collection, median ms", *(f"{median(each) * 1000:.0f}" for each in times)),
        ("collection, worst ms", *(f"{max(each) * 1000:.0f}" for each in times)),
        ("server CPU for each, ms", *(f"{seconds * 1000:.0f}" for seconds in cpu)),
    )
    ratio = median(times[0]) / median(times[1])
    print(f"  memory: target under {TARGET_MEGABYTES} MB", end=" ")
    print(f"({verdict(megabytes[0] < TARGET_MEGABYTES)})")
    print(f"  collection: {ratio:.2f}× bare; target {TARGET_TIMES_BARE}×", end=" ")
    print(f"({verdict(ratio <= TARGET_TIMES_BARE)})")
