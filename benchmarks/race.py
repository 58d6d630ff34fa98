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

from benchmarks.rig import SPAWN, Rig, cpu_seconds
from benchmarks.senders import NAME, Sender, TallywireSender
from benchmarks.shapes import Traffic
from tallywire import Client
from tests.support.processes import eventually, free_address

READS_A_SECOND = 100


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
    worst_error: float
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
    port = int(free_address().rpartition(":")[2])
    # Like the coordinator beside it, it saves nothing.
    flags = ["--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", rig.folder]
    process = rig.processes.start(["redis-server", *flags, "--logfile", "/dev/stderr"])
    process.wait_for_log("Ready to accept connections")
    client = rig.enter_context(redis.Redis("127.0.0.1", port))

    def read() -> int:
        return int(client.get(NAME) or 0)

    return Server(process.popen.pid, port, read, read), client.ping


class Entrant:
    """A server of its own, its sites in one process, and a reader."""

    def __init__(self, rig: Rig, traffic: Traffic, sender: type[Sender], *options: Any) -> None:
        sites = traffic.shape[1]
        ours = sender is TallywireSender
        self._server, ready = _start_tallywire(rig, sites) if ours else _start_redis(rig)
        self._events = int(traffic.sum())
        self._true_count = SPAWN.RawValue(c_int64)
        self._sites = rig.worker(sender, self._server.port, sites, self._true_count, *options)
        self._sites.call("load", traffic)
        eventually(ready)
        self._rng = random.Random(1)

    def run(self) -> Result:
        server = self._server
        before = cpu_seconds(server.pid)
        self._sites.begin("play")
        errors = []
        while not self._sites.finished or not errors:
            # At random moments, which cannot fall into step with a timer.
            self._pause()
            if self._sites.finished or 2 * self._true_count.value >= self._events:
                estimate = server.read()
                errors.append(abs(estimate / max(1, self._true_count.value) - 1))
        crossed = self._sites.result()
        spent = cpu_seconds(server.pid) - before
        self._sites.call("finish")
        if (total := server.read_exactly()) != self._events:
            raise RuntimeError(f"the server has {total} of {self._events} events")
        spent -= self._cpu_of_reads(len(errors))
        p99 = float(np.percentile(errors, 99))
        return Result(crossed.wire_bytes, crossed.payload_bytes, p99, max(errors), max(0, spent))

    def _pause(self) -> None:
        time.sleep(self._rng.expovariate(READS_A_SECOND))

    def _cpu_of_reads(self, reads: int) -> float:
        """Repeats a fifth of the reads, at the same pace and with no events."""
        repeats = 1 + reads // 5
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
