"""What the coordinator believes about one counter, site by site."""

from collections.abc import Iterator
from typing import Any, Protocol

from tallywire.messages import Message


class Outlet(Protocol):
    """Takes the messages for one site."""

    def send(self, message: Message) -> None: ...


class Account:
    """One site's part in one counter."""

    __slots__ = (
        "counter_id",
        "estimate",
        "held",
        "known",
        "notes",
        "on_top",
        "outlet",
        "sample_exponent",
        "site",
        "told_exponent",
        "unit_exponent",
    )

    def __init__(self, site: str) -> None:
        self.site = site
        self.estimate = 0  # Its share of the published total.
        self.known = 0  # The highest total that it is certain to have reached.
        self.held: int | None = None  # A count that waits for the others.
        self.on_top = 0  # The weight of the samples that came after that count.
        self.notes: Any = None  # The protocol's own.
        # The state of its stream, from Opened on.
        self.outlet: Outlet | None = None
        self.counter_id = 0
        self.told_exponent = 0
        self.sample_exponent = 0
        self.unit_exponent = 0


Outgoing = tuple[Account, Message]


class Books:
    """Keeps the sums over the accounts current, so that a report costs the same at any size."""

    __slots__ = ("_held", "estimate", "known", "online", "owed", "retired")

    def __init__(self) -> None:
        self.estimate = 0
        self.known = 0
        self.retired = 0  # What departed and lost sites are known to have counted.
        self.online: dict[Account, None] = {}
        self._held: dict[Account, None] = {}
        self.owed = 0  # Departed sites' final totals, less their estimates.

    @property
    def sites(self) -> int:
        """The k of the protocols."""
        return len(self.online) or 1

    @property
    def settled(self) -> bool:
        """Whether no count is waiting for a swap."""
        return not self.owed and not self._held

    @property
    def corrected(self) -> bool:
        """Whether the estimate holds the final totals of all departed sites."""
        return not self.owed

    def listeners(self) -> Iterator[Account]:
        return (account for account in self.online if account.outlet is not None)

    def add(self, account: Account, weight: int) -> None:
        account.estimate += weight
        account.on_top += weight
        self.estimate += weight

    def set(self, account: Account, estimate: int) -> None:
        self.estimate += estimate - account.estimate
        account.estimate = estimate

    def learn(self, account: Account, at_least: int) -> None:
        if at_least > account.known:
            self.known += at_least - account.known
            account.known = at_least

    def hold(self, account: Account, count: int) -> None:
        self._held[account] = None
        account.held = count
        account.on_top = 0

    def swap(self) -> list[Account]:
        """Replaces samples by the counts that are held, and returns the accounts that changed."""
        # Together: one at a time, whoever picks their order could keep only the errors they like.
        swapped, self._held = list(self._held), {}
        for account in swapped:
            assert account.held is not None
            self.set(account, account.held + account.on_top)
            account.held = None
        self.estimate += self.owed
        self.owed = 0
        return swapped

    def retire(self, account: Account, final: int) -> None:
        """Closes an account. The estimate moves to its `final` value with the next swap."""
        self._held.pop(account, None)
        self.online.pop(account, None)
        self.retired += account.known
        self.owed += final - account.estimate

    def reinstate(self, account: Account) -> None:
        """Reopens a retired account, whose figures the sums already hold."""
        self.retired -= account.known
