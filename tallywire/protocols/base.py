"""The two halves that make up a protocol."""

from abc import ABC, abstractmethod

from tallywire.errors import PeerError
from tallywire.messages import (
    MAX_TOTAL,
    Checkpoint,
    CountRequest,
    ExactCount,
    ExactRequest,
    Message,
    Opened,
    Welcome,
)
from tallywire.protocols.account import Account, Outgoing
from tallywire.protocols.books import Books
from tallywire.protocols.coins import Chance
from tallywire.protocols.settings import Settings


def unexpected(message: Message) -> PeerError:
    return PeerError(f"{type(message).__name__} is not expected here")


class OfflineHalf:
    """Counts events and tells nobody: a counter at a site, while no stream has it open."""

    def __init__(self, total: int) -> None:
        self.total = total
        # State, not a queue: a report merges with a like one that is still waiting.
        self.outbox: list[Message] = []

    @property
    def quiet(self) -> int:
        """The number of coming single events that are certain to cause no message."""
        return MAX_TOTAL - self.total

    @property
    def quiet_weight(self) -> int:
        """The largest weight that counts just as that many single events, while those are quiet."""
        return MAX_TOTAL

    def feed(self, limit: int) -> int:
        """Counts up to `limit` single events, stops after one that reports, and says how many."""
        self.total += limit
        return limit

    def add(self, weight: int) -> None:
        """Counts one weighted event, in constant time."""
        self.total += weight


class SiteHalf(OfflineHalf):
    """One counter at a site, from Opened until the stream ends."""

    def __init__(self, total: int, welcome: Welcome, opened: Opened, chance: Chance) -> None:
        super().__init__(total)
        self.counter_id = opened.counter_id

    def receive(self, message: Message) -> None:
        if not isinstance(message, ExactRequest):
            raise unexpected(message)
        self.outbox.append(ExactCount(self.counter_id, self.total))
        self.restart()

    def checkpoint(self) -> None:
        self.outbox.append(Checkpoint(self.counter_id, self.total))

    def has_told(self) -> bool:
        """Whether its reports have left the coordinator with the exact total as the estimate."""
        return False

    def restart(self) -> None:
        """The coordinator is about to replace its estimate by the total as it stands."""


class CoordinatorHalf(ABC):
    """One counter at the coordinator. Its owner collects counts when `progress` reaches 1."""

    # Whether counts wait to be swapped in together. Otherwise each goes in as it arrives.
    holds_counts = True

    def __init__(self, settings: Settings, books: Books, chance: Chance) -> None:
        self.settings = settings
        self.books = books
        self.chance = chance
        self.step = 1
        self.rounds = 0
        self.progress = 0.0  # How much of a round has passed.
        self.exact = True  # Whether every event since the last counts has been reported.

    @property
    def estimate(self) -> int:
        return self.books.estimate

    def opened(self, account: Account, generation: int) -> Opened:
        """Starts a site's stream off from the current state."""
        return Opened(account.counter_id, generation)

    def catch_up(self, account: Account) -> list[Outgoing]:
        """In place of Opened, for a site that has started off from the protocol's first state."""
        return []

    @abstractmethod
    def on_report(self, account: Account, message: Message) -> list[Outgoing]:
        """Handles a message that a site sent unasked. Raises PeerError, having changed nothing."""

    def on_count(self, account: Account) -> list[Outgoing]:
        """An account's estimate has been replaced by its count, outside any collection."""
        return []

    def on_checkpoint(self, account: Account) -> list[Outgoing]:
        """An account's known total has been raised by a checkpoint.

        A sampled estimate has to stay: whoever makes the events would choose which are replaced.
        """
        return []

    def count_requests(self, accounts: list[Account]) -> list[Outgoing]:
        """Ends the round."""
        return [(account, CountRequest(account.counter_id)) for account in accounts]

    def on_collection(self, swapped: list[Account], ends_round: bool) -> list[Outgoing]:
        """Counts have been swapped in: at the end of a round, or else for a read or a reconnect."""
        return []
