"""Exact reads, watches and deletions, for whichever server is asked."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator

from coordinator.core.counter import Counter
from coordinator.core.limits import COLLECTION_TIMEOUT_SECONDS, MAX_WAITING_CALLS, RECOVERY_SECONDS
from coordinator.runtime.loop import TICK_SECONDS, Runtime, clock
from tallywire.errors import TallywireError, UnknownCounterError
from tallywire.names import check_name
from tallywire.reading import Reading

PAGE_COUNTERS = 500
# For all watchers together, so that a crowd of them leaves the event loop to the sites.
MAX_READINGS_PER_SECOND = 2_000
# After a start without a state folder, a counter is unknown until one of its sites has retried.
_FIRST_SITES_SECONDS = 3.0
# The collection in progress may time out, and then the read's own.
_EXACT_WAIT_SECONDS = 2 * COLLECTION_TIMEOUT_SECONDS + 2
_SAVE_WAIT_SECONDS = 5.0


class LimitError(TallywireError):
    pass


class _Places:
    def __init__(self, limit: int, refusal: str) -> None:
        self.taken = 0
        self._limit = limit
        self._refusal = f"it has its limit of {limit} {refusal}"

    @contextlib.contextmanager
    def take(self) -> Iterator[None]:
        if self.taken >= self._limit:
            raise LimitError(self._refusal)
        self.taken += 1
        try:
            yield
        finally:
            self.taken -= 1


class Reads:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._hub = runtime.hub
        self._watchers = _Places(self._hub.limits.max_watchers, "watchers; raise --max-watchers")
        self._calls = _Places(MAX_WAITING_CALLS, "exact reads and deletions at once; try again")

    def counter(self, name: str) -> Counter:
        counter = self._hub.counters.get(check_name(name))
        if counter is None:
            raise UnknownCounterError(
                f"no counter {name!r}; check the name, or wait until a site has counted under it"
            )
        return counter

    async def get(self, name: str, exact: bool) -> Reading:
        if exact:
            await self._await_rebuilding(check_name(name))
        counter = self.counter(name)
        if exact and (readings := await self._collect([counter])):
            return readings[0]
        return self._hub.reading(self.counter(name), clock())

    async def pages(self, exact: bool) -> AsyncIterator[list[Reading]]:
        """Every counter, by name, in pages between which the streams get their turn."""
        if exact:
            await self._await_rebuilding(None)
        names = sorted(self._hub.counters)
        for start in range(0, len(names), PAGE_COUNTERS):
            page = map(self._hub.counters.get, names[start : start + PAGE_COUNTERS])
            counters = [counter for counter in page if counter is not None]
            if exact:
                yield await self._collect(counters)
            else:
                yield [self._hub.reading(counter, clock()) for counter in counters]
            await asyncio.sleep(0)

    async def watch(self, name: str) -> AsyncGenerator[Reading, None]:
        """Each reading is taken when it is asked for, so nothing queues up for a slow watcher."""
        last = None
        with self._watchers.take(), self._runtime.listening(check_name(name)) as changed:
            while True:
                changed.clear()
                if counter := self._hub.counters.get(name):
                    reading: Reading | None = self._hub.reading(counter, clock())
                else:
                    reading = last and Reading(name, 0, 0, 0, True, 0, 0, 0)
                if reading is not None and reading != last:
                    last = reading
                    yield reading
                    await asyncio.sleep(self._watchers.taken / MAX_READINGS_PER_SECOND)
                else:
                    await changed.wait()

    async def delete(self, name: str) -> None:
        runtime = self._runtime
        if runtime.fault:
            raise TallywireError(f"it {runtime.fault}, so nothing was deleted; see its log")
        with self._calls.take():
            counter = self.counter(name)
            runtime.true_counts.pop(counter.generation, None)
            streams = self._hub.delete(counter)
            if not await runtime.saved(_SAVE_WAIT_SECONDS):
                raise TallywireError("the deletion is not saved yet, and a crash would undo it")
            # So that an event after this call counts: a site drops all it has when it hears.
            await runtime.until(
                name,
                lambda: not any(name in stream.deleting.values() for stream in streams),
                COLLECTION_TIMEOUT_SECONDS,
            )

    async def _await_rebuilding(self, name: str | None) -> None:
        """Waits for the sites of an earlier run to bring back a counter, or all counters."""
        hub, runtime = self._hub, self._runtime

        def rebuilding() -> bool:
            if name in hub.counters:
                return False
            if not hub.counters or name is not None:
                return clock() < runtime.started + _FIRST_SITES_SECONDS
            return hub.is_recovering(next(iter(hub.counters.values())), clock())

        if not runtime.store.durable:
            with self._calls.take():
                await self._while(rebuilding)

    async def _while(self, condition: Callable[[], bool]) -> None:
        """Waits out a recovery, which each further site that returns can make longer."""
        deadline = clock() + RECOVERY_SECONDS + 2
        while clock() < deadline and condition():
            await asyncio.sleep(TICK_SECONDS * 5)

    async def _collect(self, counters: list[Counter]) -> list[Reading]:
        hub, runtime = self._hub, self._runtime
        with self._calls.take():
            await self._while(lambda: any(hub.is_recovering(c, clock()) for c in counters))
            tickets = {c: hub.request_exact(c, clock()) for c in counters if self._exists(c)}
            runtime.flush()
            readings = [await self._result(counter, ticket) for counter, ticket in tickets.items()]
            if not runtime.fault:
                # So that the confirmed total agrees with what the reader is about to see.
                await runtime.saved(1.0)
        return [reading for reading in readings if reading is not None]

    async def _result(self, counter: Counter, ticket: int) -> Reading | None:
        def ready() -> bool:
            return counter.exact_reads >= ticket or not self._exists(counter)

        await self._runtime.until(counter.name, ready, _EXACT_WAIT_SECONDS)
        if not self._exists(counter):
            return None
        now = clock()
        return self._hub.exact_reading(counter, ticket, now) or self._hub.reading(counter, now)

    def _exists(self, counter: Counter) -> bool:
        return self._hub.counters.get(counter.name) is counter
