"""What has changed since the last save, and what may only be said once that is saved."""

from dataclasses import dataclass

from coordinator.core.counter import GlobalCounter
from coordinator.core.records import Deletion, Records, SiteRecord
from coordinator.core.stream import KnownSite, Stream
from tallywire.messages import Message


@dataclass
class Transaction:
    """One save, and what follows from it."""

    number: int
    changes: Records
    totals: list[tuple[GlobalCounter, int]]
    held: list[tuple[Stream, list[Message]]]


class PendingWrites:
    """One transaction is out at a time: `take`, save until it succeeds, and then `on_saved`."""

    def __init__(self, durable: bool) -> None:
        self.durable = durable
        self.dirty = False
        self.urgent = False  # Somebody is waiting for the next save.
        self.saved = 0  # The number of the last transaction that was saved.
        self.retired_sites: dict[str, SiteRecord] = {}  # Until the store can be asked for them.
        self._taken = 0
        self._counters: dict[GlobalCounter, None] = {}
        self._sites: dict[KnownSite, dict[GlobalCounter, None]] = {}
        self._deletions: list[Deletion] = []
        self._streams: dict[Stream, None] = {}

    def hurry(self) -> int:
        """Returns the value of `saved` from which everything so far is saved."""
        self.dirty = self.urgent = True
        return self._taken + 1

    def note(self, site: KnownSite, counter: GlobalCounter | None = None) -> None:
        self.dirty = True
        self.retired_sites.pop(site.incarnation, None)
        counters = self._sites.setdefault(site, {})
        if counter is not None and self.durable:
            counters[counter] = self._counters[counter] = None

    def note_retired(self, site: KnownSite, record: SiteRecord) -> None:
        self.dirty = True
        self._sites.pop(site, None)
        self.retired_sites[record.incarnation] = record
        if self.durable:
            self._counters.update(dict.fromkeys(site.accounts))

    def note_deleted(self, counter: GlobalCounter) -> None:
        self.hurry()
        self._counters.pop(counter, None)
        self._deletions.append(Deletion(counter.name, counter.generation))

    def hold(self, stream: Stream, message: Message) -> None:
        """Keeps a message back until everything so far is saved."""
        stream.held.append(message)
        self._streams[stream] = None
        self.dirty = self.urgent = True

    def drop(self, stream: Stream) -> None:
        self._streams.pop(stream, None)

    def take(self) -> Transaction:
        sites = [_active_record(site, counters) for site, counters in self._sites.items()]
        sites += self.retired_sites.values()
        changes = Records(self._deletions, [counter.record() for counter in self._counters], sites)
        totals = [(counter, counter.books.known) for counter in self._counters]
        held = [(stream, stream.held) for stream in self._streams]
        for stream in self._streams:
            stream.held = []
        self._counters, self._sites, self._deletions, self._streams = {}, {}, [], {}
        self.dirty = self.urgent = False
        self._taken += 1
        return Transaction(self._taken, changes, totals, held)

    def on_saved(self, transaction: Transaction) -> None:
        self.saved = transaction.number
        for counter, total in transaction.totals:
            counter.saved_total = total
        for record in transaction.changes.sites:
            if self.retired_sites.get(record.incarnation) is record:
                del self.retired_sites[record.incarnation]

    def confirmed(self, counter: GlobalCounter) -> int:
        return counter.saved_total if self.durable else counter.books.known


def _active_record(site: KnownSite, counters: dict[GlobalCounter, None]) -> SiteRecord:
    totals = {
        counter.generation: (account.known, counter.best_estimate(account))
        for counter in counters
        if (account := site.accounts.get(counter))
    }
    return SiteRecord(site.incarnation, site.name, "active", totals)
