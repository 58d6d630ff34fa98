"""The counters by name, and the generations that keep deleted totals from coming back."""

import math
from collections.abc import Iterable
from typing import TypeVar

from coordinator.core.counter import GlobalCounter
from coordinator.core.deletions import Deletions
from coordinator.core.limits import TICK_SECONDS
from coordinator.core.outbox import Outbox
from coordinator.core.records import CounterRecord, Deletion, Records
from tallywire.messages import CHECKPOINT_SECONDS
from tallywire.protocols.account import Outgoing
from tallywire.protocols.coins import Chance
from tallywire.protocols.registry import protocol_for
from tallywire.protocols.settings import Settings

# A site that has counted since its last checkpoint sends another within this time.
QUIET_SECONDS = CHECKPOINT_SECONDS + 0.5

_Counter = TypeVar("_Counter", bound=GlobalCounter)


class CounterTable:
    """Owns the counters that have no window, and runs them all.

    Whoever changes one calls `touch`, which passes on what follows.
    """

    def __init__(
        self, settings: Settings, records: Records, first_generation: int, outbox: Outbox
    ) -> None:
        """`first_generation` should be above those of earlier runs: the time in microseconds."""
        protocol_for(settings)
        self.chance = Chance()
        self.by_name: dict[str, GlobalCounter] = {}
        self.by_generation: dict[int, GlobalCounter] = {}
        self.timed: dict[GlobalCounter, None] = {}  # Those that time alone may change.
        self._with_stale: dict[GlobalCounter, None] = {}  # And some that no longer have any.
        self._settings = settings
        self._outbox = outbox
        self._on_collected = outbox.on_collected
        # Those that may need settling, with their figures and since when they have had them.
        self._unsettled: dict[GlobalCounter, tuple[object, float]] = {}
        self.deletions = Deletions(records.deletions)
        for record in records.counters:
            self._add(record)
        self.generation = max([first_generation, *self.by_generation, self.deletions.latest])

    def next_generation(self) -> int:
        self.generation += 1
        return self.generation

    def create(self, name: str) -> GlobalCounter:
        # A deletion has voided whatever an earlier run may have had under the name.
        was_deleted = name in self.deletions.generations
        return self._add(CounterRecord(name, self.next_generation(), is_written_off=was_deleted))

    def make(self, kind: type[_Counter], record: CounterRecord) -> _Counter:
        """One that is not listed here."""
        return kind(record, self._settings, self.chance, self._on_collected)

    def delete(self, counter: GlobalCounter) -> None:
        self.deletions.add(Deletion(counter.name, counter.generation))
        self.remove(counter)

    def remove(self, counter: GlobalCounter) -> None:
        if self.holds(counter):
            del self.by_name[counter.name]
            del self.by_generation[counter.generation]
        self.timed.pop(counter, None)
        self._with_stale.pop(counter, None)
        self._unsettled.pop(counter, None)
        self._outbox.changed[counter.topic] = None

    def holds(self, counter: GlobalCounter) -> bool:
        return counter.generation in self.by_generation

    def is_void(self, name: str, generation: int) -> bool:
        if name in self.deletions.of_this_run:
            # Even a higher one, from a run whose clock was ahead and whose state is gone.
            counter = self.by_name.get(name)
            return generation not in (0, counter and counter.generation)
        return 0 < generation <= self.deletions.generations.get(name, 0)

    def is_series_void(self, key: str, generation: int) -> bool:
        """A series' generation is the one that its site had last been told when it started."""
        deletions, is_from_ahead = self.deletions, generation > self.generation + 1
        if generation > deletions.latest and not (is_from_ahead and deletions.of_this_run):
            return False
        return any(
            generation <= deletions.generations[each]
            or (is_from_ahead and each in deletions.of_this_run)
            for each in deletions.covering(key)
        )

    def settle_when_quiet(self, counter: GlobalCounter) -> None:
        """Its known total has risen, and may be the whole of it."""
        self._unsettled[counter] = (None, 0.0)

    def settle(self, now: float) -> None:
        """Collects the counts of the quiet counters whose estimate is above what is known.

        One that is below needs nothing, as the known total is published in its place.
        """
        unsettled, self._unsettled = self._unsettled, {}
        for counter, (seen, since) in unsettled.items():
            figures = (counter.books.estimate, counter.books.known)
            if not counter.may_need_settling:
                continue
            if figures != seen or not counter.is_overestimated:
                self._unsettled[counter] = (figures, now)
            elif now < since + QUIET_SECONDS:
                self._unsettled[counter] = (seen, since)
            else:
                counter.request_exact(now)
                self.touch(counter, now)

    def touch(self, counter: GlobalCounter, now: float) -> None:
        if outgoing := counter.advance(now):
            deliver(outgoing)
        self._outbox.changed[counter.topic] = None
        if counter.wake_at < math.inf:
            self._time(counter, now)
        if counter.states.stale:
            self._with_stale[counter] = None

    def with_stale_sites(self) -> Iterable[GlobalCounter]:
        """Those of this table, found without a look at all the others."""
        self._with_stale = {c: None for c in self._with_stale if c.states.stale and self.holds(c)}
        return self._with_stale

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
        counter = self.make(GlobalCounter, record)
        self.by_name[record.name] = self.by_generation[record.generation] = counter
        return counter


def deliver(outgoing: list[Outgoing]) -> None:
    for account, message in outgoing:
        if account.outlet is not None:
            account.outlet.send(message)
