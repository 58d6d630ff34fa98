"""Plays the same traffic to several servers at once, and reads each in the same way."""

import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from ctypes import c_int64
from dataclasses import dataclass
from typing import Any

import numpy as np
import redis

from benchmarks.released import ReleasedRig
from benchmarks.rig import SPAWN, Rig, call_all, cpu_seconds
from benchmarks.senders import NAME, ReleasedSender, Sender, TallywireSender
from benchmarks.shapes import Traffic
from tallywire import Client
from tests.support.processes import eventually

READS_A_SECOND = 100
# In one, the sites of a burst would all wait for the same interpreter, as real ones do not.
PROCESSES = 4
START_SECONDS = 0.1


@dataclass(frozen=True)
class Server:
    pid: int
    port: int
    read: Callable[[], int]
    read_exactly: Callable[[], int]


@dataclass(frozen=True)
class Result:
    wire_bytes: float
    payload_bytes: float
    p99_error: float
    worst_error: float  # Like the last, over the second half of the events.
    overall_p99_error: float
    cpu_seconds: float  # Without the reader's share.


def _start_tallywire(rig: Rig, sites: int) -> tuple[Server, Callable[[], object]]:
    coordinator = rig.coordinator("auto")
    client = rig.enter_context(Client(coordinator.address))
    server = Server(
        coordinator.popen.pid,
        int(coordinator.address.rpartition(":")[2]),
        lambda: client.get(NAME).estimate,
        lambda: client.get(NAME, exact=True).estimate,
    )
    return server, lambda: (reading := coordinator.reading(NAME)) and reading.sites == sites


def _start_redis(rig: Rig) -> tuple[Server, Callable[[], object]]:
    process, port = rig.redis()
    client = rig.enter_context(redis.Redis("127.0.0.1", port))

    def read() -> int:
        return int(client.get(NAME) or 0)

    return Server(process.popen.pid, port, read, read), client.ping


class Entrant:
    """A server of its own, its sites in a few processes, and a reader."""

    def __init__(self, rig: Rig, traffic: Traffic, sender: type[Sender], *options: Any) -> None:
        sites = traffic.shape[1]
        ours = issubclass(sender, TallywireSender)
        if sender is ReleasedSender:
            rig = rig.enter_context(ReleasedRig())
        self._server, ready = _start_tallywire(rig, sites) if ours else _start_redis(rig)
        self._events = int(traffic.sum())
        shares = [traffic[:, first::PROCESSES] for first in range(min(PROCESSES, sites))]
        self._true_counts = [SPAWN.RawValue(c_int64) for _ in shares]
        self._senders = [
            rig.worker(sender, self._server.port, share.shape[1], true_count, *options)
            for share, true_count in zip(shares, self._true_counts, strict=True)
        ]
        for worker, share in zip(self._senders, shares, strict=True):
            worker.call("load", share)
        eventually(ready)
        self._rng = random.Random(1)

    def run(self) -> Result:
        server = self._server
        before = cpu_seconds(server.pid)
        start = time.monotonic() + START_SECONDS
        for worker in self._senders:
            worker.begin("play", start)
        errors, late = [], []
        while not late or not all(worker.finished for worker in self._senders):
            # At random moments, which cannot fall into step with a timer.
            self._pause()
            estimate = server.read()
            truth = sum(count.value for count in self._true_counts)
            errors.append(abs(estimate - truth) / max(1, truth))
            if 2 * truth >= self._events:
                late.append(errors[-1])
        crossed = [worker.result() for worker in self._senders]
        spent = cpu_seconds(server.pid) - before
        call_all(self._senders, "finish")
        if (total := server.read_exactly()) != self._events:
            raise RuntimeError(f"the server has {total} of {self._events} events")
        spent -= self._cpu_of_reads(len(errors))
        p99, overall = (float(np.percentile(each, 99)) for each in (late, errors))
        wire, payload = sum(c.wire_bytes for c in crossed), sum(c.payload_bytes for c in crossed)
        return Result(wire, payload, p99, max(late), overall, max(0, spent))

    def _pause(self) -> None:
        time.sleep(self._rng.expovariate(READS_A_SECOND))

    def _cpu_of_reads(self, reads: int) -> float:
        """Repeats a tenth of the reads, at the same pace and with no events."""
        repeats = 1 + reads // 10
        before = cpu_seconds(self._server.pid)
        for _ in range(repeats):
            self._pause()
            self._server.read()
        return (cpu_seconds(self._server.pid) - before) * reads / repeats


def race(traffic: Traffic, senders: dict[str, tuple[Any, ...]]) -> dict[str, Result]:
    """Each of `senders` is a Sender class, and then its options."""
    with ThreadPoolExecutor(len(senders)) as readers, Rig() as rig:
        entrants = [Entrant(rig, traffic, *sender) for sender in senders.values()]
        return dict(zip(senders, readers.map(Entrant.run, entrants), strict=True))
