"""Lean: Robust's samples, with fewer and cheaper collections. docs/lean.md gives the argument.

As in Robust, nothing depends on which site got an event. A round ends when its samples have used up
the variance that the band allows, and the request for counts carries the next round's step.
"""

import dataclasses
from functools import lru_cache

from tallywire.messages import Message, Opened, Welcome
from tallywire.protocols.account import Account, Outgoing
from tallywire.protocols.books import Books
from tallywire.protocols.coins import Chance
from tallywire.protocols.sampling import SamplingSite, SteppedCoordinator
from tallywire.protocols.settings import Settings
from tallywire.protocols.variance import P_GRID, Budget, budget_for

# Until sampling pays, that is checked again whenever the count has grown by this factor.
CHECK_GROWTH = 1.05
# A step is replaced by a Broadcast of its own once it costs this many times the best one.
TOLERATED_COST = 1.5
# Of a whole round, for one that follows an exact read. Otherwise a reader could discard each error
# of the wrong sign and start afresh, which would nearly double the chance of the other sign.
SHARE_AFTER_READ = 0.5


@lru_cache(maxsize=16)
def _on_our_grid(welcome: Welcome) -> Welcome:
    return dataclasses.replace(welcome, p_grid=P_GRID)


@lru_cache(maxsize=16)
def _first_state(settings: Settings) -> tuple[Settings, float]:
    """What all counters share: the settings on our grid, and the least count worth sampling."""
    settings = dataclasses.replace(settings, p_grid=P_GRID)
    return settings, budget_for(settings, 1).least_count


class LeanSite(SamplingSite):
    def __init__(self, total: int, welcome: Welcome, opened: Opened, chance: Chance) -> None:
        super().__init__(total, _on_our_grid(welcome), opened, chance)


class LeanCoordinator(SteppedCoordinator):
    """Has every event reported until sampling pays, and then collects counts once a round."""

    def __init__(self, settings: Settings, books: Books, chance: Chance) -> None:
        settings, self._next_check = _first_state(settings)
        super().__init__(settings, books, chance)
        self._start = 0  # The count that the round began with.
        self._length = 0  # How far the estimate may rise from there. Zero if nothing is sampled.

    @property
    def budget(self) -> Budget:
        return budget_for(self.settings, self.books.sites)

    def on_report(self, account: Account, message: Message) -> list[Outgoing]:
        self.add_samples(account, message)
        return self._follow_estimate()

    def on_count(self, account: Account) -> list[Outgoing]:
        # A new site's total uses up the round, though it adds no variance. Otherwise it could carry
        # the worst error of many rounds to any later count. A late count that lowers the estimate
        # gives nothing back.
        used = round(self.progress * self._length)
        self._start = min(self._start, self.books.estimate - used)
        return self._follow_estimate()

    def count_requests(self, accounts: list[Account]) -> list[Outgoing]:
        self.set_exponent(self.budget.best_exponent(max(self.books.estimate, 1)))
        return super().count_requests(accounts)

    def on_collection(self, swapped: list[Account], ends_round: bool) -> list[Outgoing]:
        self.rounds += ends_round
        # Samples that followed the counts belong to the new round.
        count = max(self.books.estimate - sum(account.on_top for account in swapped), 1)
        budget = self.budget
        best = budget.best_exponent(count)
        if budget.rate(count, self.exponent) > TOLERATED_COST * budget.rate(count, best):
            self.set_exponent(best)
        self._start_round(count, 1 if ends_round else SHARE_AFTER_READ)
        # Also to the sites that still owed an answer: they were not asked, so have not been told.
        return self._follow_estimate() + self.announce()

    def start_sampling(self, count: int) -> list[Outgoing]:
        """If it pays by now. There is no error to collect yet, so the step is simply announced."""
        if count < self._next_check:
            return []
        self._next_check = count * CHECK_GROWTH
        exponent = self.budget.best_exponent(count)
        if not exponent or not self.sampling_pays():
            return []
        self.set_exponent(exponent)
        self._start_round(count, 1)
        return self.announce()

    def sampling_pays(self) -> bool:
        """Given that it is cheaper than reporting every event."""
        return True

    def _start_round(self, count: int, share: float) -> None:
        samples = max(1, int(share * self.budget.samples(count, self.step)))
        self._start, self._length = count, samples * self.step if self.step > 1 else 0
        self.progress = 0.0

    def _follow_estimate(self) -> list[Outgoing]:
        if not self._length:
            return self.start_sampling(self.books.estimate)
        self.progress = (self.books.estimate - self._start) / self._length
        return []
