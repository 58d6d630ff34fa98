"""The tables that all parts of the core share."""

from coordinator.core.counter import GlobalCounter
from coordinator.core.counter_table import CounterTable
from coordinator.core.limits import Limits
from coordinator.core.outbox import Outbox
from coordinator.core.pending_writes import PendingWrites
from coordinator.core.recovery import Recovery, Start
from coordinator.core.site_table import SiteTable
from coordinator.core.store_queue import StoreQueue
from tallywire.protocols.settings import Settings
from tallywire.reading import Reading


class State:
    """Anything may look at it between steps, but only a step changes it."""

    def __init__(self, settings: Settings, limits: Limits, start: Start) -> None:
        self.settings = settings
        self.limits = limits
        self.outbox = Outbox()
        self.writes = PendingWrites(start.durable)
        self.store = StoreQueue(self.writes, self.outbox)
        self.counters = CounterTable(settings, start.records, start.first_generation, self.outbox)
        self.sites = SiteTable(start.records, self.counters, self.writes, start.now)
        self.recovery = Recovery(start, settings.epsilon)
        self.now = start.now  # Of the latest step.

    def reading(self, counter: GlobalCounter) -> Reading:
        return self.recovery.qualify(counter.reading(), self.now)
