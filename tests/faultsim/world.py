"""The coordinator, the hosts and the network of one run."""

import asyncio
import collections
import random
import tempfile
from collections.abc import Callable

from coordinator.core.limits import Limits
from coordinator.storage.contract import Store
from coordinator.storage.memory import MemoryStore, at_once
from coordinator.storage.sqlite import SqliteStore
from tests.faultsim.clock import Clock
from tests.faultsim.disk import Disk, SimulatedStore
from tests.faultsim.host import Host
from tests.faultsim.ledger import Ledger, Life, require
from tests.faultsim.network import Connection
from tests.faultsim.plan import draw_plan
from tests.faultsim.quotas.ledger import QuotaLedger
from tests.faultsim.series.ledger import SeriesLedger
from tests.faultsim.server import Server
from tests.faultsim.session import Session

MAX_HOSTS = 6
MAX_HEALING_SECONDS = 90
EPOCH_SECONDS = 1_800_000_000  # The true time when a run begins.


class World:
    def __init__(self, seed: int, trace: Callable[..., None] | None) -> None:
        self.rng = random.Random(seed)
        self.plan = draw_plan(self.rng, seed)
        self.clock = Clock()
        self.ledger = Ledger()
        self.series = SeriesLedger()
        self.quotas = QuotaLedger()
        self.seen: collections.Counter[str] = collections.Counter()  # To show what was exercised.
        self.settings, self.limits = self.plan.settings, self.plan.limits
        self.disk_full_until = self.store_hangs_until = 0.0
        self.clock_error = 0.0  # The coordinator's.
        self.was_ahead = False  # Whether that clock has ever been.
        self.began_behind = False  # Whether it was when the coordinator's state was new.
        self.closing = False  # No site starts any more.
        self.server: Server | None = None
        self._trace = trace
        self._lives: dict[str, Life] = {}
        self.disk: Disk | None = None  # Where the store is a simulated one.
        self._real_folder: tempfile.TemporaryDirectory[str] | None = None
        self.log(self.plan)
        self.start_coordinator()
        self.hosts = [
            Host(self, {} if self.rng.random() < 0.7 else None) for _ in range(self.plan.hosts)
        ]

    @property
    def true_time(self) -> float:
        return EPOCH_SECONDS + self.clock.now

    @property
    def wall(self) -> float:
        """What the coordinator's clock reads."""
        return self.true_time + self.clock_error

    @property
    def live(self) -> set[Life]:
        return {host.witness.life for host in self.hosts if host.core}

    def watch_callers(self) -> None:
        for host in self.hosts:
            if host.core:
                host.caller.watch()

    def set_clock(self, error: float) -> None:
        self.clock_error = error
        self.was_ahead |= error > 0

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

    def wait(
        self, condition: Callable[[], object], promise: str, seconds: float = MAX_HEALING_SECONDS
    ) -> None:
        deadline = self.clock.now + seconds
        while not condition():
            require(self.clock.now < deadline, promise)
            self.clock.run(0.7)

    def heal(self) -> None:
        self.log("healing")
        self.disk_full_until = self.store_hangs_until = self.clock_error = 0
        self.clock.run(0.001)
        self.limits = Limits(
            lost_after_seconds=self.plan.limits.lost_after_seconds + 20,
            keep_windows=self.plan.limits.keep_windows,
        )
        self.start_coordinator()
        self.server.set_limits(self.limits)
        for host in self.hosts:
            host.cut_off_until, host.disk_full_until, host.clock_error = 0, 0, host.skew
        self.wait(self._is_healed, "the cluster heals")

    def start_coordinator(self) -> None:
        if self.server is None:
            self.log("coordinator starts", self.settings)
            self.quotas.began = min(self.quotas.began, self.clock.now)
            self.server = Server(self, self.settings, self.limits, self._open_store())
            self.began_behind |= self.clock_error < 0 and self.server.state.born == self.wall

    def stop_coordinator(self, wipe: bool) -> None:
        if self.server is not None:
            self.server.crash()
            self.server = None
        if wipe or self.plan.store == "memory":
            self.ledger.forget()
            self.series.forget()
            self.quotas.forget()
            if self._real_folder:
                self._real_folder.cleanup()
            self.disk = self._real_folder = None

    def _is_healed(self) -> bool:
        for host in self.hosts:
            host.start()
            if host.counting and {*(host.folder or ())} - {host.core.live.id, *host.handing_in}:
                host.leave(MAX_HEALING_SECONDS / 4)  # What was refused waits for the next process.
        server, live = self.server, self.live
        # A copied folder is turned away for as long as the original is connected.
        sessions = [s for s in server.sessions.values() if s.stream.site or s.life not in live]
        return (
            all(host.is_idle for host in self.hosts)
            and all(self.life(each) in live for host in self.hosts for each in host.handing_in)
            and len(sessions) == len(self.hosts)
            and all(session.connection.is_sound for session in sessions)
            and server.is_idle
        )

    def _open_store(self) -> Store:
        sites = self.plan.retired_sites
        if self.plan.store == "memory":
            return MemoryStore({"departed": 2 * sites, "lost": 2 * sites})
        if self.plan.store == "fake":
            self.disk = self.disk or Disk()
            return SimulatedStore(self.disk, sites)
        self._real_folder = self._real_folder or tempfile.TemporaryDirectory(prefix="faultsim-")
        return SqliteStore(self._real_folder.name, sites)
