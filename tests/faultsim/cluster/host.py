"""A machine on which site processes follow one another."""

import collections

from site_agent.core.incarnation import Snapshot
from site_agent.core.parts import folder_entries
from site_agent.core.site import SiteCore
from site_agent.core.stream import LinkSettings
from site_agent.runtime.saver import SAVE_SECONDS
from tallywire.protocols.coins import Chance
from tallywire.series import is_plain
from tests.faultsim.cluster.driver import Driver
from tests.faultsim.ledger import require


class Host:
    def __init__(self, world, name, has_folder):
        self.world, self.name = world, name
        self.folder = {} if has_folder else None
        self.core = None  # While a process runs.
        self.drivers = {}
        self._lives = 0
        self.start()

    @property
    def is_counting(self):
        return self.core is not None and not self.core.live.leaving

    @property
    def is_settled(self):
        core = self.core
        is_heard = self.is_counting and core.is_connected and not core.handover.queue
        return is_heard and not any(part.unopened for part in core.parts)

    def start(self):
        if self.core is not None:
            return
        world, self._lives = self.world, self._lives + 1
        settings = LinkSettings(self.name, durable=self.folder is not None)
        settings.linger_seconds = world.linger_seconds
        own, leftovers = Snapshot(f"{self.name}-{self._lives}"), list((self.folder or {}).values())
        world.seen["folder handed in"] += bool(leftovers)
        self.core = SiteCore(own, settings, Chance(world.rng), leftovers)
        self.life, self._welcomed = world.truth.new_life(), set()
        self._unsaved, self._is_traceable = collections.Counter(), False
        self.drivers = {self.core.handover: Driver(self, self.core.handover)} if leftovers else {}
        self.rewire()

    def rewire(self):
        self.core.is_rewired = False
        for each in self.core.drivers:
            if each not in self.drivers:
                self.drivers[each] = Driver(self, each)
        self._wake_all()

    def count(self, key, events):
        part = self.core.part_for(key)
        self.core.advance(self.world.wall)
        counter = part.counter(key)
        part.add(counter, events)
        place = (key, counter.span.start) if counter.span else key
        self.world.truth.add(self.life, place, events)
        if self.folder is not None and not self._unsaved:
            self.world.clock.after(SAVE_SECONDS, self._save_on_time, self.core)
        self._unsaved[place] += events
        self.announce()

    def take(self, terms, amount):
        core, world = self.core, self.world
        core.advance(world.wall)
        request = core.desk.request([terms], amount, world.clock.now)
        if request.decision is None:
            request.wake = lambda: world.truth.on_decision(request)
            world.clock.after(request.deadline - world.clock.now, self._give_up, core, request)
        else:
            world.truth.on_decision(request)
        self.announce()
        return request

    def has_opened(self, key):
        """Whether the key's shard has told this process that it is on record."""
        part = self.core.part_for(key)
        if is_plain(key):
            return key in part.counters and part.counters[key].generation
        return part.previous_run

    def note_welcomes(self):
        for shard, part in enumerate(self.core.parts):
            if part.previous_run and shard not in self._welcomed:
                self._welcomed.add(shard)
                self.life.unknown |= _ended_windows(part)
        if self.life.unknown:
            self.life.unknown &= set().union(*map(_ended_windows, self.core.parts))

    def announce(self):
        self.tell_decisions()
        for driver in self.drivers.values():
            driver.on_news()

    def tell_decisions(self):
        while decided := self.core.desk.decided:
            decided.pop().wake()

    def leave(self, *patience_seconds):
        self.core.leave(self.world.clock.now, *patience_seconds)
        self._wake_all()

    def crash(self):
        for place, events in self._unsaved.items():
            self.world.truth.add(self.life, place, -events)
        self.world.truth.has_vanished |= not self._is_traceable
        for driver in self.drivers.values():
            driver.stop()
        self.core, self.drivers = None, {}

    def on_finished(self, steppable):
        del self.drivers[steppable]
        if self.drivers:
            return
        core = self.core
        require(core.live.leaving, "a site runs until it is closed", self.name)
        if core.is_handed_in:
            self.world.seen["site closed"] += 1
            self.life.on_record.update(self.world.keys)
            self.life.unknown.clear()
        self.save(core.live)
        self.crash()

    def save(self, incarnation):
        parts = incarnation.siblings
        if parts is self.core.parts:
            self._unsaved.clear()
            # The next process tells a shard nothing of a part that is empty and was never welcomed.
            is_told = all(part.previous_run or part.counters or part.closed for part in parts)
            self._is_traceable = is_told and len(parts) == self.world.shards
        for keep, drop in folder_entries(parts) if self.folder is not None else ():
            for name in drop:
                self.folder.pop(name, None)
            if keep is not None:
                self.folder[keep.incarnation] = keep

    def _wake_all(self):
        for driver in self.drivers.values():
            driver.wake()

    def _give_up(self, core, request):
        if core is self.core and request.decision is None:
            core.advance(self.world.wall)
            core.desk.give_up(request)
            self.announce()

    def _save_on_time(self, core):
        if core is self.core and self._unsaved:
            self.save(core.live)


def _ended_windows(part):
    """Those whose totals have yet to be stored."""
    return {(counter.name, counter.span.start) for counter in part.closed}
