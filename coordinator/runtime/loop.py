"""Runs the core on an event loop: gives it the time, and carries out its effects."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import Callable
from typing import Any, Self

from coordinator.core import steps
from coordinator.core.coordinator import CoordinatorCore
from coordinator.core.limits import Limits
from coordinator.core.records import DeposedError
from coordinator.core.recovery import Start
from coordinator.core.state import State
from coordinator.core.stream import Stream
from coordinator.runtime.commons import ANY_STEP, HEALTH, Commons
from coordinator.storage.contract import Store, carry_out
from tallywire.errors import TallywireError
from tallywire.memory import Trimmer
from tallywire.notices import WARNING
from tallywire.protocols.settings import Settings

log = logging.getLogger("tallywire.coordinator")

clock = time.monotonic


async def load_core(settings: Settings, limits: Limits, store: Store) -> CoordinatorCore:
    records = await store.load()
    run, wall = 1 + secrets.randbelow(2**63 - 1), time.time()
    start = Start(run, int(wall * 1e6), clock(), store.durable, records, wall, store.name)
    # On a thread, as other shards are being served meanwhile, and their leases renewed.
    return await asyncio.to_thread(CoordinatorCore, settings, limits, start)


class Runtime:
    """The one caller of a core's `step`. It decides nothing.

    `deposed` is done, with the error, once the core has fallen silent.
    """

    def __init__(self, core: CoordinatorCore, store: Store, commons: Commons | None = None) -> None:
        self.core = core
        self.commons = commons or Commons()
        self.traffic = self.commons.traffic
        self.receivers: dict[Stream, Callable[[steps.Delivery], None]] = {}
        self._loop = asyncio.get_running_loop()
        self.deposed: asyncio.Future[DeposedError] = self._loop.create_future()
        self._store = store
        self._store_call: asyncio.Task[None] | None = None
        self._trimmer = Trimmer(collects=True)
        self._askers: dict[steps.Request, asyncio.Future[steps.Answer]] = {}
        self._wake_at = math.inf
        self._timer: asyncio.Handle | None = None
        self.step(steps.Tick())

    @classmethod
    async def start(
        cls, settings: Settings, limits: Limits, store: Store, commons: Commons | None = None
    ) -> Self:
        return cls(await load_core(settings, limits, store), store, commons)

    def step(self, input: steps.Input) -> None:
        effects = self.core.step(input, clock(), time.time())
        if effects.store is not None:
            self._store_call = self._loop.create_task(self._call_store(effects.store))
        if effects.wake_at != self._wake_at:
            self._set_timer(effects.wake_at)
        if self.commons.listeners:
            for topic in (*effects.changed, ANY_STEP):
                self.commons.notify(topic)
        if effects.answers or effects.notices or effects.collection_seconds:
            self._report(effects)
        for delivery in effects.deliveries:
            # Counted here and not when written, so that the totals never lag behind the estimate.
            self.traffic.record(delivery.messages)
            if receive := self.receivers.get(delivery.stream):
                receive(delivery)
        if self.core.deposed and not self.deposed.done():
            self.deposed.set_result(self.core.deposed)

    def look(self) -> State:
        """The core's state, with its time brought up to the present. Raises DeposedError."""
        self.step(steps.Look())
        if self.core.deposed:
            raise DeposedError(*self.core.deposed.args)
        return self.core.state

    async def ask(self, request: steps.Request) -> Any:
        asker = self._askers[request] = self._loop.create_future()
        self.step(request)
        answer = await asker
        if answer.error is not None:
            raise answer.error
        return answer.result

    def stop(self) -> None:
        """Ends the sites' streams, which would otherwise be taken for broken."""
        self.step(steps.Stop())

    async def close(self) -> None:
        """Saves what is left, or raises."""
        store, failed = self.core.state.store, self.commons.failed
        self.stop()
        while self._store_call is not None and not failed.done():
            await self._store_call
            if store.fault:
                break
            self.stop()  # Time alone may have changed more meanwhile, as by closing a window.
        self._set_timer(math.inf)
        if failed.done():
            raise failed.result()
        if self.core.deposed:
            raise self.core.deposed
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
                self.commons.complaints.warn(text, clock())
            else:
                log.log(level, "%s", text)
        for seconds in effects.collection_seconds:
            self.commons.collection_seconds.observe(seconds)

    async def _call_store(self, call: steps.StoreCall) -> None:
        with self.commons.fatal_on_error():
            result = await carry_out(self._store, call)
            self._store_call, fault = None, self.core.state.store.fault
            self.step(result)
            if self.core.state.store.fault != fault:
                self.commons.notify(HEALTH)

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
        with self.commons.fatal_on_error():
            self.step(steps.Tick())
            self._trimmer.note(self.core.state.series.size, clock())
