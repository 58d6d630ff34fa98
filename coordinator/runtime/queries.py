"""The one way to ask about a coordinator: for gRPC, HTTP, the metrics and the page alike."""

import asyncio
import contextlib
import dataclasses
import itertools
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Mapping

from prometheus_client import Metric

from coordinator.core import steps
from coordinator.core.records import DeposedError
from coordinator.core.state import State
from coordinator.runtime import peer_values
from coordinator.runtime.choice import Choice
from coordinator.runtime.commons import ANY_STEP, HEALTH
from coordinator.runtime.figures import all_figures, sites_by_state
from coordinator.runtime.loop import Runtime, clock
from coordinator.runtime.node import CutOffError, Node, ShardAwayError
from coordinator.runtime.quota_figures import current_quotas
from coordinator.runtime.readings import Readings
from coordinator.runtime.shard import Shard
from coordinator.runtime.views import CounterFigures, LabSite, Observation, SiteFigures
from tallywire.errors import LimitError, TallywireError, UnknownCounterError, UsageError
from tallywire.reading import MAX_PUBLISHED, Reading
from tallywire.series import shard_of

WATCH_POLL_SECONDS = 0.5
WATCH_ELSEWHERE_SECONDS = 0.1  # Another coordinator's shards do not tell this one of changes.
MAX_WORK_SECONDS = 0.1  # A reading that took longer has waited for something.
# For all watchers together, so that a crowd of them leaves the event loop to the sites.
MAX_READINGS_PER_SECOND = 2_000
# Only a fault makes an observation wait this long. It then answers with what it has.
OBSERVE_TIMEOUT_SECONDS = 10.0


