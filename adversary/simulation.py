"""A cluster in memory: the servers' own objects, with messages handed from one to the other."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from adversary.target import Batch
from coordinator.core import steps
from coordinator.core.coordinator import CoordinatorCore
from coordinator.core.limits import Limits
from coordinator.core.records import Records
from coordinator.core.recovery import Start
from coordinator.core.stream import Stream
from coordinator.storage.contract import carry_out
from coordinator.storage.memory import MemoryStore, at_once
from site_agent.core import steps as site_steps
from site_agent.core.incarnation import Snapshot
from site_agent.core.site import SiteCore
from site_agent.core.stream import LinkSettings
from tallywire.errors import TallywireError
from tallywire.messages import PROTOCOL_MESSAGES, Message
from tallywire.protocols.coins import Chance
from tallywire.protocols.settings import Settings
from tallywire.reading import Reading
from tallywire.wire.traffic import Cost, Traffic

COUNTER = "events"
MAX_SITES = 100_000

_TICK = site_steps.Tick()


def seed_for(seed: int | None, part: object) -> str:
    """The seed of one part of a run. It is the same on real processes, and so is the trace."""
    return "" if seed is None else f"{seed}/{part}"


class _Unsized(Traffic):
    """Counts the protocols' messages, and leaves out the slow part: their bits and bytes."""

    _messages = 0

    def record(self, messages: Iterable[Message]) -> None:
        for message in messages:
            if type(message) in PROTOCOL_MESSAGES:
                self._messages += 1

    def of_protocol(self) -> Cost:
        # Read after every message, and a named tuple's own constructor is slow.
        return tuple.__new__(Cost, (self._messages, 0, 0))


class _Node:
    __slots__ = ("core", "counter", "granted", "index", "live", "stream")

    def __init__(self, index: int, core: SiteCore) -> None:
        self.index = index
        self.core = core
        self.live = core.live
        self.counter = core.live.counter(COUNTER)
        self.stream: Stream | None = None
        self.granted = 0  # Quiet events that `play` may count without telling the core.


