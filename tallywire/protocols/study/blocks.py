"""The base protocol of Xiong, Zhu and Huang: one report at a secret position in each block.

A report gives away that the rest of its block is silent. Whoever sees it can move on at once, and
leave the unfilled part of the block in the estimate, at every site.
"""

import math

from tallywire.messages import Message, Opened, Welcome
from tallywire.protocols.account import Account, Outgoing
from tallywire.protocols.books import Books
from tallywire.protocols.coins import Chance
from tallywire.protocols.confidence import c_in_use
from tallywire.protocols.sampling import SteppedCoordinator, SteppedSite
from tallywire.protocols.settings import Settings, exponent_for


class BlocksSite(SteppedSite):
    """The step is the size of a block. Fresh coins do not apply: a position must be remembered."""

    def __init__(self, total: int, welcome: Welcome, opened: Opened, chance: Chance) -> None:
        super().__init__(total, welcome, opened, chance)
        self._block_start = total  # Of the block that holds the next report.
        self._report_at = 0  # Not drawn yet.

    @property
    def quiet(self) -> int:
        return self._next_report() - self.total - 1

    def feed(self, limit: int) -> int:
        events = min(limit, self.quiet + 1)
        self.add(events)
        return events

    def add(self, weight: int) -> None:
        size, reports = self.coins.step, 0
        self.total += weight
        while self._block_start < self.total and self._next_report() <= self.total:
            # Each whole block has its report, wherever that is.
            blocks = max(1, (self.total - self._block_start) // size)
            reports += blocks
            self._block_start += blocks * size
            self._report_at = 0
        if reports:
            self.report_samples(reports)

    def change_step(self, exponent_change: int) -> None:
        super().change_step(exponent_change)
        if exponent_change:
            self.restart()

    def restart(self) -> None:
        self._block_start, self._report_at = self.total, 0

    def _next_report(self) -> int:
        if not self._report_at:
            self._report_at = self._block_start + 1 + self.chance.rng.randrange(self.coins.step)
        return self._report_at


class BlocksCoordinator(SteppedCoordinator):
    """A round starts from exact counts, and ends when the estimate has doubled."""

    def __init__(self, settings: Settings, books: Books, chance: Chance) -> None:
        super().__init__(settings, books, chance)
        self.round_start = 0

    def on_report(self, account: Account, message: Message) -> list[Outgoing]:
        self.add_samples(account, message)
        self.update_progress()
        return []

    def on_collection(self, swapped: list[Account], ends_round: bool) -> list[Outgoing]:
        self.round_start = self.books.estimate
        self.set_exponent(exponent_for(self.block_size(), self.settings.p_grid))
        self.progress = 0.0
        self.rounds += ends_round
        return self.announce(even_unchanged=ends_round)

    def block_size(self) -> float:
        """The largest allowed, as a site's standard deviation is at most half a block."""
        k = self.books.sites
        deviation = self.settings.epsilon * self.round_start / c_in_use(self.settings, k)
        return 2 * deviation / math.sqrt(k)

    def update_progress(self) -> None:
        # At least k events, or the first rounds would cost more than reporting every event.
        length = max(self.round_start, self.books.sites)
        self.progress = (self.estimate - self.round_start) / length
