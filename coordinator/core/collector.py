"""Asking the sites of one counter for their counts, without letting a slow one stall the rest."""

from dataclasses import dataclass, field

from coordinator.core.limits import COLLECTION_GRACE_SECONDS, COLLECTION_TIMEOUT_SECONDS
from tallywire.errors import PeerError
from tallywire.messages import ExactCount, ExactRequest, Message, ReportCount
from tallywire.protocols.base import CoordinatorHalf
from tallywire.protocols.books import Account, Outgoing


@dataclass(slots=True)
class Collection:
    exact: bool  # For a read or a reconnect. Otherwise it ends a round.
    started: float
    progress_at_start: float
    waiting: set[Account] = field(default_factory=set)
    # Sites whose next answer may be older than this collection, which an exact one cannot use.
    behind: set[Account] = field(default_factory=set)


class Collector:
    """Knows which site owes which answer. A site is never asked again before it has answered."""

    __slots__ = ("_passed_over", "_protocol", "current", "overdue", "owed")

    def __init__(self, protocol: CoordinatorHalf) -> None:
        self._protocol = protocol
        self.owed: dict[Account, type[Message]] = {}
        self.overdue: set[Account] = set()  # No collection waits for these.
        self._passed_over: set[Account] = set()  # Those of them that a later one has not asked.
        self.current: Collection | None = None

    @property
    def expecting(self) -> bool:
        """Whether a site that is not overdue owes an answer."""
        return len(self.owed) > len(self.overdue)

    def expect(self, account: Account, answer: type[Message]) -> None:
        self.owed[account] = answer

    def wait_for(self, account: Account) -> None:
        if self.current:
            self.current.waiting.add(account)

    def start(self, exact: bool, now: float) -> list[Outgoing]:
        collection = self.current = Collection(exact, now, self._protocol.progress)
        online = self._protocol.books.online
        collection.waiting = online.keys() - self.overdue
        self._passed_over |= self.overdue
        if exact:
            collection.behind = set(self.owed)
        return self._ask([account for account in online if account not in self.owed], exact)

    def on_answer(self, account: Account, answer: Message) -> list[Outgoing]:
        if self.owed.get(account) is not type(answer):
            raise PeerError(f"nobody asked for this {type(answer).__name__}")
        behind = self.current is not None and account in self.current.behind
        passed_over = account in self._passed_over
        self.forget(account)
        if behind:
            self.wait_for(account)
        elif passed_over:
            # The answer may be rounds old, with the error of all the samples since on top of it.
            self.overdue.add(account)
        else:
            return []
        return self._ask([account], exact=True)

    def forget(self, account: Account) -> None:
        self.owed.pop(account, None)
        self.overdue.discard(account)
        self._passed_over.discard(account)
        if self.current:
            self.current.waiting.discard(account)
            self.current.behind.discard(account)

    def finish(self, now: float) -> Collection | None:
        """Ends the current collection and returns it, if it has waited enough."""
        collection = self.current
        if collection is None:
            return None
        if collection.waiting:
            waited = now - collection.started
            if waited < COLLECTION_GRACE_SECONDS:
                return None
            overrun = self._protocol.progress - collection.progress_at_start >= 1
            if waited < COLLECTION_TIMEOUT_SECONDS and (collection.exact or not overrun):
                return None
        self.overdue |= collection.waiting
        self.current = None
        return collection

    def _ask(self, accounts: list[Account], exact: bool) -> list[Outgoing]:
        self.owed.update(dict.fromkeys(accounts, ExactCount if exact else ReportCount))
        if exact:
            return [(account, ExactRequest(account.counter_id)) for account in accounts]
        return self._protocol.count_requests(accounts)
