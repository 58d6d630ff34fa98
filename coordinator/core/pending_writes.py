"""What has changed since the last save, and what may only be said once that is saved."""

from collections.abc import Callable
from dataclasses import dataclass

from coordinator.core.counter import Counter
from coordinator.core.records import Deletion, Records, SiteRecord
from coordinator.core.stream import Member, Stream


@dataclass
class Batch:
    """One transaction, and what follows from it."""

    number: int
    records: Records
    totals: list[tuple[Counter, int]]
    actions: list[Callable[[], None]]


class Journal:
    """One batch is out at a time: `take`, save until it succeeds, and then `on_saved`."""

    def __init__(self, durable: bool) -> None:
        self.durable = durable
        self.urgent = False  # Somebody is waiting for the next save.
        self.saved = 0  # The number of the last batch that was saved.
        self.retired: dict[str, SiteRecord] = {}  # Until the store can be asked for them.
        self._taken = 0
        self._counters: dict[Counter, None] = {}
        self._members: dict[Member, dict[Counter, None]] = {}
        self._deletions: list[Deletion] = []
        self._streams: dict[Stream, None] = {}

    @property
    def dirty(self) -> bool:
        return bool(self.urgent or self._counters or self._members or self.retired)

    def hurry(self) -> int:
        """Returns the value of `saved` from which everything so far is saved."""
        self.urgent = True
        return self._taken + 1

    def note(self, member: Member, counter: Counter | None = None) -> None:
        self.retired.pop(member.incarnation, None)
        counters = self._members.setdefault(member, {})
        if counter is not None and self.durable:
            counters[counter] = self._counters[counter] = None

    def note_retired(self, member: Member, record: SiteRecord) -> None:
        self._members.pop(member, None)
        self.retired[record.incarnation] = record
        if self.durable:
            self._counters.update(dict.fromkeys(member.accounts))

    def note_deleted(self, counter: Counter) -> None:
        self._counters.pop(counter, None)
        self._deletions.append(Deletion(counter.name, counter.generation))

    def after_save(self, stream: Stream, action: Callable[[], None]) -> None:
        stream.after_save.append(action)
        self._streams[stream] = None
        self.urgent = True

    def drop(self, stream: Stream) -> None:
        self._streams.pop(stream, None)

    def take(self) -> Batch:
        sites = [_active_record(member, counters) for member, counters in self._members.items()]
        sites += self.retired.values()
        records = Records(self._deletions, [counter.record() for counter in self._counters], sites)
        totals = [(counter, counter.books.known) for counter in self._counters]
        actions = []
        for stream in self._streams:
            actions += stream.after_save
            stream.after_save = []
        self._counters, self._members, self._deletions, self._streams = {}, {}, [], {}
        self.urgent = False
        self._taken += 1
        return Batch(self._taken, records, totals, actions)

    def on_saved(self, batch: Batch) -> None:
        self.saved = batch.number
        for counter, total in batch.totals:
            counter.saved_total = total
        for record in batch.records.sites:
            if self.retired.get(record.incarnation) is record:
                del self.retired[record.incarnation]
        for action in batch.actions:
            action()

    def confirmed(self, counter: Counter) -> int:
        return counter.saved_total if self.durable else counter.books.known


def _active_record(member: Member, counters: dict[Counter, None]) -> SiteRecord:
    totals = {
        counter.generation: (account.known, counter.best_estimate(account))
        for counter in counters
        if (account := member.accounts.get(counter))
    }
    return SiteRecord(member.incarnation, member.name, "active", totals)
