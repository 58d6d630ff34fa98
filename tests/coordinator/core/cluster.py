"""A coordinator and its sites, with a network, a disk and a clock that the test works by hand."""

import asyncio
import itertools
import math
import random
from collections import defaultdict

from coordinator.core import steps
from coordinator.core.coordinator import CoordinatorCore
from coordinator.core.limits import SAVE_SECONDS, Limits
from coordinator.core.recovery import Start
from coordinator.core.stream import Stream
from coordinator.storage.contract import carry_out
from coordinator.storage.memory import MemoryStore, at_once
from coordinator.storage.sqlite import SqliteStore
from site_agent.core import steps as site_steps
from site_agent.core.incarnation import Snapshot
from site_agent.core.site import SiteCore
from site_agent.core.stream import LinkSettings
from tallywire.protocols.coins import Chance
from tallywire.protocols.settings import Settings

# With four sites, the step is a sixteenth of the total, rounded down to a power of two.
SETTINGS = Settings(epsilon=0.125, c=1)
EPOCH = 1_800_000_000


class Cluster:
    """After each call, everything has arrived that is not held back."""

    def __init__(self, settings=SETTINGS, store=None, **limits):
        self.settings, self.limits = settings, Limits(**limits)
        self.store = store or MemoryStore()
        self.sites = []
        self.now = 0.0
        self.clock_error = 0.0
        self.disk_is_slow = False  # Then a save stays out.
        self.log = []
        self._numbers = itertools.count(1)
        self.restart(is_first=True)

    def restart(self, first_generation=None, is_first=False):
        """Without warning, as after kill -9. The first run knows that there was no earlier one."""
        for site in self.sites:
            site.drop_stream()
        if not self.store.durable and self.sites:
            self.store = MemoryStore()
        run = next(self._numbers)
        records = self._complete(self.store.load())
        if is_first and records.history == "new":
            records.history = "whole"
        generation = run * 1_000 if first_generation is None else first_generation
        start = Start(run, generation, self.now, self.store.durable, records, self.wall)
        self.core = CoordinatorCore(self.settings, self.limits, start)
        self.state = self.core.state
        self.unread, self.answers, self.store_call = defaultdict(list), {}, None
        self.step(steps.Seed(str(run)))

    @property
    def wall(self):
        return EPOCH + self.now + self.clock_error

    def step(self, input):
        effects = self.core.step(input, self.now, self.wall)
        for delivery in effects.deliveries:
            self.unread[delivery.stream] += delivery.messages
        self.answers |= {answer.request: answer for answer in effects.answers}
        self.log += [notice.text for notice in effects.notices]
        self.store_call = effects.store or self.store_call
        return effects

    def open_stream(self):
        stream = Stream()
        self.step(steps.Connected(stream))
        return stream

    def join(self, snapshot=None, timed=False, **totals):
        """Connects a new site that has counted these already, or one that hands in a snapshot.

        Only a `timed` one sends checkpoints and heartbeats.
        """
        number = next(self._numbers)
        own = Snapshot(f"site-{number}", 0, {name: (0, n) for name, n in totals.items()})
        settings, chance = LinkSettings("web", timed=timed), Chance(random.Random(number))
        core = SiteCore(own, settings, chance, [snapshot] if snapshot else [])
        site = Site(self, core, core.handover.queue[0] if snapshot else core.link)
        self.sites.append(site)
        site.connect()
        return site

    def wait(self, seconds):
        self.now += seconds
        self.step(steps.Tick())
        self.settle()

    def run(self, seconds):
        """Unlike `wait`, it misses nothing that falls due on the way."""
        for _ in range(round(seconds * 4)):
            self.wait(1 / 4)

    def settle(self):
        while any([self._call_store(), *(site.exchange() for site in self.sites)]):
            pass
        self.sites = [site for site in self.sites if not site.live.handed_in]

    def ask(self, request):
        """Its answer, or None while it waits."""
        self.step(request)
        self.settle()
        return self.answers.pop(request, None)

    def counter(self, name="events"):
        return self.state.counters.by_name[name]

    def reading(self, name="events"):
        return self.state.reading(self.counter(name))

    def collect(self, name="events"):
        """The result of an exact read, or None while it waits for a site."""
        self.wait(1)
        self.step(request := steps.ReadExactly([name]))
        self.wait(1 / 8)  # Past the least time between two collections, and exact as a float.
        answer = self.answers.pop(request, None)
        return answer and answer.result[0]

    def delete(self, name="events"):
        self.ask(steps.Delete(name))

    @property
    def estimate(self):
        return self.reading().estimate

    @property
    def sampled(self):
        return self.protocol.estimate

    @property
    def confirmed(self):
        """Once what nobody waits for has had the time to be saved."""
        self.wait(SAVE_SECONDS)
        return self.state.writes.confirmed(self.counter())

    @property
    def protocol(self):
        return self.counter().protocol

    def _call_store(self):
        call = self.store_call
        if call is None or (self.disk_is_slow and isinstance(call, steps.Save)):
            return False
        self.store_call = None
        self.step(self._complete(carry_out(self.store, call)))
        return True

    def _complete(self, call):
        return asyncio.run(call) if isinstance(self.store, SqliteStore) else at_once(call)


