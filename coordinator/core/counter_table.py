"""The counters by name, and the generations that keep deleted totals from coming back."""

from collections import OrderedDict
from collections.abc import Callable

from coordinator.core.counter import Counter
from coordinator.core.limits import MAX_DELETIONS
from coordinator.core.records import CounterRecord, Records


class Catalog:
    def __init__(
        self, records: Records, first_generation: int, make: Callable[[CounterRecord], Counter]
    ) -> None:
        """`first_generation` is above those of earlier runs: the time in microseconds will do."""
        self.by_name: dict[str, Counter] = {}
        self.by_generation: dict[int, Counter] = {}
        self._make = make
        self._deleted = OrderedDict((d.name, d.generation) for d in records.deletions)
        for record in records.counters:
            self._add(record)
        self._generation = max([first_generation, *self.by_generation, *self._deleted.values()])

    def create(self, name: str) -> Counter:
        self._generation += 1
        return self._add(CounterRecord(name, self._generation))

    def delete(self, counter: Counter) -> None:
        del self.by_name[counter.name]
        del self.by_generation[counter.generation]
        self._deleted[counter.name] = counter.generation
        self._deleted.move_to_end(counter.name)
        if len(self._deleted) > MAX_DELETIONS:
            self._deleted.popitem(last=False)

    def is_void(self, name: str, generation: int) -> bool:
        return 0 < generation <= self._deleted.get(name, 0)

    def _add(self, record: CounterRecord) -> Counter:
        counter = self.by_name[record.name] = self.by_generation[record.generation] = self._make(
            record
        )
        return counter
