"""Runs the core on an event loop: gives it the time, and carries out its effects."""

import asyncio
import contextlib
import logging
import math
import secrets
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

from prometheus_client import Histogram

from coordinator.core import steps
from coordinator.core.coordinator import CoordinatorCore
from coordinator.core.limits import Limits
from coordinator.core.recovery import Start
from coordinator.core.state import State
from coordinator.core.stream import Stream
from coordinator.runtime.complaints import Complaints
from coordinator.storage.contract import Store, carry_out
from tallywire.errors import TallywireError
from tallywire.memory import Trimmer
from tallywire.notices import WARNING
from tallywire.protocols.settings import Settings
from tallywire.wire.traffic import Traffic

log = logging.getLogger("tallywire.coordinator")

# Topics that no counter can have as its name.
HEALTH, ANY_STEP = "\0health", "\0step"

clock = time.monotonic


class Runtime:
    """The one caller of the core's `step`. It decides nothing.

    `failed` is done, with the error, if the core can no longer be run.
    """

    def __init__(self, core: CoordinatorCore, store: Store) -> None:
        self.core = core
        self.traffic = Traffic()
        self.collection_seconds = Histogram(
            "tallywire_collection_seconds",
            "The time from asking for counts to swapping them in.",
            buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10),
            registry=None,
        )
        self.receivers: dict[Stream, Callable[[steps.Delivery], None]] = {}
        self._loop = asyncio.get_running_loop()
        self.failed: asyncio.Future[BaseException] = self._loop.create_future()
        self._store = store
        self._store_call: asyncio.Task[None] | None = None
        self._complaints = Complaints()
        self._trimmer = Trimmer(collects=True)
        self._listeners: dict[str, set[asyncio.Event]] = {}
        self._askers: dict[steps.Request, asyncio.Future[steps.Answer]] = {}
        self._wake_at = math.inf
        self._timer: asyncio.Handle | None = None
        self.step(steps.Tick())

    @classmethod
    async def start(cls, settings: Settings, limits: Limits, store: Store) -> Self:
        records = await store.load()
        run = 1 + secrets.randbelow(2**63 - 1)
        start = Start(run, time.time_ns() // 1000, clock(), store.durable, records, time.time())
        return cls(CoordinatorCore(settings, limits, start), store)

    def step(self, input: steps.Input) -> None:
        effects = self.core.step(input, clock(), time.time())
        if effects.store is not None:
            self._store_call = self._loop.create_task(self._call_store(effects.store))
        if effects.wake_at != self._wake_at:
            self._set_timer(effects.wake_at)
        if self._listeners:
            for topic in (*effects.changed, ANY_STEP):
                self._notify(topic)
        if effects.answers or effects.notices or effects.collection_seconds:
            self._report(effects)
        for delivery in effects.deliveries:
            # Counted here and not when written, so that the totals never lag behind the estimate.
            self.traffic.record(delivery.messages)
            if receive := self.receivers.get(delivery.stream):
                receive(delivery)

    def look(self) -> State:
        """The core's state, with its time brought up to the present."""
        self.step(steps.Look())
        return self.core.state

    async def ask(self, request: steps.Request) -> Any:
        asker = self._askers[request] = self._loop.create_future()
        self.step(request)
        answer = await asker
        if answer.error is not None:
            raise answer.error
        return answer.result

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

    def stop(self) -> None:
        """Ends the sites' streams, which would otherwise be taken for broken."""
        self.step(steps.Stop())

    async def close(self) -> None:
        """Saves what is left, or raises."""
        store = self.core.state.store
        self.stop()
        while self._store_call is not None and not self.failed.done():
            await self._store_call
            if store.fault:
                break
        self._set_timer(math.inf)
        if self.failed.done():
            raise self.failed.result()
        if not store.is_idle:
            raise TallywireError(
                "the last changes could not be saved; mend the fault that is logged above, "
                "and the sites will send again what was not confirmed"
            )

    def _report(self, effects: steps.Effects) -> None:
        for answer in effects.answers:
            if not (asker := self._askers.pop(answer.request)).cancelled():
                asker.set_result(answer)
        for level, text in effects.notices:
            if level == WARNING:
                self._complaints.warn(text, clock())
            else:
                log.log(level, "%s", text)
        for seconds in effects.collection_seconds:
            self.collection_seconds.observe(seconds)

    async def _call_store(self, call: steps.StoreCall) -> None:
        with self._fatal_on_error():
            result = await carry_out(self._store, call)
            self._store_call, fault = None, self.core.state.store.fault
            self.step(result)
            if self.core.state.store.fault != fault:
                self._notify(HEALTH)
            if self.core.deposed:
                raise self.core.deposed

    def _set_timer(self, wake_at: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._wake_at = wake_at
        if wake_at == -math.inf:
            self._timer = self._loop.call_soon(self._tick)
        elif wake_at < math.inf:
            # The loop's timers count whole milliseconds, and would come just too early.
            self._timer = self._loop.call_later(max(wake_at - clock() + 0.001, 0), self._tick)

    def _tick(self) -> None:
        self._wake_at = math.inf
        with self._fatal_on_error():
            self.step(steps.Tick())
            self._trimmer.note(self.core.state.series.size, clock())

    @contextlib.contextmanager
    def _fatal_on_error(self) -> Iterator[None]:
        """Serving on without saves or ticks would hide the fault."""
        try:
            yield
        except Exception as error:
            if not self.failed.done():
                self.failed.set_result(error)

    def _notify(self, topic: str) -> None:
        for event in self._listeners.get(topic, ()):
            event.set()
