"""Lean: Robust's samples, with fewer and cheaper collections. docs/lean.md gives the argument.

As in Robust, nothing depends on which site got an event. A round ends when the estimate reaches a
milestone, and the request for counts carries the next round's step.
"""

import dataclasses
import math

from tallywire.messages import Message, Opened, Welcome
from tallywire.protocols.books import Account, Books, Outgoing
from tallywire.protocols.coins import Chance
from tallywire.protocols.milestones import Shape, shape_for
from tallywire.protocols.sampling import SamplingSite, SteppedCoordinator
from tallywire.protocols.settings import Settings, exponent_for, step_of

# Part of the protocol, whatever Welcome says. Powers of two would waste a quarter of each step.
P_GRID = 16


def exponent_at(shape: Shape, milestone: float) -> int:
    """The exponent of the round that starts at a milestone."""
    return exponent_for(1 + milestone * shape.step_share, P_GRID)


def round_cost(shape: Shape, milestone: float, sites: int) -> float:
    """The messages of that round, if it samples."""
    return milestone * shape.growth / step_of(exponent_at(shape, milestone), P_GRID) + 2 * sites


class LeanSite(SamplingSite):
    def __init__(self, total: int, welcome: Welcome, opened: Opened, chance: Chance) -> None:
        super().__init__(total, dataclasses.replace(welcome, p_grid=P_GRID), opened, chance)


class LeanCoordinator(SteppedCoordinator):
    """Has every event reported until sampling pays, and then collects counts at each milestone."""

    def __init__(self, settings: Settings, books: Books, chance: Chance) -> None:
        super().__init__(dataclasses.replace(settings, p_grid=P_GRID), books, chance)
        self._shape: Shape | None = None
        self._end = 1.0  # The next milestone.
        self._length = 1.0  # Of a whole round.
        self._collecting_since: float | None = None  # The milestone that started the collection.
        self._last_estimate = 0

    def on_report(self, account: Account, message: Message) -> list[Outgoing]:
        self.add_samples(account, message)
        return self._follow_estimate()

    def on_count(self, account: Account) -> list[Outgoing]:
        return self._follow_estimate()

    def count_requests(self, accounts: list[Account]) -> list[Outgoing]:
        self._collecting_since = self._end
        self.start_round(self.books.estimate)
        return super().count_requests(accounts)

    def on_collection(self, swapped: list[Account], ends_round: bool) -> list[Outgoing]:
        self._collecting_since = None
        self.rounds += ends_round
        # The milestone moves with the correction, so the round keeps its number of samples. Not so
        # with a returning site's backlog, which would leave no chance in where the round ends.
        correction = self.books.estimate - self._last_estimate
        self._end += min(correction, 2 * self.settings.epsilon * self._last_estimate)
        self._end = max(self._end, 1.0)
        # Sites that still owed an answer were not asked, and so have yet to hear of the step.
        return self._follow_estimate() + self.announce()

    def start_round(self, count: int) -> None:
        """Sets the step and the end of the round in which the count lies."""
        count = max(count, 1)
        shape, sites = self._shape, self.books.sites
        if shape is None or not shape.suits(sites):
            shape = self._shape = shape_for(self.settings, sites)
            start = count / (1 + shape.growth) ** self.chance.rng.random()
        else:
            spacing = math.log1p(shape.growth)
            start = self._end * math.exp(spacing * (math.log(count / self._end) // spacing))
        self._length = start * shape.growth
        # Strictly beyond the count, however the floats were rounded.
        self._end = max(start + self._length, count * (1 + 1e-14))
        pays = round_cost(shape, start, sites) < self.cost_without_sampling(start, shape.growth)
        self.set_exponent(exponent_at(shape, start) if pays else 0)

    def cost_without_sampling(self, start: float, growth: float) -> float:
        return start * growth

    def leave_step_one(self, count: int) -> list[Outgoing]:
        """There is no sampling error to collect yet, so the first step is simply announced."""
        if count >= self._end:
            self.start_round(count)
        return self.announce() if self.step > 1 else []

    def _follow_estimate(self) -> list[Outgoing]:
        estimate = self._last_estimate = self.books.estimate
        if self._collecting_since is not None:
            self.progress = 1 + (estimate - self._collecting_since) / self._length
            return []
        outgoing = self.leave_step_one(estimate) if self.step == 1 else []
        self.progress = 1 + (estimate - self._end) / self._length
        return outgoing
