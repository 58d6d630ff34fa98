"""What the coordinator believes about one counter, site by site."""

from collections.abc import Iterator

from tallywire.protocols.account import Account


class Books:
    """Keeps the sums over the accounts current, so that a report costs the same at any size."""

    __slots__ = ("_held", "correction", "estimate", "known", "online", "retired_total")

    def __init__(self) -> None:
        self.estimate = 0
        self.known = 0
        self.retired_total = 0  # What departed and lost sites are known to have counted.
        self.online: dict[Account, None] = {}
        self._held: dict[Account, None] = {}
        self.correction = 0  # Departed sites' final totals, less their estimates.

    @property
    def sites(self) -> int:
        """The k of the protocols."""
        return len(self.online) or 1

    @property
    def settled(self) -> bool:
        """Whether no count is waiting for a swap."""
        return not self.correction and not self._held

    @property
    def corrected(self) -> bool:
        """Whether the estimate holds the final totals of all departed sites."""
        return not self.correction

    def listeners(self) -> Iterator[Account]:
        return (account for account in self.online if account.outlet is not None)

    def open(self, account: Account, total: int) -> None:
        """For one that has no figures yet."""
        account.known = account.estimate = total
        self.known += total
        self.estimate += total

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
        self.estimate += self.correction
        self.correction = 0
        return swapped

    def retire(self, account: Account, final: int) -> None:
        """Closes an account. The estimate moves to its `final` value with the next swap."""
        self._held.pop(account, None)
        self.retired_total += account.known
        self.correction += final - account.estimate

    def reinstate(self, account: Account) -> None:
        """Reopens a retired account, whose figures the sums already hold."""
        self.retired_total -= account.known
