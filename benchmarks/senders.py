"""The ways in which sites can get their events to a server. Each site has its own connection."""

import random
import time
from ctypes import c_int64
from typing import Any

import redis

from benchmarks.shapes import TICK_SECONDS, Traffic
from benchmarks.tcp import Crossed, crossed
from tallywire import Site
from tests.support.processes import eventually

NAME = "events"


class Sender:
    """Some of the sites, in one process."""

    def __init__(self, port: int, sites: int, true_count: c_int64) -> None:
        """`true_count` is shared with the reader, and follows their events as they happen."""
        self.port = port
        self.sites = sites
        self.true_count = true_count

    def load(self, traffic: Traffic) -> None:
        self._rows = traffic.tolist()
        eventually(lambda: len(crossed(self.port).local_ports) == self.sites)

    def play(self, began: float) -> Crossed:
        before = crossed(self.port)
        for tick, row in enumerate(self._rows):
            if (early := began + tick * TICK_SECONDS - time.monotonic()) > 0:
                time.sleep(early)
            self.on_tick(tick, row)
        after = crossed(self.port)
        if after.local_ports != before.local_ports:
            raise RuntimeError("a site reconnected, so some bytes are missing from the count")
        return after

    def on_tick(self, tick: int, row: list[int]) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        """Hands in what is left, so that the server's total can be checked."""


class TallywireSender(Sender):
    def __init__(self, port: int, sites: int, true_count: c_int64, options: dict[str, Any]) -> None:
        super().__init__(port, sites, true_count)
        self._incs = [Site(f"127.0.0.1:{port}", **options).counter(NAME).inc for _ in range(sites)]
        for inc in self._incs:
            inc(0)

    def on_tick(self, tick: int, row: list[int]) -> None:
        for inc, events in zip(self._incs, row, strict=True):
            if events:
                for _ in range(events):
                    inc()
                self.true_count.value += events


class ReleasedSender(TallywireSender):
    """It and its coordinator run the last release."""


class RedisSender(Sender):
    def __init__(self, port: int, sites: int, true_count: c_int64) -> None:
        super().__init__(port, sites, true_count)
        # The older protocol and no client name: Redis is charged for no greeting.
        self._connections = [
            redis.Connection(host="127.0.0.1", port=port, protocol=2, driver_info=None)
            for _ in range(sites)
        ]
        for connection in self._connections:
            connection.connect()

    def increment(self, amounts: dict[int, int]) -> None:
        """The sites' commands are in flight together, as they would be from separate hosts."""
        for site, amount in amounts.items():
            self._connections[site].send_command("INCRBY", NAME, amount)
        for site in amounts:
            self._connections[site].read_response()


class EveryEventSender(RedisSender):
    def on_tick(self, tick: int, row: list[int]) -> None:
        for turn in range(max(row)):
            amounts = {site: 1 for site, events in enumerate(row) if events > turn}
            self.true_count.value += len(amounts)
            self.increment(amounts)


class PushSender(RedisSender):
    def __init__(self, port: int, sites: int, true_count: c_int64, seconds: float) -> None:
        super().__init__(port, sites, true_count)
        self._sums = [0] * sites
        self._due: list[list[int]] = [[] for _ in range(round(seconds / TICK_SECONDS))]

    def load(self, traffic: Traffic) -> None:
        super().load(traffic)
        # Timers that fire together would double the worst error. The seed differs by process.
        rng = random.Random(traffic.tobytes())
        for site in range(self.sites):
            rng.choice(self._due).append(site)

    def on_tick(self, tick: int, row: list[int]) -> None:
        self._sums = [old + new for old, new in zip(self._sums, row, strict=True)]
        self.true_count.value += sum(row)
        self._push(self._due[tick % len(self._due)])

    def finish(self) -> None:
        self._push(list(range(self.sites)))

    def _push(self, sites: list[int]) -> None:
        self.increment({site: self._sums[site] for site in sites if self._sums[site]})
        for site in sites:
            self._sums[site] = 0
