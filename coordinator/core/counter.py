"""One named counter: its protocol, run over sites that join, leave, stall and return."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from coordinator.core.account_states import OPENING, OVERDUE, AccountStates
from coordinator.core.limits import (
    COLLECTION_GRACE_SECONDS,
    COLLECTION_TIMEOUT_SECONDS,
    EXACT_INTERVAL_SECONDS,
    RESYNC_INTERVAL_SECONDS,
)
from coordinator.core.records import CounterRecord
from tallywire import messages as m
from tallywire.errors import PeerError
from tallywire.messages import MAX_TOTAL, Message
from tallywire.protocols.account import Account, Outgoing, Outlet
from tallywire.protocols.base import unexpected
from tallywire.protocols.books import Books
from tallywire.protocols.coins import Chance
from tallywire.protocols.registry import PROTOCOLS
from tallywire.protocols.settings import Settings, band
from tallywire.reading import MAX_PUBLISHED, Reading
from tallywire.series import name_of


class CounterFullError(Exception):
    """A total that is possible for one site, but too much together with the others."""


class Collection(NamedTuple):
    """Asking every site for its count."""

    exact: bool  # For a read or a reconnect. Otherwise it ends a round.
    started: float
    progress_at_start: float


class GlobalCounter:
    """The total of one series over all sites.

    Call `advance` after anything else that changes it, and again at `wake_at`. No slow site can
    stall it: a collection ends without that site, whose last estimate stays in the total.
    """

    # With thousands of counters, a sample's time goes to fetching their objects from memory.
    __slots__ = (
        "_exact_due",
        "_exact_started",
        "_left_stale",
        "_lost_excess",
        "_lost_sites",
        "_on_collected",
        "books",
        "collection",
        "exact_reading",
        "exact_reads",
        "generation",
        "is_written_off",
        "name",
        "protocol",
        "saved_total",
        "states",
        "topic",
        "wake_at",
    )

    def __init__(
        self,
        record: CounterRecord,
        settings: Settings,
        chance: Chance,
        on_collected: Callable[[float], None],
    ) -> None:
        self.name = record.name  # The series' key.
        self.topic = name_of(record.name)  # What its changes are announced under.
        self.generation = record.generation
        self.is_written_off = record.is_written_off
        self.books = books = Books()
        books.known = books.retired_total = record.retired_total
        books.estimate = record.retired_total + record.lost_excess
        self.states = AccountStates(books.online)
        self.protocol = PROTOCOLS[settings.protocol].coordinator(settings, books, chance)
        self.saved_total = record.retired_total  # The known total, as far as it is safe on disk.
        self.collection: Collection | None = None
        self.exact_reads = 0  # Collections that have served exact reads.
        self.exact_reading: Reading | None = None  # The result of the last of them.
        self.wake_at = math.inf
        self._on_collected = on_collected
        self._lost_sites = record.lost_sites
        self._lost_excess = record.lost_excess
        self._left_stale = 0  # Sites that left before their count was in the estimate.
        self._exact_due = math.inf
        self._exact_started = -math.inf

    @property
    def at_rest(self) -> bool:
        """Whether nothing more will happen until there is an event."""
        return self.wake_at == math.inf and not self.states.expecting

    @property
    def estimate(self) -> int:
        """The published one. Raising it to what is known can only shrink its error."""
        # Without max(), as a ranking asks every series for this.
        estimate, known = self.protocol.estimate, self.books.known
        return estimate if estimate > known else known

    @property
    def is_bounded(self) -> bool:
        """Whether every site is being heard, so that no events can be missing without trace."""
        states = self.states
        return not (states.stale or states.new or self._left_stale or self._lost_sites)

    @property
    def is_overestimated(self) -> bool:
        """The books are published once all sites are away, whatever the protocol made of them."""
        return (
            max(self.protocol.estimate, self.books.estimate) > self.books.known + self._lost_excess
        )

    @property
    def may_need_settling(self) -> bool:
        """A collection can leave it overestimated, where counts are rounded."""
        return self.is_overestimated or self.collection is not None

    def record(self) -> CounterRecord:
        totals = (self.books.retired_total, self._lost_excess, self._lost_sites)
        return CounterRecord(self.name, self.generation, *totals, self.is_written_off)

    def figure(self) -> tuple[int, bool]:
        """The protocol's estimate, and whether that is free of sampling error."""
        books = self.books
        if not books.online and books.settled:
            return books.estimate, True
        exact = self.protocol.exact and not self.states.new and books.estimate >= books.known
        return self.protocol.estimate, exact and books.corrected

    def reading(self) -> Reading:
        return self._reading(*self.figure())

    def request_exact(self, now: float) -> int:
        """Returns the value of `exact_reads` from which `exact_reading` is newer than this call."""
        self._schedule_exact(now, EXACT_INTERVAL_SECONDS)
        return self.exact_reads + (2 if self._collecting_exactly else 1)

    def create_account(self, site: str) -> Account:
        account = Account(site)
        self.states.on_created(account)
        return account

    def restore_account(self, site: str, known: int, estimate: int, now: float) -> Account:
        """Brings back the saved account of a site that was active when the coordinator stopped."""
        account = Account(site)
        self.books.learn(account, known)
        self.books.set(account, estimate)
        self.saved_total += known
        self.states.on_away(account, now)
        return account

    def reinstate_account(
        self, site: str, known: int, estimate: int, was_lost: bool, now: float
    ) -> Account:
        account = Account(site)
        account.known, account.estimate = known, estimate if was_lost else known
        self.books.reinstate(account)
        if was_lost:
            self._lost_sites -= 1
            self._lost_excess -= estimate - known
        self.states.on_away(account, now)
        return account

    def join(self, account: Account, counter_id: int, now: float) -> None:
        account.counter_id = counter_id
        self.states.on_open(account, self.collection is not None, now)

    def attach(self, account: Account, outlet: Outlet) -> None:
        self.states.on_saved(account, outlet)
        outlet.send(self.protocol.opened(account, self.generation))

    def start(self, account: Account, outlet: Outlet, total: int, now: float) -> list[Outgoing]:
        """Opens an account whose site has not waited to be told the protocol's state."""
        outgoing = self.protocol.catch_up(account)
        if not account.is_new:
            self.join(account, account.counter_id, now)
            self.states.on_saved(account, outlet)
            return outgoing + self.receive(account, m.OpeningCount(account.counter_id, total), now)
        self.states.on_started(account, outlet)
        self.books.open(account, total)
        return outgoing + self.protocol.on_count(account)

    def depart(self, account: Account, now: float) -> None:
        if account in self.states.stale and self.protocol.holds_counts:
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

    def write_off(self) -> bool:
        """Keeps what is known of the lost sites, and nothing more. Says whether there were any."""
        had_losses = self._lost_sites > 0
        self.books.estimate -= self._lost_excess
        self._lost_sites = self._lost_excess = 0
        return had_losses

    def best_estimate(self, account: Account) -> int:
        estimate = account.estimate if account.held is None else account.held + account.on_top
        return min(max(estimate, account.known), MAX_TOTAL)

    def receive(self, account: Account, message: Message, now: float) -> list[Outgoing]:
        if account.phase <= OPENING and not isinstance(message, m.OpeningCount):
            raise unexpected(message)
        if handler := _HANDLERS.get(type(message)):
            return handler(self, account, message, now)
        return self.protocol.on_report(account, message)

    def advance(self, now: float) -> list[Outgoing]:
        """Starts and ends the collections that are due."""
        outgoing: list[Outgoing] = []
        while True:
            if self.collection is not None:
                self.wake_at = self._end_of(self.collection, now)
                if now < self.wake_at:
                    return outgoing
                outgoing += self._swap(self.collection, now)
            elif now >= self._exact_due or not (self.books.online or self.books.settled):
                self._exact_due, self._exact_started = math.inf, now
                outgoing += self._collect(True, now)
            elif self.protocol.progress >= 1:
                outgoing += self._collect(False, now)
            else:
                self.wake_at = self._exact_due
                return outgoing

    @property
    def _collecting_exactly(self) -> bool:
        return self.collection is not None and self.collection.exact

    def _collect(self, exact: bool, now: float) -> list[Outgoing]:
        self.collection = Collection(exact, now, self.protocol.progress)
        asked = self.states.on_collection_start(exact)
        return _exact_requests(asked) if exact else self.protocol.count_requests(asked)

    def _end_of(self, collection: Collection, now: float) -> float:
        if not self.states.awaited:
            return now
        overrun = self.protocol.progress - collection.progress_at_start >= 1
        if overrun and not collection.exact:
            return collection.started + COLLECTION_GRACE_SECONDS
        return collection.started + COLLECTION_TIMEOUT_SECONDS

    def _swap(self, collection: Collection, now: float) -> list[Outgoing]:
        self.collection = None
        swapped = self.books.swap()
        self.states.on_collection_end(swapped, now)
        self._left_stale = 0
        if collection.exact:
            self.exact_reads += 1
            self.exact_reading = self._reading(self.books.known, exact=True)
            if not self.exact_reading.exact:
                self.exact_reading = self._reading(self.books.estimate, exact=False)
        if self.books.online:
            self._on_collected(now - collection.started)
        return self.protocol.on_collection(swapped, ends_round=not collection.exact)

    def _on_report_total(
        self, account: Account, message: m.ReportTotal, now: float
    ) -> list[Outgoing]:
        self._check(account, message.total)
        return self.protocol.on_report(account, message)

    def _on_checkpoint(self, account: Account, message: m.Checkpoint, now: float) -> list[Outgoing]:
        self._check(account, message.total)
        self.books.learn(account, message.total)
        return self.protocol.on_checkpoint(account)

    def _on_final_count(
        self, account: Account, message: m.FinalCount, now: float
    ) -> list[Outgoing]:
        self._check(account, message.total)
        self.books.learn(account, message.total)
        return []

    def _on_opening_count(
        self, account: Account, message: m.OpeningCount, now: float
    ) -> list[Outgoing]:
        was_new = account.is_new
        outgoing = self._on_answer(account, message, message.total)
        if was_new or not self.protocol.holds_counts:
            # Never sampled, so there is no error in it to choose.
            return outgoing + self._take_count(account, account.known, now)
        self.books.hold(account, account.known)
        self._schedule_exact(now, RESYNC_INTERVAL_SECONDS)
        return outgoing

    def _on_count(
        self, account: Account, message: m.ReportCount | m.ExactCount, now: float
    ) -> list[Outgoing]:
        if isinstance(message, m.ReportCount):
            unit = 1 << account.unit_exponent
            count = message.count * unit
        else:
            unit, count = 1, message.total
        # Its collection is over. Whoever delays such answers keeps errors only in stale readings.
        late = account.standing >= OVERDUE and account.held is None
        # Rounded by less than a unit, so the site has counted at least this much.
        outgoing = self._on_answer(account, message, count - unit + 1)
        if unit == 1:
            count = account.known  # An old copy of a state folder tells less than is known.
        if late or not self.protocol.holds_counts:
            return outgoing + self._take_count(account, count, now)
        self.books.hold(account, count)
        return outgoing

    def _on_answer(self, account: Account, message: Message, at_least: int) -> list[Outgoing]:
        self._check(account, at_least)
        ask_again = self.states.on_answer(account, message, self._collecting_exactly)
        self.books.learn(account, at_least)
        return _exact_requests([account]) if ask_again else []

    def _take_count(self, account: Account, count: int, now: float) -> list[Outgoing]:
        self.books.set(account, count)
        self.states.on_count_taken(account, now)
        return self.protocol.on_count(account)

    def _retire(self, account: Account, final: int, now: float) -> None:
        self.states.on_retired(account, now)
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
        online, stale, known = self.books.online, self.states.stale, self.books.known
        estimate, bounded = max(estimate, known), self.is_bounded
        exact = exact and bounded
        low, high = (
            (estimate, estimate) if exact else band(estimate, self.protocol.settings.epsilon)
        )
        estimate, low, high = (min(n, MAX_PUBLISHED) for n in (estimate, max(low, known), high))
        sites = (len(online) - len(stale.keys() & online.keys()), len(stale) + self._left_stale)
        return Reading(self.name, estimate, low, high, exact, *sites, self._lost_sites, bounded)


# Any other message is the protocol's alone.
_HANDLERS: dict[type[Message], Callable[[GlobalCounter, Account, Any, float], list[Outgoing]]] = {
    m.OpeningCount: GlobalCounter._on_opening_count,
    m.ReportCount: GlobalCounter._on_count,
    m.ExactCount: GlobalCounter._on_count,
    m.ReportTotal: GlobalCounter._on_report_total,
    m.Checkpoint: GlobalCounter._on_checkpoint,
    m.FinalCount: GlobalCounter._on_final_count,
}


def _exact_requests(accounts: list[Account]) -> list[Outgoing]:
    return [(account, m.ExactRequest(account.counter_id)) for account in accounts]
