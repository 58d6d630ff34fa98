"""Runs the hub on an event loop: its clock, its saves, and waking whoever waits for it."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from prometheus_client import Histogram

from coordinator.core.coordinator import Hub, Start
from coordinator.core.limits import Limits
from coordinator.core.pending_writes import Batch
from coordinator.core.records import SiteRecord, Store
from coordinator.core.stream import Stream
from tallywire.errors import TallywireError
from tallywire.protocols.settings import Settings
from tallywire.wire.traffic import Traffic

log = logging.getLogger("tallywire.coordinator")

TICK_SECONDS = 0.02
SWEEP_SECONDS = 1.0
SAVE_SECONDS = 0.25  # For changes that nobody is waiting for.
RETRY_SECONDS = 1.0

# Topics that no counter can have as its name.
SAVED = "\0saved"
HEALTH = "\0health"

clock = time.monotonic


class Runtime:
    def __init__(self, settings: Settings, limits: Limits, store: Store) -> None:
        self.store = store
        self.traffic = Traffic()
        self.collection_seconds = Histogram(
            "tallywire_collection_seconds",
            "The time from asking for counts to swapping them in.",
            buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10),
            registry=None,
        )
        run = 1 + secrets.randbelow(2**63 - 1)
        records = store.load()
        self.started = clock()
        start = Start(run, time.time_ns() // 1000, self.started, store.durable, records)
        self.hub = Hub(settings, limits, start, self.collection_seconds.observe)
        self.fault: str | None = None  # Why saving fails.
        self.stopping = False
        self.true_counts: dict[int, int] = {}  # What an adversary supplied, by generation.
        self.writers: dict[Stream, Callable[[], None]] = {}
        self._listeners: dict[str, set[asyncio.Event]] = {}
        self._ticking = False
        self._save_wanted = asyncio.Event()
        self._unsaved: Batch | None = None
        # One thread, so that results come back in order: a look-up that ran before a save is
        # acted on before the journal lets go of what that save held.
        self._disk = ThreadPoolExecutor(1, "tallywire-store")

    def flush(self) -> None:
        """Passes on what the hub has done. Call it after every call that can change the hub."""
        hub = self.hub
        if hub.journal.urgent:
            if self.store.durable:
                self._save_wanted.set()
            else:
                self._save_in_memory()
        for stream in hub.ready:
            if wake := self.writers.get(stream):
                wake()
        hub.ready.clear()
        if self._listeners:
            for name in hub.changed:
                self._notify(name)
        hub.changed.clear()
        if hub.busy and not self._ticking:
            self._ticking = True
            asyncio.get_running_loop().call_later(TICK_SECONDS, self._tick)

    @contextlib.contextmanager
    def listening(self, topic: str) -> Iterator[asyncio.Event]:
        """Gives an event that is set when the counter of that name changes."""
        event = asyncio.Event()
        self._listeners.setdefault(topic, set()).add(event)
        try:
            yield event
        finally:
            self._listeners[topic].discard(event)
            if not self._listeners[topic]:
                del self._listeners[topic]

    async def until(self, topic: str, condition: Callable[[], object], seconds: float) -> bool:
        """Waits for a condition that can only change with the topic, and says if it came true."""
        if condition():
            return True
        with self.listening(topic) as changed, contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    await changed.wait()
                    changed.clear()
        return bool(condition())

    async def saved(self, seconds: float) -> bool:
        """Waits until everything so far is saved, and says if it is."""
        number = self.hub.journal.hurry()
        self.flush()
        return await self.until(SAVED, lambda: self.hub.journal.saved >= number, seconds)

    async def find(self, incarnation: str) -> SiteRecord | None:
        """Act on the result before awaiting anything else."""
        if not self.store.durable:
            return self.store.find(incarnation)
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._disk, self.store.find, incarnation)

    async def keep_sweeping(self) -> None:
        while True:
            await asyncio.sleep(SWEEP_SECONDS)
            for member in self.hub.sweep(clock()):
                log.warning("site %s is lost; its last estimate stays in the total", member.name)
            if not self.store.durable:
                self.hub.journal.hurry()
            self.flush()

    async def keep_saving(self) -> None:
        while self.store.durable:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(SAVE_SECONDS):
                    await self._save_wanted.wait()
            self._save_wanted.clear()
            if self.hub.journal.dirty:
                while not await self._save():
                    await asyncio.sleep(RETRY_SECONDS)

    async def close(self) -> None:
        """Saves what is left. Call it once `keep_saving` has been cancelled."""
        if self.store.durable:
            while (self._unsaved or self.hub.journal.dirty) and await self._save():
                pass
        self._disk.shutdown()
        if self._unsaved:
            raise TallywireError(
                "the last changes could not be saved; make room in the state folder, "
                "and the sites will send again what was not confirmed"
            )

    async def _save(self) -> bool:
        batch = self._unsaved = self._unsaved or self.hub.journal.take()
        try:
            loop = asyncio.get_running_loop()
            await loop.run_in_executor(self._disk, self.store.save, batch.records)
        except TallywireError as error:
            if self.fault is None:
                log.error("%s; until then, no counter opens and no goodbye is confirmed", error)
            self.fault = "cannot save to the state folder"
            self._notify(HEALTH)
            return False
        if self.fault is not None:
            log.info("the state folder can be written again")
            self._notify(HEALTH)
        self._unsaved = self.fault = None
        self.hub.journal.on_saved(batch)
        self._notify(SAVED)
        self.flush()
        return True

    def _notify(self, topic: str) -> None:
        for event in self._listeners.get(topic, ()):
            event.set()

    def _save_in_memory(self) -> None:
        batch = self.hub.journal.take()
        self.store.save(batch.records)
        self.hub.journal.on_saved(batch)

    def _tick(self) -> None:
        self._ticking = False
        self.hub.tick(clock())
        self.flush()
