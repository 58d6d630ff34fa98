"""A machine with a disk, on which site processes follow one another."""

from dataclasses import dataclass, field

from site_agent.core.incarnation import Snapshot
from site_agent.core.site import SiteCore
from site_agent.core.stream import LinkSettings
from site_agent.runtime.saver import SAVE_SECONDS
from tallywire.messages import TOTAL_MESSAGES
from tallywire.protocols.coins import Chance
from tallywire.series import is_plain
from tests.faultsim.ledger import require
from tests.faultsim.link_driver import LinkDriver
from tests.faultsim.plan import SKEW_SECONDS
from tests.faultsim.quotas.caller import Caller
from tests.faultsim.witness import Witness


@dataclass
class Saved(Snapshot):
    tallies: dict = field(default_factory=dict, repr=False)  # The truth behind its series.


class Host:
    def __init__(self, world, folder):
        """`folder` holds a Snapshot for each incarnation, or is None."""
        self.world = world
        self.folder = folder
        self.name = world.rng.choice(("east", "west"))  # Names need not be unique.
        self.fresh_coins = world.rng.random() < 0.25
        self.clock_error = self.skew = SKEW_SECONDS * world.rng.uniform(-1, 1)
        self.cut_off_until = 0.0
        self.disk_full_until = 0.0
        self.core = None  # While a process runs.
        self.drivers = []
        self.witnesses = {}
        self._save_planned = False
        self.start()

    @property
    def counting(self):
        return self.core is not None and not self.core.live.leaving

    @property
    def is_idle(self):
        core = self.core
        is_open = self.counting and core.link.is_connected and not core.live.refused
        is_staying = is_open and core.link._stream.move_at > self.world.clock.now + 60
        return is_staying and self.drivers[0].is_idle

    @property
    def witness(self):
        return self.witnesses[self.core.live]

    @property
    def handing_in(self):
        return [link.incarnation.id for link in self.core.handover.queue] if self.core else []

    @property
    def generations(self):
        """Those of the totals in its folder, by incarnation. No deletion voids one of 0."""
        saved = (self.folder or {}).items()
        return {name: [g for g, _ in each.totals.values()] for name, each in saved}

    def start(self):
        world = self.world
        if self.core or world.closing:
            return
        own, leftovers = Saved(world.new_incarnation()), list((self.folder or {}).values())
        settings = LinkSettings(self.name, durable=self.folder is not None)
        settings.linger_seconds = world.plan.linger_seconds
        core = self.core = SiteCore(own, settings, Chance(world.rng, self.fresh_coins), leftovers)
        core.live.max_closed = world.plan.max_closed
        self.caller = Caller(self)
        self.witnesses = {core.live: Witness(world, own, has_ended=False)}
        for link, snapshot in zip(core.handover.queue, leftovers, strict=True):
            self.witnesses[link.incarnation] = Witness(world, snapshot, has_ended=True)
        self.drivers = [
            LinkDriver(self, core.link, lambda: core.link),
            LinkDriver(self, core.handover, lambda: next(iter(core.handover.queue), None)),
        ]

    def count(self, name, events, weighted):
        """Single events stop early, at one that reports. Returns how many it counted."""
        live, counted = self.core.live, self.witness.counted
        clock = None if is_plain(name) else self.tell_time()
        counter = live.counter(name)
        if weighted:
            live.add(counter, events)
        else:
            events = live.feed(counter, events)
        if clock is None:
            counted[name] = counted.get(name, 0) + events
        else:
            self.witness.series.on_events(self.witness.life, counter, events, clock)
        if live.is_urgent:
            self.drivers[0].wake()
        elif live.has_news:
            self.drivers[0].on_news()
        if self.folder is not None and not self._save_planned:
            self._save_planned = True
            self.world.clock.after(SAVE_SECONDS * self.world.rng.random(), self._save_on_time)
        return events

    def tell_time(self):
        clock, live = self.world.true_time + self.clock_error, self.core.live
        open_counters = len(live.counters)
        self.core.advance(clock)
        self.witness.series.on_clock(clock)
        if len(live.counters) < open_counters:
            self.witness.series.check(live)
        return clock

    def cut_off(self, seconds):
        self.cut_off_until = self.world.clock.now + seconds
        for driver in self.drivers:
            if driver.connection:
                driver.connection.cut()

    def flush(self):
        self.witness.on_flush(self.core.flush())
        self.drivers[0].wake()

    def leave(self, patience_seconds):
        self.core.leave(self.world.clock.now, patience_seconds)
        self.caller.look()
        for driver in self.drivers:
            driver.wake()

    def crash(self):
        if self.core:
            self.caller.on_exit()
        for driver in self.drivers:
            driver.stop()
        self.core, self.drivers = None, []

    def on_link_finished(self):
        if not any(driver.running for driver in self.drivers):
            self.witness.check_warning(self.core.shortfall())
            self.save(self.core.live)
            self.crash()

    def save(self, incarnation):
        witness = self.witnesses[incarnation]
        witness.check(incarnation)
        if self.folder is None or self.world.clock.now < self.disk_full_until:
            return False
        keep, drop = incarnation.folder_entry()
        for name in drop:
            self.folder.pop(name, None)
        if keep is not None:
            self.folder[keep.incarnation] = Saved(**vars(keep), tallies=dict(witness.series.held))
        return True

    def check_saved(self, incarnation, messages, counted):
        if self.folder is not None and not TOTAL_MESSAGES.isdisjoint(map(type, messages)):
            saved = self.folder.get(incarnation.id, Snapshot("")).totals
            unsaved = [
                name for name, total in counted.items() if saved.get(name, (0, 0))[1] < total
            ]
            require(not unsaved, "a site saves before it tells", unsaved)

    def _save_on_time(self):
        self._save_planned = False
        if self.core is not None:
            self.save(self.core.live)
