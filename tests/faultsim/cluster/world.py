"""The database, the coordinators and the hosts of one run."""

import collections
import random

from coordinator.core import steps, sums
from coordinator.core.coordinator import CoordinatorCore
from coordinator.core.limits import Limits
from coordinator.core.recovery import Start
from site_agent.core.decision import Terms
from tallywire.series import is_plain, series_key, series_of
from tests.faultsim.clock import Clock
from tests.faultsim.cluster.database import Database
from tests.faultsim.cluster.host import Host
from tests.faultsim.cluster.node import Node
from tests.faultsim.cluster.truth import Truth
from tests.faultsim.ledger import require
from tests.faultsim.plan import draw_settings

EPOCH_SECONDS = 1_800_000_000  # The true time when a run begins.
WINDOW_SECONDS = 5
MAX_HEALING_SECONDS = 60
_LIMITS = Limits()


class World:
    def __init__(self, seed, trace):
        self.rng = rng = random.Random(seed)
        self.clock = Clock()
        self.seen = collections.Counter()  # To show what was exercised.
        self.truth = Truth(self.seen)
        self._trace = trace
        self.settings = draw_settings(rng)
        self.shards = rng.choice((1, 1, 2, 2, 3, 4))
        self.latency_seconds = rng.choice((0.002, 0.03, 0.15))
        self.linger_seconds = rng.choice((0, 0, 0.3))
        self.addresses = ("c0", "c1", "c2", "c3")
        # The letters spread them over the shards.
        name, labels = rng.choice("abcdefgh"), [{"x": x} for x in rng.sample("abcdefgh", 2)]
        windowed = series_key("w", f"{WINDOW_SECONDS}s", labels[0])
        self.keys = rng.sample([name, name, windowed, *(series_key("s", "", x) for x in labels)], 3)
        self.keys = list(dict.fromkeys(self.keys))
        quota = series_key("q", rng.choice(("", "", "10s")), labels[0])
        self.quota = Terms(quota, rng.choice((4, 10, 300)))
        self.database = Database(self.clock, self.shards)
        self.nodes = {}
        self.stragglers = []  # Calls that get to the database only when all else is over.
        self.log(self.shards, "shards", self.keys, self.quota, self.settings)
        for _ in range(rng.choice((1, 2, 2, 2, 3))):
            self.start_node()
        self.hosts = [
            Host(self, f"site{number}", has_folder=rng.random() < 0.8)
            for number in range(rng.choice((1, 2, 2)))
        ]

    @property
    def wall(self):
        return EPOCH_SECONDS + self.clock.now

    def log(self, *words):
        if self._trace:
            self._trace(f"{self.clock.now:8.3f}", *words)

    def delay(self):
        return self.latency_seconds * self.rng.random()

    def start_node(self):
        if free := [each for each in self.addresses if each not in self.nodes]:
            address = self.rng.choice(free)
            self.nodes[address] = Node(self, address)

    def new_core(self, records, now):
        run = 1 + self.rng.getrandbits(62)
        start = Start(run, int(self.wall * 1e6), now, True, records, self.wall)
        core = CoordinatorCore(self.settings, _LIMITS, start)
        core.state.counters.chance.rng = self.rng
        return core

    def wait(self, condition, promise):
        deadline = self.clock.now + MAX_HEALING_SECONDS
        while not condition():
            require(self.clock.now < deadline, promise)
            self.clock.run(0.2)

    def read(self, tenure, key, on_readings=lambda readings: None):
        """Reads a key exactly, as `Shard` does. The readings are by place, or None if it fails."""
        for host in self.hosts:
            if host.core and host.has_opened(key):
                host.life.on_record.add(key)
        due, series = self.truth.due(key), series_of(key)
        starts = range(EPOCH_SECONDS, int(self.wall) + 1, WINDOW_SECONDS)
        places = [(key, start) for start in starts] if series.window_id else [key]

        def on_result(result):
            readings = None if result is None else dict(zip(places, result, strict=False))
            for place, reading in (readings or {}).items():
                self.truth.check_reading(place, reading, due)
            on_readings(readings)

        def on_flushed():
            if series.window_id:
                spans = [(start, start + WINDOW_SECONDS) for start in starts]
                tenure.ask(steps.ReadHistory(series, spans, True), on_result)
                return
            tenure.step(steps.Look())
            core = tenure.core
            on_result(None if core.deposed else [sums.total(core.state, series, None, True)])

        def on_answer(result):
            return on_result(None) if result is None else tenure.node.after(0, on_flushed)

        if is_plain(key):
            tenure.ask(steps.ReadExactly([key]), on_result)
        else:
            tenure.ask(steps.FlushSites(), on_answer)
