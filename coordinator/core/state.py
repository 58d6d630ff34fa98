"""The tables that all parts of the core share."""

from dataclasses import replace

from coordinator.core.counter import MAX_PUBLISHED, GlobalCounter
from coordinator.core.counter_table import CounterTable
from coordinator.core.limits import Limits
from coordinator.core.outbox import Outbox
from coordinator.core.pending_writes import PendingWrites
from coordinator.core.recovery import Recovery, Start
from coordinator.core.site_table import SiteTable
from coordinator.core.store_queue import StoreQueue
from tallywire.notices import WARNING
from tallywire.protocols.settings import Settings, band
from tallywire.reading import Reading


class State:
    """Anything may look at it between steps, but only a step changes it."""

    def __init__(self, settings: Settings, limits: Limits, start: Start) -> None:
        self.settings = settings
        self.limits = limits
        self.outbox = Outbox()
        self.writes = PendingWrites(start.durable)
        self.recovery = Recovery(start)
        self.store = StoreQueue(self.writes, self.recovery, self.outbox)
        self.counters = CounterTable(settings, start.records, start.first_generation, self.outbox)
        self.sites = SiteTable(start.records, self.counters, self.writes, start.now)
        self.now = start.now  # Of the latest step.
        self._doubts = (start.now < self.recovery.unsure_until, self.recovery.has_forgotten)

    def reading(self, counter: GlobalCounter, reading: Reading | None = None) -> Reading:
        """The counter's present one, or the one given, claiming no more than is known."""
        reading = reading or counter.reading()
        if not self.recovery.is_in_doubt(counter, self.now):
            return reading
        high = min(band(reading.estimate, self.settings.epsilon)[1], MAX_PUBLISHED)
        return replace(reading, high=high, exact=False, bounded=False)

    def is_bounded(self, counter: GlobalCounter) -> bool:
        return counter.is_bounded and not self.recovery.is_in_doubt(counter, self.now)

    def review_doubts(self) -> None:
        """Call it when the recovery may have changed, by itself or otherwise."""
        recovery = self.recovery
        if is_unsure := self.now < recovery.unsure_until:
            self.outbox.wake_by(recovery.unsure_until)
        if self._doubts == (is_unsure, recovery.has_forgotten):
            return
        self._doubts = (is_unsure, recovery.has_forgotten)
        self.counters.touch_all()
        if self.writes.durable:
            self.writes.hurry()
        if recovery.has_forgotten and not is_unsure:
            self.outbox.note(
                WARNING,
                "an earlier run had totals that no site has brought back, so readings are only "
                "lower bounds; `tallywire write-off` accepts the loss",
            )
