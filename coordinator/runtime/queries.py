"""The one way to ask about a coordinator: for gRPC, HTTP, the metrics and the page alike."""

import asyncio
import contextlib
import dataclasses
import heapq
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Mapping

from prometheus_client import Metric

from coordinator.core import steps
from coordinator.runtime.choice import Choice
from coordinator.runtime.figures import EventsSinceStart, all_figures, figures_of, lost_sites
from coordinator.runtime.loop import ANY_STEP, HEALTH, Runtime, clock
from coordinator.runtime.quota_figures import current_quotas
from coordinator.runtime.readings import Readings
from coordinator.runtime.shard import Shard
from coordinator.runtime.views import CounterFigures, LabSite, Observation, SiteFigures
from tallywire.errors import LimitError, UnknownCounterError
from tallywire.reading import MAX_PUBLISHED, Reading

WATCH_POLL_SECONDS = 0.5
# For all watchers together, so that a crowd of them leaves the event loop to the sites.
MAX_READINGS_PER_SECOND = 2_000
# Only a fault makes an observation wait this long. It then answers with what it has.
OBSERVE_TIMEOUT_SECONDS = 10.0


class Queries:
    """Gives values, never a part of the core. Whatever changes anything goes through a step.

    A name that is impossible raises UsageError, and one that has to exist UnknownCounterError.
    """

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._state = state = runtime.core.state
        self.settings = state.settings
        self.traffic = runtime.traffic
        self.events = EventsSinceStart(state)
        self.true_counts: dict[str, int] = {}  # What an adversary supplied, the newest name last.
        self._counters = state.counters.by_name
        self._watchers = 0
        self.limits = state.limits
        self.readings = Readings([Shard(runtime)], state.limits.keep_windows)

    # Readings.

    async def watch(self, choice: Choice) -> AsyncGenerator[Reading, None]:
        """Each reading is taken when it is asked for, so nothing queues up for a slow watcher."""
        last = None
        with self._watching(), self._runtime.listening(choice.name) as changed:
            while True:
                changed.clear()
                started = clock()
                try:
                    reading: Reading | None = await self.readings.get(choice)
                except UnknownCounterError:
                    reading = last and _deleted(last)
                # A sum over many series must leave most of the time to the sites.
                pause = self._watchers * max(1 / MAX_READINGS_PER_SECOND, 4 * (clock() - started))
                if reading is not None and reading != last:
                    last = reading
                    yield reading
                await asyncio.sleep(pause)
                # A window ends, or a site goes stale, without a change to any one counter.
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(WATCH_POLL_SECONDS):
                        await changed.wait()

    async def delete(self, choice: Choice) -> None:
        self.true_counts.pop(choice.name, None)
        await self.readings.delete(choice)

    # Figures.

    def figures(self, name: str) -> CounterFigures | None:
        counter = self._counters.get(name)
        return figures_of(self._state, counter) if counter else None

    def all_figures(self) -> Iterator[CounterFigures]:
        """Each is taken when it is asked for, and the core may run in between."""
        return all_figures(self._runtime.look())

    def quota_figures(self) -> Iterator[tuple[str, int, int]]:
        """The key, the limit and what is used. Each is taken when it is asked for."""
        state = self._runtime.look()
        return ((q.key, q.limit, max(q.totals.used, 0)) for q in current_quotas(state, state.wall))

    @property
    def unguaranteed_decisions(self) -> int:
        return self._state.quotas.unguaranteed

    @property
    def dropped_events(self) -> int:
        return self._state.series.dropped_events

    def sites_by_state(self) -> dict[str, int]:
        sites = self._state.sites
        stale = len(sites.stale_since())
        lost = lost_sites(self._runtime.look())
        return {"connected": len(sites.by_incarnation) - stale, "stale": stale, "lost": lost}

    def sites(self, most: int, name: str | None = None) -> list[SiteFigures]:
        """The stale ones first, and then by name, with their shares of a counter."""
        table, counter = self._state.sites, self._counters.get(name or "")
        stale, every = table.stale_since(), table.by_incarnation.values()
        listed = []
        for site in heapq.nsmallest(most, every, key=lambda site: (site not in stale, site.name)):
            account = site.accounts.get(counter) if counter else None
            seconds = clock() - stale[site] if site in stale else None
            listed.append(SiteFigures(site.name, seconds, account.estimate if account else None))
        return listed

    def collection_seconds(self) -> list[Metric]:
        return list(self._runtime.collection_seconds.collect())

    @property
    def fault(self) -> str | None:
        """Why the coordinator is not healthy, in words that anyone may see."""
        return self._state.store.fault

    async def faults(self) -> AsyncIterator[str | None]:
        """The present one, and then each change."""
        with self._runtime.listening(HEALTH) as changed:
            while True:
                changed.clear()
                yield self.fault
                await changed.wait()

    # For an adversary.

    def lab_sites(self) -> list[LabSite]:
        return [
            LabSite(site.incarnation, site.name, stream.host, stream.hello.lab_address)
            for site in self._state.sites.by_incarnation.values()
            if (stream := site.stream) and stream.hello.lab_address
        ]

    def seed(self, seed: str) -> None:
        self._runtime.step(steps.Seed(seed))

    async def observe(
        self, name: str, marks: Mapping[str, int], true_count: int | None
    ) -> Observation:
        """Waits until so many messages of each incarnation, and all they caused, are handled."""
        waiting = list(marks.items())
        if not self._is_at_rest(name, waiting):
            with self._runtime.listening(ANY_STEP) as stepped, contextlib.suppress(TimeoutError):
                async with asyncio.timeout(OBSERVE_TIMEOUT_SECONDS):
                    while not self._is_at_rest(name, waiting):
                        await stepped.wait()
                        stepped.clear()
        sent: dict[str, tuple[object, int]] = {
            site.incarnation: (id(stream), stream.sent)
            for site in self._state.sites.by_incarnation.values()
            if (stream := site.stream)
        }
        if (counter := self._counters.get(name)) is None:
            return Observation(0, 0, sent)
        if true_count is not None:
            self.true_counts[name] = true_count
        protocol = counter.protocol
        return Observation(min(protocol.estimate, MAX_PUBLISHED), protocol.rounds, sent)

    def _is_at_rest(self, name: str, marks: list[tuple[str, int]]) -> bool:
        while marks:
            site = self._state.sites.by_incarnation.get(marks[-1][0])
            if site and site.stream and site.stream.handled < marks[-1][1]:
                return False
            marks.pop()
        counter = self._counters.get(name)
        return counter is None or counter.at_rest

    @contextlib.contextmanager
    def _watching(self) -> Iterator[None]:
        limit = self._state.limits.max_watchers
        if self._watchers >= limit:
            raise LimitError(f"it has its limit of {limit} watchers; raise --max-watchers")
        self._watchers += 1
        try:
            yield
        finally:
            self._watchers -= 1


def _deleted(last: Reading) -> Reading:
    nothing = dict.fromkeys(("estimate", "low", "high", "sites", "stale_sites", "lost_sites"), 0)
    return dataclasses.replace(last, **nothing, exact=True, bounded=True)  # type: ignore[arg-type]
