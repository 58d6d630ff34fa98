"""How right the readings are at full speed, and how soon an event reaches a watcher."""

import random
import time
from ctypes import Array, c_int64
from itertools import repeat

import numpy as np

from benchmarks.bare import start_bare
from benchmarks.fleet import EVERY_EVENT_EPSILON
from benchmarks.probe import GAP_SECONDS, Probe
from benchmarks.report import print_table, verdict
from benchmarks.rig import SPAWN, Rig
from tallywire import Client, Site
from tallywire.protocols.settings import Settings
from tests.support.processes import eventually

PROTOCOLS = ("robust", "lean", "auto")
BATCH_EVENTS = 1000
READS_A_SECOND = 200
READS_A_ROUND_TRIP = 20


class Sprinter:
    """An application that does nothing but count, and publishes how far it is."""

    def __init__(self, address: str, true_counts: "Array[c_int64]", index: int) -> None:
        site = Site(address, linger=0)
        self._true_counts, self._index = true_counts, index
        self._events = site.counter("events")
        self._events.inc(0)
        site.counter("echo").inc(0)

    def sprint(self, seconds: float) -> None:
        inc, end = self._events.inc, time.monotonic() + seconds
        while time.monotonic() < end:
            for _ in repeat(None, BATCH_EVENTS):
                inc()
            self._true_counts[self._index] += BATCH_EVENTS


def full_speed(protocol: str, processes: int, seconds: float) -> tuple[str, ...]:
    true_counts = SPAWN.RawArray(c_int64, processes)
    rng, reads, round_trips = random.Random(1), [], []
    with Rig() as rig:
        coordinator = rig.coordinator(protocol)
        client = rig.enter_context(Client(coordinator.address))
        workers = [
            rig.worker(Sprinter, coordinator.address, true_counts, i) for i in range(processes)
        ]
        eventually(lambda: (echo := coordinator.reading("echo")) and echo.sites == processes)
        for worker in workers:
            worker.begin("sprint", seconds)
        while not reads or not any(worker.finished for worker in workers):
            time.sleep(rng.expovariate(READS_A_SECOND))
            if len(reads) % READS_A_ROUND_TRIP == 0:
                # On another counter, whose collection corrects nothing in the one under test.
                began = time.monotonic()
                client.get("echo", exact=True)
                round_trips.append(time.monotonic() - began)
            estimate = client.get("events").estimate
            reads.append((time.monotonic(), estimate, sum(true_counts)))
        for worker in workers:
            worker.result()
        coordinator.wait_for_total(sum(true_counts))

    times, estimates, truths = np.array(reads, dtype=float).T
    round_trip = float(np.median(round_trips))
    in_flight = truths - np.interp(times - round_trip, times, truths, left=0)
    errors = np.abs(estimates - truths)
    beyond = errors > Settings.epsilon * truths
    # Events in flight can only excuse a reading that is too low.
    broken = errors > Settings.epsilon * truths + in_flight * (estimates < truths)
    late = (errors / np.maximum(truths, 1))[truths >= truths[-1] / 2]
    return (
        protocol,
        f"{sum(true_counts) / seconds / 1e6:.1f}",
        f"{round_trip * 1000:.0f}",
        f"{len(reads):,}",
        f"{late.max():.2%}",
        f"{beyond.mean():.1%}",
        f"{broken.mean():.2%} ({verdict(broken.mean() <= Settings.delta)})",
    )


def measure_delay(events: int) -> None:
    with Rig() as rig:
        probe = Probe(rig, rig.coordinator("lean", EVERY_EVENT_EPSILON).address)
        receiver, (sender,) = start_bare(rig, streams=1, processes=1)
        pairs = []
        for _ in range(events):
            receiver.begin("receive_time")
            sender.call("send_time", GAP_SECONDS)
            pairs.append((receiver.result(), probe.delay_seconds()))
    bare, ours = np.percentile(np.array(pairs) * 1000, (50, 99), axis=0).T
    print(f"From an event to a watcher's reading, {events:,} events")
    print_table(
        ("", "median", "p99"),
        ("site, coordinator, watcher (two hops), ms", *(f"{ms:.2f}" for ms in ours)),
        ("bare grpc.aio message (one hop), ms", *(f"{ms:.2f}" for ms in bare)),
        ("ratio", *(f"{ratio:.1f}×" for ratio in ours / bare)),
    )


def main(processes: int = 4, seconds: float = 10, events: int = 1000) -> None:
    print(
        f"inc() at full speed in {processes} processes for {seconds:g} s; target: at most "
        f"{Settings.delta:.0%} of readings beyond ε = {Settings.epsilon} plus one round trip"
    )
    print_table(
        ("", "M events/s", "round trip ms", "readings", "worst, 2nd half", "beyond ε", "and trip"),
        *(full_speed(protocol, processes, seconds) for protocol in PROTOCOLS),
    )
    measure_delay(events)
