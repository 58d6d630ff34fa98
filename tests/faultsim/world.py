"""The coordinator, the hosts and the network of one run."""

import asyncio
import collections
import random
import tempfile
from collections.abc import Callable

from coordinator.storage.contract import Store
from coordinator.storage.memory import MemoryStore, at_once
from coordinator.storage.sqlite import SqliteStore
from tests.faultsim.clock import Clock
from tests.faultsim.disk import Disk, SimulatedStore
from tests.faultsim.host import Host
from tests.faultsim.ledger import Ledger, Life
from tests.faultsim.network import Connection
from tests.faultsim.plan import draw_plan
from tests.faultsim.server import Server
from tests.faultsim.session import Session


class World:
    def __init__(self, seed: int, trace: Callable[..., None] | None) -> None:
        self.rng = random.Random(seed)
        self.plan = draw_plan(self.rng)
        self.clock = Clock()
        self.ledger = Ledger()
        self.seen: collections.Counter[str] = collections.Counter()  # To show what was exercised.
        self.settings, self.limits = self.plan.settings, self.plan.limits
        self.disk_full_until = self.store_hangs_until = 0.0
        self.epoch_seconds = 1e6  # What the coordinator's wall clock read when the run began.
        self.closing = False  # No site starts any more.
        self.server: Server | None = None
        self._trace = trace
        self._lives: dict[str, Life] = {}
        self._fake_folder: Disk | None = None
        self._real_folder: tempfile.TemporaryDirectory[str] | None = None
        self.log(self.plan)
        self.start_coordinator()
        self.hosts = [
            Host(self, {} if self.rng.random() < 0.7 else None) for _ in range(self.plan.hosts)
        ]

    def log(self, *words: object) -> None:
        if self._trace:
            self._trace(f"{self.clock.now:8.3f}", *words)

    def complete(self, call):
        """Runs a call to the store, which takes no simulated time."""
        return asyncio.run(call) if self.plan.store == "sqlite" else at_once(call)

    def delay(self) -> float:
        return self.plan.latency_seconds * self.rng.random()

    def new_incarnation(self) -> str:
        return f"site-{len(self._lives)}"

    def life(self, incarnation: str) -> Life:
        return self._lives.setdefault(incarnation, Life(incarnation))

    def connect(self, life: Life) -> Connection | None:
        if self.server is None:
            return None
        connection = Connection(self.clock, self.rng, self.plan.latency_seconds)
        Session(self.server, connection, life)
        return connection

    def start_coordinator(self) -> None:
        if self.server is None:
            self.log("coordinator starts", self.settings)
            self.server = Server(self, self.settings, self.limits, self._open_store())

    def stop_coordinator(self, wipe: bool) -> None:
        if self.server is not None:
            self.server.crash()
            self.server = None
        if wipe or self.plan.store == "memory":
            self.ledger.forget()
            if self._real_folder:
                self._real_folder.cleanup()
            self._fake_folder = self._real_folder = None

    def _open_store(self) -> Store:
        sites = self.plan.retired_sites
        if self.plan.store == "memory":
            return MemoryStore({"departed": 2 * sites, "lost": 2 * sites})
        if self.plan.store == "fake":
            self._fake_folder = self._fake_folder or Disk()
            return SimulatedStore(self._fake_folder, sites)
        self._real_folder = self._real_folder or tempfile.TemporaryDirectory(prefix="faultsim-")
        return SqliteStore(self._real_folder.name, sites)
