"""One run of the coordinator: what runtime.py and reads.py do around the hub."""

from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from coordinator.core.coordinator import Hub, Start
from coordinator.core.counter import Counter
from coordinator.core.limits import COLLECTION_TIMEOUT_SECONDS, Limits
from coordinator.core.pending_writes import Batch
from coordinator.core.records import Store
from coordinator.core.stream import Stream
from tallywire.protocols.settings import Settings
from tallywire.reading import Reading
from tests.faultsim.audit import audit_counter, audit_roster
from tests.faultsim.ledger import Entry, require
from tests.faultsim.session import Session

if TYPE_CHECKING:
    from tests.faultsim.world import World

# Coarser than in production, as most ticks do nothing.
TICK_SECONDS = 0.3
EXACT_READ_SECONDS = 2 * COLLECTION_TIMEOUT_SECONDS + 2


class ExactRead:
    def __init__(self, counter: Counter, ticket: int, due: dict[Entry, int], now: float) -> None:
        self.counter, self.ticket, self.due, self.began = counter, ticket, due, now
        self.reading: Reading | None = None


class Server:
    def __init__(self, world: "World", settings: Settings, limits: Limits, store: Store) -> None:
        self.world, self.clock, self.ledger = world, world.clock, world.ledger
        self.store = store
        self.running = True
        self.sessions: dict[Stream, Session] = {}
        self.reads: list[ExactRead] = []
        self._disk_jobs: deque[Callable[[], None]] = deque()
        self._batch: Batch | None = None
        self._deleting: list[tuple[int, Counter]] = []  # With the save that each waits for.
        self._ticking = self._save_planned = False
        now, records = self.clock.now, store.load()
        run = 1 + world.rng.getrandbits(62)
        self.hub = Hub(settings, limits, Start(run, int(now * 1e6), now, store.durable, records))
        self.hub.chance.rng = world.rng
        self.ledger.roll_back(records, store)
        self.hub.changed.update(self.hub.counters)
        self.flush()
        self._later(1.0, self._sweep)

    @property
    def is_idle(self) -> bool:
        hub, now = self.hub, self.clock.now
        if self._batch or hub.journal.dirty or hub.busy:
            return False
        return not any(hub.is_recovering(counter, now) for counter in hub.counters.values())

    def crash(self) -> None:
        self.running = False
        if self._batch and self.world.rng.random() < 0.5:
            self._write(self._batch)  # It reached the disk, and nobody heard.
        for session in self.sessions.values():
            session.connection.cut()
        self.store.close()

    def read_exactly(self, counter: Counter) -> ExactRead:
        now = self.clock.now
        due = self.ledger.true_totals(counter)
        read = ExactRead(counter, self.hub.request_exact(counter, now), due, now)
        self.reads.append(read)
        self.flush()
        return read

    def delete(self, counter: Counter) -> None:
        self.ledger.deleted[counter.name] = counter.generation
        self.reads = [read for read in self.reads if read.counter is not counter]
        self.hub.delete(counter)
        self._deleting.append((self.hub.journal.hurry(), counter))
        audit_roster(self.hub)
        self.flush()

    def look_up(self, job: Callable[[], None]) -> None:
        if self.store.durable:
            self._on_disk(job)
        else:
            job()

    def flush(self) -> None:
        hub = self.hub
        self._plan_save()
        while hub.ready:
            streams = list(hub.ready)
            hub.ready.clear()
            for stream in streams:
                if session := self.sessions.get(stream):
                    session.write()
        for name in sorted(hub.changed):
            if counter := hub.counters.get(name):
                self._check(counter)
        hub.changed.clear()
        if hub.busy and not self._ticking:
            self._ticking = True
            self._later(TICK_SECONDS * self.world.rng.random(), self._tick)

    def _check(self, counter: Counter) -> None:
        hub, now = self.hub, self.clock.now
        self.ledger.check_counter(
            counter, hub.journal.confirmed(counter), hub.reading(counter, now)
        )
        audit_counter(hub, counter)
        for read in [read for read in self.reads if read.counter is counter]:
            read.reading = hub.exact_reading(counter, read.ticket, now)
            if read.reading is not None:
                self.reads.remove(read)
                self.world.seen["exact read" if read.reading.exact else "inexact read"] += 1
                if read.reading.exact:
                    self.ledger.check_exact(counter, read.reading, read.due)

    def _later(self, seconds: float, action: Callable[[], None]) -> None:
        self.clock.after(seconds, self._step, action)

    def _step(self, action: Callable[[], None]) -> None:
        if self.running:
            action()
            self.flush()

    def _tick(self) -> None:
        self._ticking = False
        self.hub.tick(self.clock.now)

    def _sweep(self) -> None:
        now = self.clock.now
        if self.hub.sweep(now):
            self.world.seen["lost site"] += 1
            self.ledger.any_lost = True
            audit_roster(self.hub)
        if not self.store.durable and self.hub.journal.dirty:
            self.hub.journal.hurry()
        if self.reads:
            require(now - self.reads[0].began < EXACT_READ_SECONDS, "an exact read never hangs")
        self._later(1.0, self._sweep)

    def _plan_save(self) -> None:
        journal = self.hub.journal
        if not self.store.durable:
            if journal.urgent:
                self._batch = journal.take()
                self._save()
        elif self._batch is None:
            if journal.urgent:
                self._begin_save()
            elif not self._save_planned and journal.dirty:
                self._save_planned = True
                self._later(0.25, self._save_unhurried)

    def _save_unhurried(self) -> None:
        self._save_planned = False
        if self._batch is None and self.hub.journal.dirty:
            self._begin_save()

    def _begin_save(self) -> None:
        self._batch = self.hub.journal.take()
        self._on_disk(self._save)

    def _save(self) -> None:
        if self.store.durable and self.clock.now < self.world.disk_full_until:
            self.world.seen["failed save"] += 1
            self._later(1.0, lambda: self._on_disk(self._save))
            return
        batch, self._batch = self._batch, None
        self._write(batch)
        self.hub.journal.on_saved(batch)
        self.hub.changed.update(counter.name for counter, _ in batch.totals)
        while self._deleting and self._deleting[0][0] <= self.hub.journal.saved:
            _, counter = self._deleting.pop(0)
            self.ledger.deleted_for_good[counter.name] = counter.generation

    def _write(self, batch: Batch) -> None:
        self.store.save(batch.records)
        self.ledger.retired.update(
            s.incarnation for s in batch.records.sites if s.state != "active"
        )

    def _on_disk(self, job: Callable[[], None]) -> None:
        """One job at a time and in order, as on the store's one thread."""
        self._disk_jobs.append(job)
        if len(self._disk_jobs) == 1:
            self._later(self.world.delay(), self._finish_disk_job)

    def _finish_disk_job(self) -> None:
        job = self._disk_jobs.popleft()
        if self._disk_jobs:
            self._later(self.world.delay(), self._finish_disk_job)
        job()