class Queries:
    """Gives values, never a part of the core. Whatever changes anything goes through a step.

    A name that is impossible raises UsageError, and one that has to exist UnknownCounterError.
    """

    def __init__(self, node: Node) -> None:
        self.settings, self.limits, self.traffic = node.settings, node.limits, node.commons.traffic
        self.readings = Readings(node)
        self.true_counts: dict[str, int] = {}  # What an adversary supplied, the newest name last.
        self._node = node
        self._commons = node.commons
        self._watchers = 0

    # Readings.

    async def watch(self, choice: Choice) -> AsyncGenerator[Reading, None]:
        """Each reading is taken when it is asked for, so nothing queues up for a slow watcher."""
        last = None
        with self._watching(), self._commons.listening(choice.name) as changed:
            while True:
                changed.clear()
                started = clock()
                try:
                    reading: Reading | None = await self.readings.get(choice)
                except UnknownCounterError:
                    reading = last and _deleted(last)
                except CutOffError:
                    raise
                except ShardAwayError:
                    reading = last and dataclasses.replace(last, exact=False, bounded=False)
                # A sum over many series must leave most of the time to the sites.
                seconds = min(clock() - started, MAX_WORK_SECONDS)
                pause = self._watchers * max(1 / MAX_READINGS_PER_SECOND, 4 * seconds)
                if reading is not None and reading != last:
                    last = reading
                    yield reading
                await asyncio.sleep(pause)
                # A window ends, or a site goes stale, without a change to any one counter.
                is_all_here = len(self._node.local) == self._node.shards
                seconds = WATCH_POLL_SECONDS if is_all_here else WATCH_ELSEWHERE_SECONDS
                timer = asyncio.get_running_loop().call_later(seconds, changed.set)
                await changed.wait()
                timer.cancel()

    async def delete(self, choice: Choice) -> None:
        self.true_counts.pop(choice.name, None)
        await self.readings.delete(choice)

    # Figures of the whole cluster.

    async def figures(self, key: str) -> CounterFigures | None:
        home = shard_of(key, self._node.shards)
        figures: CounterFigures | None = await self._node.ask(home, "figures", (key,), False)
        return figures

    async def sites(self, most: int, key: str | None) -> tuple[dict[str, int], list[SiteFigures]]:
        """How many are in each state, and some with their shares of a counter, the stale first."""
        shard = shard_of(key, self._node.shards) if key else next(iter(self._node.local), 0)
        by_state, listed = await self._node.ask(shard, "sites", (most, key), False)
        return by_state, listed

    async def status(self) -> tuple[dict[str, list[int]], int, list[SiteFigures]]:
        """Each coordinator's shards, their number, and the sites: stale if any shard says so."""
        node, sites = self._node, dict[str, SiteFigures]()
        coordinators = await node.coordinators()
        for shard in sorted(itertools.chain(*coordinators.values())):
            with contextlib.suppress(ShardAwayError):
                _, listed = await node.ask(shard, "sites", (node.limits.max_sites, None), False)
                for site in listed:
                    if site.stale_seconds is not None or site.incarnation not in sites:
                        sites[site.incarnation] = site
        return coordinators, node.shards, sorted(sites.values(), key=lambda site: site.name)

    async def answer_peer(self, shard: int, question: str, arguments: bytes) -> bytes | None:
        """None if the shard is not this coordinator's."""
        if (local := self._node.local.get(shard)) is None:
            return None
        try:
            if question.startswith("_") or question not in vars(Shard):
                raise UsageError("it does not know that question; upgrade it")
            return peer_values.dumps(await getattr(local, question)(*peer_values.loads(arguments)))
        except DeposedError:
            return None
        except TallywireError as error:
            return peer_values.dumps(error)

    # Figures of this coordinator's own shards.

    def all_figures(self) -> Iterator[CounterFigures]:
        """Each is taken when it is asked for, and the cores may run in between."""
        return itertools.chain.from_iterable(map(all_figures, self._states()))

    def quota_figures(self) -> Iterator[tuple[str, int, int]]:
        """The key, the limit and what is used. Each is taken when it is asked for."""
        quotas = (each for state in self._states() for each in current_quotas(state, state.wall))
        return ((quota.key, quota.limit, max(quota.totals.used, 0)) for quota in quotas)

    async def events_since_start(self, truths: Mapping[tuple[str, int], int]) -> int:
        return sum([await shard.events.total(truths) for shard in list(self._node.local.values())])

    @property
    def unguaranteed_decisions(self) -> int:
        return self._node.counts()["unguaranteed"]

    @property
    def dropped_events(self) -> int:
        return self._node.counts()["dropped"]

    def sites_by_state(self) -> dict[str, int]:
        """As the shard sees them that has the most to complain of."""
        counts = [sites_by_state(state) for state in self._states()]
        none = {"connected": 0, "stale": 0, "lost": 0}
        return max(counts, key=lambda each: (each["stale"], each["lost"]), default=none)

    def shard_figures(self) -> tuple[int, int, int]:
        """How many there are, how many are served here, and how often it has taken one."""
        return self._node.shards, len(self._states()), self._node.takeovers

    def collection_seconds(self) -> list[Metric]:
        return list(self._commons.collection_seconds.collect())

    @property
    def fault(self) -> str | None:
        """Why the coordinator is not healthy, in words that anyone may see."""
        return self._node.fault

    async def faults(self) -> AsyncIterator[str | None]:
        """The present one, and then each change."""
        with self._commons.listening(HEALTH) as changed:
            while True:
                changed.clear()
                yield self.fault
                await changed.wait()

    # For an adversary, and so with one shard that is always here.

    @property
    def _runtime(self) -> Runtime:
        return self._node.local[0].runtime

    @property
    def _state(self) -> State:
        return self._runtime.core.state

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
            with self._commons.listening(ANY_STEP) as stepped, contextlib.suppress(TimeoutError):
                async with asyncio.timeout(OBSERVE_TIMEOUT_SECONDS):
                    while not self._is_at_rest(name, waiting):
                        await stepped.wait()
                        stepped.clear()
        sent: dict[str, tuple[object, int]] = {
            site.incarnation: (id(stream), stream.sent)
            for site in self._state.sites.by_incarnation.values()
            if (stream := site.stream)
        }
        if (counter := self._state.counters.by_name.get(name)) is None:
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
        counter = self._state.counters.by_name.get(name)
        return counter is None or counter.at_rest

    def _states(self) -> list[State]:
        states = []
        for shard in list(self._node.local.values()):
            with contextlib.suppress(DeposedError):
                states.append(shard.runtime.look())
        return states

    @contextlib.contextmanager
    def _watching(self) -> Iterator[None]:
        limit = self.limits.max_watchers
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
