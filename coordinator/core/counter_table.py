"""The counters by name, and the generations that keep deleted totals from coming back."""

import math
from collections import OrderedDict

from coordinator.core.counter import GlobalCounter
from coordinator.core.limits import MAX_DELETIONS, TICK_SECONDS
from coordinator.core.outbox import Outbox
from coordinator.core.records import CounterRecord, Records
from tallywire.protocols.account import Outgoing
from tallywire.protocols.coins import Chance
from tallywire.protocols.settings import Settings


class CounterTable:
    """Owns the counters. Whoever changes one calls `touch`, which passes on what follows."""

    def __init__(
        self, settings: Settings, records: Records, first_generation: int, outbox: Outbox
    ) -> None:
        """`first_generation` is above those of earlier runs: the time in microseconds will do."""
        self.chance = Chance()
        self.by_name: dict[str, GlobalCounter] = {}
        self.by_generation: dict[int, GlobalCounter] = {}
        self.timed: dict[GlobalCounter, None] = {}  # Those that time alone may change.
        self._settings = settings
        self._outbox = outbox
        self._on_collected = outbox.on_collected
        self._deleted = OrderedDict((d.name, d.generation) for d in records.deletions)
        for record in records.counters:
            self._add(record)
        self._generation = max([first_generation, *self.by_generation, *self._deleted.values()])

    def create(self, name: str) -> GlobalCounter:
        self._generation += 1
        return self._add(CounterRecord(name, self._generation))

    def delete(self, counter: GlobalCounter) -> None:
        del self.by_name[counter.name]
        del self.by_generation[counter.generation]
        self.timed.pop(counter, None)
        self._outbox.changed[counter.name] = None
        self._deleted[counter.name] = counter.generation
        self._deleted.move_to_end(counter.name)
        if len(self._deleted) > MAX_DELETIONS:
            self._deleted.popitem(last=False)

    def holds(self, counter: GlobalCounter) -> bool:
        return counter.generation in self.by_generation

    def is_void(self, name: str, generation: int) -> bool:
        return 0 < generation <= self._deleted.get(name, 0)

    def touch(self, counter: GlobalCounter, now: float) -> None:
        if outgoing := counter.advance(now):
            deliver(outgoing)
        self._outbox.changed[counter.name] = None
        if counter.wake_at < math.inf:
            self._time(counter, now)

    def touch_all(self) -> None:
        """Something has changed that bears on every reading."""
        self._outbox.changed.update(dict.fromkeys(self.by_name))

    def tick(self, now: float) -> None:
        timed, self.timed = self.timed, {}
        for counter in timed:
            if counter.wake_at <= now:
                self.touch(counter, now)
            elif counter.wake_at < math.inf:
                self._time(counter, now)

    def _time(self, counter: GlobalCounter, now: float) -> None:
        self.timed[counter] = None
        # Not for each on its own, as a tick looks at them all.
        self._outbox.wake_by(max(counter.wake_at, now + TICK_SECONDS))

    def _add(self, record: CounterRecord) -> GlobalCounter:
        counter = GlobalCounter(record, self._settings, self.chance, self._on_collected)
        self.by_name[record.name] = self.by_generation[record.generation] = counter
        return counter


def deliver(outgoing: list[Outgoing]) -> None:
    for account, message in outgoing:
        if account.outlet is not None:
            account.outlet.send(message)
