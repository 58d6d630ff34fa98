"""A hub and its sites, with a network, a disk and a clock that the test works by hand."""

import itertools
import random

from coordinator.core.coordinator import Hub, Start
from coordinator.core.limits import Limits
from coordinator.storage.memory import MemoryStore
from site_agent.core.counters import SiteCore, Snapshot
from tallywire.protocols.coins import Chance
from tallywire.protocols.settings import Settings

# With four sites, the step is a sixteenth of the total, rounded down to a power of two.
SETTINGS = Settings(epsilon=0.125, c=1)


class Cluster:
    """After each call, everything has arrived that is not held back."""

    def __init__(self, settings=SETTINGS, store=None, **limits):
        self.settings, self.limits = settings, Limits(**limits)
        self.store = store or MemoryStore()
        self.sites = []
        self.now = 0.0
        self.disk_full = False
        self._numbers = itertools.count(1)
        self.restart()

    def restart(self):
        """Without warning, as after kill -9."""
        for site in self.sites:
            site.drop_stream()
        if not self.store.durable and self.sites:
            self.store = MemoryStore()
        run = next(self._numbers)
        start = Start(run, run * 1_000, self.now, self.store.durable, self.store.load())
        self.hub = Hub(self.settings, self.limits, start)
        self.hub.chance.seed(run)

    def join(self, snapshot=None, **totals):
        """Connects a new site that has counted these already, or one that hands in a snapshot."""
        number = next(self._numbers)
        own = Snapshot(f"site-{number}", 0, {name: (0, n) for name, n in totals.items()})
        chance = Chance(random.Random(number))
        site = Site(self, SiteCore(snapshot or own, "web", chance, handover=bool(snapshot)))
        self.sites.append(site)
        site.connect()
        return site

    def wait(self, seconds):
        self.now += seconds
        self.hub.tick(self.now)
        self.hub.sweep(self.now)
        self.settle()

    def settle(self):
        while any([self._save(), *(site.exchange() for site in self.sites)]):
            pass
        self.sites = [site for site in self.sites if not site.core.done]
        self.hub.ready.clear()

    def reading(self, name="events"):
        return self.hub.reading(self.hub.counters[name], self.now)

    def collect(self, name="events"):
        """The result of an exact read, or None while it waits for a site."""
        self.wait(1)
        counter = self.hub.counters[name]
        ticket = self.hub.request_exact(counter, self.now)
        self.wait(1 / 8)  # Past the least time between two collections, and exact as a float.
        return self.hub.exact_reading(counter, ticket, self.now)

    def delete(self, name="events"):
        self.hub.delete(self.hub.counters[name])
        self.settle()

    @property
    def estimate(self):
        return self.reading().estimate

    @property
    def confirmed(self):
        return self.hub.journal.confirmed(self.hub.counters["events"])

    @property
    def protocol(self):
        return self.hub.counters["events"].protocol

    def _save(self):
        journal = self.hub.journal
        if self.disk_full or not journal.dirty:
            return False
        batch = journal.take()
        self.store.save(batch.records)
        journal.on_saved(batch)
        return True


class Site:
    def __init__(self, cluster, core):
        self.core = core
        self.stream = None
        self.said, self.heard = [], []
        self._cluster = cluster
        self._speaks = self._hears = True

    def connect(self):
        self.stream = self._cluster.hub.connect()
        self.core.connect()
        self.release()

    def cut(self):
        self._cluster.hub.disconnect(self.stream, self._cluster.now)
        self.drop_stream()
        self._cluster.settle()

    def drop_stream(self):
        """The site's end alone."""
        self.stream = None
        self.core.disconnect()

    def hold(self, hears=False):
        """It cannot write, and unless it `hears`, cannot read either."""
        self._speaks, self._hears = False, hears

    def release(self):
        self._speaks = self._hears = True
        self._cluster.settle()

    def count(self, events, name="events"):
        """Chance plays no part where this is a multiple of the step."""
        self.core.add(self.core.tally(name), events)
        self._cluster.settle()

    def count_unsampled(self, events):
        self.core.tally("events").half.total += events

    def leave(self):
        self.core.leave()
        self._cluster.settle()

    def exchange(self):
        """Says whether anything moved."""
        stream = self.stream
        if stream is None:
            return False
        down = stream.take() if self._hears else []
        for message in down:
            self.core.receive(message)
        self.heard += down
        if stream.ending and self._hears:
            self._cluster.hub.disconnect(stream, self._cluster.now)
            self.drop_stream()
            return True
        up = self.core.take() if self._speaks else []
        for message in up:
            deliver(self._cluster, stream, message)
        self.said += up
        return bool(down or up)


def deliver(cluster, stream, message):
    """Hands the hub a message, as the server does."""
    if stream.handled:
        cluster.hub.receive(stream, message, cluster.now)
    else:
        record = cluster.store.find(getattr(message, "incarnation", ""))
        cluster.hub.greet(stream, message, record, cluster.store.has_evicted, cluster.now)
