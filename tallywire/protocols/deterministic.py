"""The deterministic protocol (Keralapura, Cormode and Ramamirtham).

Every site's own estimate stays within ε, so the total does, whatever the stream.
"""

from functools import lru_cache

from tallywire.messages import Message, Opened, ReportTotal, Welcome
from tallywire.protocols.account import Account, Outgoing
from tallywire.protocols.base import CoordinatorHalf, SiteHalf, unexpected
from tallywire.protocols.coins import Chance
from tallywire.protocols.settings import as_ratio, band


# Both are remembered, as thousands of small counters have the same few totals.
@lru_cache(maxsize=1024)
def _covered_by(estimate: int, epsilon: float) -> int:
    return band(estimate, epsilon)[1]


@lru_cache(maxsize=1024)
def estimate_after(total: int, epsilon: float) -> int:
    """The highest estimate that a reported total allows, which leaves most room to grow."""
    top, bottom = as_ratio(epsilon)
    return total * (bottom + top) // bottom


def report_total(site: SiteHalf, total: int) -> None:
    if site.outbox and isinstance(site.outbox[-1], ReportTotal):
        site.outbox.pop()
    site.outbox.append(ReportTotal(site.counter_id, total))


class DeterministicSite(SiteHalf):
    """Reports its total when the coordinator's estimate of it would be off by more than ε."""

    def __init__(self, total: int, welcome: Welcome, opened: Opened, chance: Chance) -> None:
        super().__init__(total, welcome, opened, chance)
        self._epsilon = welcome.epsilon
        self._covered = 0  # The highest total that the coordinator's estimate is good for.
        self.restart()

    @property
    def quiet(self) -> int:
        return self._covered - self.total

    def feed(self, limit: int) -> int:
        events = min(limit, self._covered - self.total + 1)
        self.add(events)
        return events

    def add(self, weight: int) -> None:
        self.total += weight
        if self.total > self._covered:
            report_total(self, self.total)
            self._covered = _covered_by(estimate_after(self.total, self._epsilon), self._epsilon)

    def checkpoint(self) -> None:
        super().checkpoint()
        # The coordinator takes it as a count. The old threshold would then allow twice the error.
        self.restart()

    def has_told(self) -> bool:
        return _covered_by(self.total, self._epsilon) == self.total

    def restart(self) -> None:
        self._covered = _covered_by(self.total, self._epsilon)


class DeterministicCoordinator(CoordinatorHalf):
    holds_counts = False

    def on_report(self, account: Account, message: Message) -> list[Outgoing]:
        if not isinstance(message, ReportTotal):
            raise unexpected(message)
        self.books.learn(account, message.total)
        self.books.set(account, estimate_after(message.total, self.settings.epsilon))
        return self.on_count(account)

    def on_checkpoint(self, account: Account) -> list[Outgoing]:
        self.books.set(account, account.known)
        return self.on_count(account)

    def on_count(self, account: Account) -> list[Outgoing]:
        if self.exact:
            self.exact = _covered_by(account.estimate, self.settings.epsilon) == account.known
        return []