class Site:
    def __init__(self, cluster, core, link):
        self.core, self.link, self.live = core, link, link.incarnation
        self.stream = None
        self.said, self.heard, self.log = [], [], []
        self.clock_error = 0.0
        self._cluster = cluster
        self._hears = True

    def connect(self):
        self.stream = self._cluster.open_stream()
        self.step(site_steps.Connected())
        self.release()

    def cut(self):
        self._cluster.step(steps.Disconnected(self.stream))
        self.drop_stream()
        self._cluster.settle()

    def drop_stream(self):
        """The site's end alone."""
        self.stream = None
        self.step(site_steps.Broken("it was cut"))

    def hold(self, hears=False):
        """It cannot write, and unless it `hears`, cannot read either."""
        self.step(site_steps.Written(has_room=False))
        self._hears = hears

    def release(self):
        self.step(site_steps.Written(has_room=True))
        self._hears = True
        self._cluster.settle()

    def write_once(self):
        """For a site that is held: sends what is waiting, and returns it."""
        self.step(site_steps.Written(has_room=True))
        messages = self.step(site_steps.Tick())
        self.step(site_steps.Written(has_room=False))
        return messages

    def count(self, events, name="events"):
        """Chance plays no part where this is a multiple of the step."""
        self._tell_time()
        self.live.add(self.live.counter(name), events)
        self._cluster.settle()

    def count_unsampled(self, events):
        self.live.counter("events").half.total += events

    def leave(self):
        self.core.leave(self._cluster.now, math.inf)
        self._cluster.settle()

    def step(self, input):
        """Returns what it has sent."""
        self._tell_time()
        effects = self.link.step(input, self._cluster.now)
        self.log += [notice.text for notice in effects.notices]
        if effects.hang_up and self.stream is not None:
            self._cluster.step(steps.Disconnected(self.stream))
            self._cluster.unread.pop(self.stream, None)
            self.stream = None
        if effects.send:
            self.said += effects.send
            self._cluster.step(steps.Received(self.stream, effects.send))
        return effects.send

    def exchange(self):
        """Says whether anything moved."""
        stream = self.stream
        if stream is None:
            return False
        if self._hears and (down := self._cluster.unread.pop(stream, None)):
            self.heard += down
            self.step(site_steps.Received(down))
            return True
        if stream.ending and self._hears:
            self.drop_stream()
            return True
        return bool(self.step(site_steps.Tick()))

    def _tell_time(self):
        if not self.live.has_ended:
            self.live.advance(EPOCH + self._cluster.now + self.clock_error)
