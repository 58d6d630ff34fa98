"""Robust (Cohen, Shechner and Stemmer): sample events, and collect counts after k samples.

No step depends on which site got an event, so choosing the site gains an adversary nothing.
Its site half is the plain `SamplingSite`.
"""

import math

from tallywire.messages import Message
from tallywire.protocols.account import Account, Outgoing
from tallywire.protocols.books import Books
from tallywire.protocols.coins import Chance
from tallywire.protocols.confidence import c_in_use
from tallywire.protocols.sampling import SteppedCoordinator
from tallywire.protocols.settings import Settings, exponent_for


class RobustCoordinator(SteppedCoordinator):
    """Estimates one counter from samples, and collects counts after k of them."""

    def __init__(self, settings: Settings, books: Books, chance: Chance) -> None:
        super().__init__(settings, books, chance)
        # With compact counts, half of ε goes to sampling and half to rounding the counts.
        self._epsilon = settings.epsilon / 2 if settings.compact_counts else settings.epsilon
        self._samples = 0
        self._round_length = 1
        self._counted = 0  # The total that the round began with.

    def on_report(self, account: Account, message: Message) -> list[Outgoing]:
        count, _ = self.add_samples(account, message)
        self._samples += count
        if self.step == 1:
            # No step depends on k yet, so the round can follow the sites as they join.
            self._round_length = self.books.sites
        self.progress = self._samples / self._round_length
        return []

    def on_count(self, account: Account) -> list[Outgoing]:
        # A new site's total uses up the round as its events would have. Otherwise an adversary
        # could wait many rounds for a large error, and carry it to any later count with one join.
        if self.step > 1:
            self._samples = max(self._samples, (self.books.estimate - self._counted) // self.step)
            self.progress = self._samples / self._round_length
        return []

    def count_requests(self, accounts: list[Account]) -> list[Outgoing]:
        if self.settings.compact_counts:
            self.unit_exponent = exponent_for(self._largest_unit(), 1)
            self.exact = self.exact and not self.unit_exponent
        return super().count_requests(accounts)

    def on_collection(self, swapped: list[Account], ends_round: bool) -> list[Outgoing]:
        k = self._round_length = self.books.sites
        on_top = sum(account.on_top for account in swapped)
        counted = self._counted = self.books.estimate - on_top
        step = self._epsilon * counted / (c_in_use(self.settings, k) * math.sqrt(k))
        self.set_exponent(exponent_for(step, self.settings.p_grid))
        self._samples = on_top // self.step
        self.progress = self._samples / k
        self.rounds += ends_round
        return self.announce(even_unchanged=ends_round)

    def _largest_unit(self) -> float:
        """Rounding k totals to a unit U has a variance of at most min(k·U²/4, U·n)."""
        k, n = self.books.sites, self.books.estimate
        deviation = self._epsilon * n / c_in_use(self.settings, k)
        return max(2 * deviation / math.sqrt(k), deviation**2 / max(n, 1))
