"""One named counter: its protocol, run over sites that join, leave, stall and return."""

import math
from collections.abc import Callable

from coordinator.core.collector import Collection, Collector
from coordinator.core.limits import EXACT_INTERVAL_SECONDS, RESYNC_INTERVAL_SECONDS
from coordinator.core.records import CounterRecord
from tallywire.errors import PeerError
from tallywire.messages import (
    MAX_TOTAL,
    ExactCount,
    FinalCount,
    Message,
    OpeningCount,
    ReportCount,
    ReportTotal,
)
from tallywire.protocols.base import unexpected
from tallywire.protocols.books import Account, Books, Outgoing, Outlet
from tallywire.protocols.coins import Chance
from tallywire.protocols.registry import protocol_for
from tallywire.protocols.settings import Settings, band
from tallywire.reading import Reading

MAX_PUBLISHED = 2**64 - 1


class CounterFullError(Exception):
    """A total that is possible for one site, but too much together with the others."""


class Counter:
    # With thousands of counters, a sample's time goes to fetching their objects from memory.
    __slots__ = (
        "_collector",
        "_exact_due",
        "_exact_started",
        "_left_stale",
        "_lost_excess",
        "_lost_sites",
        "_new",
        "_on_collected",
        "_returning",
        "books",
        "busy",
        "exact_reading",
        "exact_reads",
        "generation",
        "name",
        "protocol",
        "saved_total",
        "stale",
    )

    def __init__(
        self,
        record: CounterRecord,
        settings: Settings,
        chance: Chance,
        on_collected: Callable[[float], None],
    ) -> None:
        self.name = record.name
        self.generation = record.generation
        self.books = books = Books()
        books.known = books.retired = record.retired
        books.estimate = record.retired + record.lost_excess
        self.protocol = protocol_for(settings).coordinator(settings, books, chance)
        self.saved_total = record.retired  # The known total, as far as it is safe on disk.
        self.stale: dict[Account, float] = {}  # Since when.
        self.exact_reads = 0  # Collections that have served exact reads.
        self.exact_reading: Reading | None = None  # The result of the last of them.
        self._collector = Collector(self.protocol)
        self._on_collected = on_collected
        self._lost_sites = record.lost_sites
        self._lost_excess = record.lost_excess
        self._new: set[Account] = set()  # Nothing of theirs has been sampled or counted.
        self._returning: set[Account] = set()  # Stale until their total is swapped in.
        self._left_stale = 0  # Sites that left in that state.
        self._exact_due = math.inf
        self._exact_started = -math.inf
        self.busy = False  # Whether time alone can make something happen, as of the last `advance`.

    @property
    def at_rest(self) -> bool:
        """Whether nothing more will happen until there is an event."""
        return not self.busy and not self._collector.expecting

    def record(self) -> CounterRecord:
        return CounterRecord(
            self.name, self.generation, self.books.retired, self._lost_excess, self._lost_sites
        )

    def reading(self) -> Reading:
        books = self.books
        if not books.online and books.settled:
            return self._reading(books.estimate, exact=True)
        exact = self.protocol.exact and not self._new and books.estimate >= books.known
        return self._reading(self.protocol.estimate, exact and books.corrected)

    def request_exact(self, now: float) -> int:
        """Returns the value of `exact_reads` from which `exact_reading` is newer than this call."""
        self._schedule_exact(now, EXACT_INTERVAL_SECONDS)
        current = self._collector.current
        return self.exact_reads + (2 if current and current.exact else 1)

    def create_account(self, site: str) -> Account:
        account = Account(site)
        self._new.add(account)
        return account

    def restore_account(self, site: str, known: int, estimate: int, now: float) -> Account:
        """Brings back the saved account of a site that was active when the coordinator stopped."""
        account = Account(site)
        self.books.learn(account, known)
        self.books.set(account, estimate)
        self.saved_total += known
        self.stale[account] = now
        return account

    def reinstate_account(
        self, site: str, known: int, estimate: int, was_lost: bool, now: float
    ) -> Account:
        account = Account(site)
        account.known, account.estimate = known, estimate
        self.books.reinstate(account)
        if was_lost:
            self._lost_sites -= 1
            self._lost_excess -= estimate - known
        self.stale[account] = now
        return account

    def join(self, account: Account, counter_id: int, now: float) -> None:
        account.counter_id = counter_id
        self.books.online[account] = None
        if account in self.stale:
            self.stale[account] = now  # It is back, and gets the full time to answer.
        self._collector.expect(account, OpeningCount)
        if account not in self._new:
            self._collector.wait_for(account)

    def attach(self, account: Account, outlet: Outlet) -> None:
        account.outlet = outlet
        outlet.send(self.protocol.opened(account, self.generation))

    def detach(self, account: Account, now: float) -> None:
        account.outlet = None
        self.books.online.pop(account, None)
        self._collector.forget(account)
        self._returning.discard(account)
        self.stale.setdefault(account, now)

    def depart(self, account: Account, now: float) -> None:
        if account in self.stale and self.protocol.holds_counts:
            self._left_stale += 1
            self._schedule_exact(now, RESYNC_INTERVAL_SECONDS)
        self._retire(account, account.known, now)

    def lose(self, account: Account, now: float) -> int:
        """Gives up on a site, and returns the estimate that it keeps in the total."""
        estimate = self.best_estimate(account)
        self._lost_sites += 1
        self._lost_excess += estimate - account.known
        self.books.set(account, estimate)
        self._retire(account, estimate, now)
        return estimate

    def best_estimate(self, account: Account) -> int:
        estimate = account.estimate if account.held is None else account.held + account.on_top
        return min(max(estimate, account.known), MAX_TOTAL)

    def receive(self, account: Account, message: Message, now: float) -> list[Outgoing]:
        # `type(...) is`, as this runs for every message and isinstance is slower.
        if type(message) is ReportCount:
            return self._on_count(account, message, message.count, 1 << account.unit_exponent, now)
        if type(message) is OpeningCount:
            return self._on_opening_count(account, message, now)
        if self._collector.owed.get(account) is OpeningCount:
            raise unexpected(message)
        if type(message) is ExactCount:
            return self._on_count(account, message, message.total, 1, now)
        if type(message) is FinalCount:
            self._check(account, message.total)
            self.books.learn(account, message.total)
            return []
        if type(message) is ReportTotal:
            self._check(account, message.total)
        return self.protocol.on_report(account, message)

    def advance(self, now: float) -> list[Outgoing]:
        """Starts and ends the collections that are due. Called after anything else changes."""
        outgoing: list[Outgoing] = []
        collector = self._collector
        while True:
            if collector.current is not None:
                collection = collector.finish(now)
                if collection is None:
                    self.busy = True
                    return outgoing
                outgoing += self._swap(collection, now)
            elif now >= self._exact_due or not (self.books.online or self.books.settled):
                self._exact_due, self._exact_started = math.inf, now
                outgoing += collector.start(exact=True, now=now)
            elif self.protocol.progress >= 1:
                outgoing += collector.start(exact=False, now=now)
            else:
                self.busy = self._exact_due < math.inf
                return outgoing

    def _on_opening_count(
        self, account: Account, message: OpeningCount, now: float
    ) -> list[Outgoing]:
        self._check(account, message.total)
        outgoing = self._collector.on_answer(account, message)
        self.books.learn(account, message.total)
        if account in self._new or not self.protocol.holds_counts:
            # Never sampled, so there is no error in it to choose.
            self._new.discard(account)
            return outgoing + self._take_count(account, account.known, now)
        self.books.hold(account, account.known)
        self._returning.add(account)
        self._schedule_exact(now, RESYNC_INTERVAL_SECONDS)
        return outgoing

    def _on_count(
        self, account: Account, message: Message, units: int, unit: int, now: float
    ) -> list[Outgoing]:
        count = units * unit
        # Rounded by less than a unit, so the site has counted at least this much.
        at_least = count - unit + 1
        self._check(account, at_least)
        # Its collection is over. Whoever delays such answers keeps errors only in stale readings.
        late = account in self._collector.overdue and account not in self._returning
        outgoing = self._collector.on_answer(account, message)
        self.books.learn(account, at_least)
        if unit == 1:
            count = account.known  # An old copy of a state folder tells less than is known.
        if late or not self.protocol.holds_counts:
            return outgoing + self._take_count(account, count, now)
        self.books.hold(account, count)
        if account in self.stale:
            self._returning.add(account)
        return outgoing

    def _take_count(self, account: Account, count: int, now: float) -> list[Outgoing]:
        self.books.set(account, count)
        if account not in self._collector.owed:
            self.stale.pop(account, None)
        elif account in self.stale:
            self.stale[account] = now  # It has been asked again, and gets the full time to answer.
        return self.protocol.on_count(account)

    def _swap(self, collection: Collection, now: float) -> list[Outgoing]:
        swapped = self.books.swap()
        for account in self._returning - self._collector.overdue:
            del self.stale[account]
        self._returning.clear()
        self._left_stale = 0
        for account in collection.waiting:
            self.stale.setdefault(account, now)
        if collection.exact:
            self.exact_reads += 1
            self.exact_reading = self._reading(self.books.known, exact=True)
            if not self.exact_reading.exact:
                self.exact_reading = self._reading(self.books.estimate, exact=False)
        if self.books.online:
            self._on_collected(now - collection.started)
        return self.protocol.on_collection(swapped, ends_round=not collection.exact)

    def _retire(self, account: Account, final: int, now: float) -> None:
        self.detach(account, now)
        del self.stale[account]
        self._new.discard(account)
        if not self.protocol.holds_counts:
            self.books.set(account, final)
        self.books.retire(account, final)

    def _schedule_exact(self, now: float, interval: float) -> None:
        self._exact_due = min(self._exact_due, max(now, self._exact_started + interval))

    def _check(self, account: Account, total: int) -> None:
        if self.books.known - account.known + total > MAX_TOTAL:
            if total > MAX_TOTAL:
                raise PeerError(f"the total {total} overflows 63 bits")
            raise CounterFullError

    def _reading(self, estimate: int, exact: bool) -> Reading:
        estimate = max(estimate, 0)  # xzh23 subtracts reports, which a late count may have undone.
        stale = len(self.stale) + self._left_stale
        exact = exact and not stale and not self._lost_sites
        low, high = (
            (estimate, estimate) if exact else band(estimate, self.protocol.settings.epsilon)
        )
        answering = len(self.books.online) - len(self.stale.keys() & self.books.online.keys())
        estimate, low, high = (min(value, MAX_PUBLISHED) for value in (estimate, low, high))
        return Reading(self.name, estimate, low, high, exact, answering, stale, self._lost_sites)