class SimulatedCluster:
    """Messages arrive at once, as in the paper, unless a site's are held."""

    start = 0

    def __init__(
        self, settings: Settings, sites: int, seed: int, coins: str = "skip", sized: bool = True
    ) -> None:
        """Without `sized` it runs faster, and its traffic is a number of messages alone."""
        self.protocol = settings.protocol
        self.epsilon = settings.epsilon
        self.now = 0.0
        limits = Limits(max_sites=MAX_SITES, lost_after_seconds=math.inf)
        start = Start(run=1, first_generation=0, records=Records(history="whole"))
        self.coordinator = CoordinatorCore(settings, limits, start)
        self._deliveries: deque[steps.Delivery] = deque()
        self._answers: list[steps.Answer] = []
        self._step(steps.Seed(seed_for(seed, "coordinator")))
        self._seed = seed
        self._fresh = coins == "fresh"
        self._store = MemoryStore()
        self._traffic = Traffic() if sized else _Unsized()
        self._nodes: list[_Node] = []
        self._left: list[int] = []  # What remains of each node's grant.
        self._by_stream: dict[Stream, _Node] = {}
        for _ in range(sites):
            self.join()
        self.counter = self.coordinator.state.counters.by_name[COUNTER]

    @property
    def sites(self) -> int:
        return len(self._nodes)

    @property
    def estimate(self) -> int:
        return self.counter.protocol.estimate

    @property
    def rounds(self) -> int:
        return self.counter.protocol.rounds

    @property
    def step(self) -> int:
        return self.counter.protocol.step

    @property
    def traffic(self) -> Cost:
        return self._traffic.of_protocol()

    def traffic_by_type(self) -> dict[str, Cost]:
        return {name: cost for (_, name), cost in self._traffic.by_type().items()}

    def feed(self, site: int, limit: int) -> tuple[int, bool]:
        node = self._nodes[site]
        if node.granted:
            self._catch_up(node)
        events = node.live.feed(node.counter, limit)
        if not node.counter.half.outbox:
            return events, False
        self._tell(node, _TICK)
        return events, True

    def inject(self, batch: Batch) -> None:
        for site, events in batch.singles.items():
            while events:
                events -= self.feed(site, events)[0]
        for site, weights in batch.weights.items():
            for weight in weights:
                self.add(site, weight)

    def add(self, site: int, weight: int) -> None:
        node = self._nodes[site]
        self._catch_up(node)
        node.live.add(node.counter, weight)
        if node.counter.half.outbox:
            self._tell(node, _TICK)

    def peek(self, site: int) -> int:
        """Reads a site's memory: how many events it is certain to take without a message."""
        node = self._nodes[site]
        if node.granted:
            self._catch_up(node)
        return node.counter.half.quiet

    def play(self, sites: Sequence[int]) -> Iterator[int]:
        """One event at each site in turn. Pauses after each message, with the number so far."""
        left, nodes = self._left, self._nodes
        for position, site in enumerate(sites, 1):
            if left[site]:
                left[site] -= 1
            # Looked up only when an event is at hand, so that coins are drawn as on a real site.
            elif not nodes[site].granted and (quiet := nodes[site].counter.half.quiet):
                nodes[site].granted = quiet
                left[site] = quiet - 1
            else:
                # The granted events send nothing, so they can go in together with this one.
                events, nodes[site].granted = nodes[site].granted + 1, 0
                if self.feed(site, events)[1]:
                    yield position

    def reading(self, exact: bool = False) -> Reading:
        if not exact:
            return self.coordinator.state.reading(self.counter)
        self._step(steps.ReadExactly([COUNTER]))
        self._settle()
        while not self._answers:
            self.wait(0.1)
        reading: Reading = self._answers.pop().result[0]
        return reading

    def wait(self, seconds: float) -> None:
        self.now += seconds
        self._step(steps.Tick())
        self._settle()

    def join(self, total: int = 0) -> int:
        """Adds a site that has counted `total` events already, and returns its number."""
        site = len(self._nodes)
        chance = Chance(fresh=self._fresh)
        chance.seed(seed_for(self._seed, site))
        name = f"site-{site}"
        node = _Node(site, SiteCore(Snapshot(name), LinkSettings(name, timed=False), chance))
        node.live.add(node.counter, total)
        self._nodes.append(node)
        self._left.append(0)
        self.connect(site)
        return site

    def connect(self, site: int) -> None:
        node = self._nodes[site]
        node.stream = Stream()
        self._by_stream[node.stream] = node
        self._step(steps.Connected(node.stream))
        self._tell(node, site_steps.Connected())

    def disconnect(self, site: int) -> None:
        node = self._nodes[site]
        assert node.stream is not None
        self._catch_up(node)
        del self._by_stream[node.stream]
        self._step(steps.Disconnected(node.stream))
        node.stream = None
        self._tell(node, site_steps.Broken("it was disconnected"))

    def leave(self, site: int) -> None:
        node = self._nodes[site]
        self._catch_up(node)
        node.core.leave(self.now, math.inf)
        self._tell(node, _TICK)

    def hold(self, site: int) -> None:
        """Keeps a site's messages from the coordinator. It still hears what is sent to it."""
        self._tell(self._nodes[site], site_steps.Written(has_room=False))

    def release(self, site: int) -> None:
        self._tell(self._nodes[site], site_steps.Written(has_room=True))
        self._tell(self._nodes[site], _TICK)

    def _catch_up(self, node: _Node) -> None:
        if used := node.granted - self._left[node.index]:
            node.live.feed(node.counter, used)
        node.granted = self._left[node.index] = 0

    def _tell(self, node: _Node, input: site_steps.Input) -> None:
        self._step_site(node, input)
        if self._deliveries:
            self._settle()

    def _step_site(self, node: _Node, input: site_steps.Input) -> None:
        messages = node.core.link.step(input, self.now).send
        if messages and node.stream is not None:
            self._traffic.record(messages)
            self._step(steps.Received(node.stream, messages))

    def _step(self, input: steps.Input) -> None:
        effects = self.coordinator.step(input, self.now)
        if effects.deliveries or effects.answers:
            self._deliveries += effects.deliveries
            self._answers += effects.answers
        if effects.store is not None:
            self._step(at_once(carry_out(self._store, effects.store)))

    def _settle(self) -> None:
        while self._deliveries:
            stream, messages, ending, _ = self._deliveries.popleft()
            if (node := self._by_stream.get(stream)) is None:
                continue
            if ending and ending.kind != "done":
                raise TallywireError(f"the coordinator dismissed a site: {ending.reason}")
            if messages:
                if node.granted:
                    self._catch_up(node)
                self._traffic.record(messages)
                self._step_site(node, site_steps.Received(messages))
