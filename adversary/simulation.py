"""A cluster in memory: the servers' own objects, with messages handed from one to the other."""

from collections.abc import Iterable, Iterator, Sequence

from adversary.target import Batch
from coordinator.core.coordinator import Hub, Start
from coordinator.core.limits import Limits
from coordinator.core.stream import Stream
from coordinator.storage.memory import MemoryStore
from site_agent.core.counters import SiteCore, Snapshot
from tallywire.errors import TallywireError
from tallywire.messages import PROTOCOL_MESSAGES, Message
from tallywire.protocols.coins import Chance
from tallywire.protocols.settings import Settings
from tallywire.reading import Reading
from tallywire.wire.traffic import Cost, Traffic

COUNTER = "events"
MAX_SITES = 100_000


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
    __slots__ = ("core", "granted", "held", "index", "stream", "tally")

    def __init__(self, index: int, core: SiteCore) -> None:
        self.index = index
        self.core = core
        self.tally = core.tally(COUNTER)
        self.stream: Stream | None = None
        self.held = False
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
        self.hub = Hub(settings, Limits(max_sites=MAX_SITES), Start(run=1, first_generation=0))
        self.hub.chance.seed(seed_for(seed, "coordinator"))
        self._seed = seed
        self._fresh = coins == "fresh"
        self._store = MemoryStore()
        self._traffic = Traffic() if sized else _Unsized()
        self._nodes: list[_Node] = []
        self._left: list[int] = []  # What remains of each node's grant.
        self._by_stream: dict[Stream, _Node] = {}
        for _ in range(sites):
            self.join()
        self._counter = self.hub.counters[COUNTER]

    @property
    def sites(self) -> int:
        return len(self._nodes)

    @property
    def estimate(self) -> int:
        return self._counter.protocol.estimate

    @property
    def rounds(self) -> int:
        return self._counter.protocol.rounds

    @property
    def step(self) -> int:
        return self._counter.protocol.step

    @property
    def traffic(self) -> Cost:
        return self._traffic.of_protocol()

    def traffic_by_type(self) -> dict[str, Cost]:
        return {name: cost for (_, name), cost in self._traffic.by_type().items()}

    def feed(self, site: int, limit: int) -> tuple[int, bool]:
        node = self._nodes[site]
        if node.granted:
            self._catch_up(node)
        events = node.core.feed(node.tally, limit)
        if not node.tally.half.outbox:
            return events, False
        self._send(node)
        if self.hub.ready:
            self._settle()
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
        node.core.add(node.tally, weight)
        self._send(node)
        self._settle()

    def peek(self, site: int) -> int:
        """Reads a site's memory: how many events it is certain to take without a message."""
        node = self._nodes[site]
        if node.granted:
            self._catch_up(node)
        return node.tally.half.quiet

    def play(self, sites: Sequence[int]) -> Iterator[int]:
        """One event at each site in turn. Pauses after each message, with the number so far."""
        left, nodes = self._left, self._nodes
        for position, site in enumerate(sites, 1):
            if left[site]:
                left[site] -= 1
            # Looked up only when an event is at hand, so that coins are drawn as on a real site.
            elif not nodes[site].granted and (quiet := nodes[site].tally.half.quiet):
                nodes[site].granted = quiet
                left[site] = quiet - 1
            else:
                # The granted events send nothing, so they can go in together with this one.
                events, nodes[site].granted = nodes[site].granted + 1, 0
                if self.feed(site, events)[1]:
                    yield position

    def reading(self, exact: bool = False) -> Reading:
        if not exact:
            return self.hub.reading(self._counter, self.now)
        ticket = self.hub.request_exact(self._counter, self.now)
        self._settle()
        while (reading := self.hub.exact_reading(self._counter, ticket, self.now)) is None:
            self.wait(0.1)
        return reading

    def wait(self, seconds: float) -> None:
        self.now += seconds
        self.hub.tick(self.now)
        self._settle()

    def join(self, total: int = 0) -> int:
        """Adds a site that has counted `total` events already, and returns its number."""
        site = len(self._nodes)
        chance = Chance(fresh=self._fresh)
        chance.seed(seed_for(self._seed, site))
        node = _Node(site, SiteCore(Snapshot(f"site-{site}"), f"site-{site}", chance))
        node.core.add(node.tally, total)
        self._nodes.append(node)
        self._left.append(0)
        self.connect(site)
        return site

    def connect(self, site: int) -> None:
        node = self._nodes[site]
        node.stream = self.hub.connect()
        self._by_stream[node.stream] = node
        node.core.connect()
        hello, *opens = node.core.take()
        self.hub.greet(node.stream, hello, self._store.find(node.core.incarnation), False, self.now)
        for message in opens:
            self.hub.receive(node.stream, message, self.now)
        self._settle()

    def disconnect(self, site: int) -> None:
        node = self._nodes[site]
        assert node.stream is not None
        self._catch_up(node)
        self.hub.disconnect(node.stream, self.now)
        del self._by_stream[node.stream]
        node.stream = None
        node.core.disconnect()
        self._settle()

    def leave(self, site: int) -> None:
        node = self._nodes[site]
        self._catch_up(node)
        node.core.leave()
        self._send(node)
        self._settle()

    def hold(self, site: int) -> None:
        """Keeps a site's messages from the coordinator. It still hears what is sent to it."""
        self._nodes[site].held = True

    def release(self, site: int) -> None:
        self._nodes[site].held = False
        self._send(self._nodes[site])
        self._settle()

    def _catch_up(self, node: _Node) -> None:
        if used := node.granted - self._left[node.index]:
            node.core.feed(node.tally, used)
        node.granted = self._left[node.index] = 0

    def _send(self, node: _Node) -> None:
        if node.stream is not None and not node.held:
            messages = node.core.take()
            self._traffic.record(messages)
            for message in messages:
                self.hub.receive(node.stream, message, self.now)

    def _settle(self) -> None:
        hub = self.hub
        while hub.ready or hub.journal.urgent:
            if hub.journal.urgent:
                batch = hub.journal.take()
                self._store.save(batch.records)
                hub.journal.on_saved(batch)
            streams = list(hub.ready)
            hub.ready.clear()
            for stream in streams:
                if node := self._by_stream.get(stream):
                    self._deliver(stream, node)

    def _deliver(self, stream: Stream, node: _Node) -> None:
        if stream.ending and stream.ending[0] != "done":
            raise TallywireError(f"the coordinator dismissed a site: {stream.ending[1]}")
        if node.granted:
            self._catch_up(node)
        messages = stream.take()
        self._traffic.record(messages)
        for message in messages:
            node.core.receive(message)
        if node.tally.half.outbox or node.core.leaving:
            self._send(node)
