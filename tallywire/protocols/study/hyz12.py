"""HYZ12 (Huang, Yi and Zhang), with the Doubling protocol that paces its rounds.

A site reports its exact total with probability 1/step, and is estimated as that total plus the
events expected since. Whoever stops feeding a site just after it reports keeps that allowance as
an error, at every site: the protocol is sound only for streams that are fixed in advance.
"""

import math
from dataclasses import dataclass

from tallywire.errors import PeerError
from tallywire.messages import DoublingNotify, Message, ReportTotal
from tallywire.protocols.account import Account, Outgoing
from tallywire.protocols.base import unexpected
from tallywire.protocols.books import Books
from tallywire.protocols.coins import Chance
from tallywire.protocols.confidence import c_in_use
from tallywire.protocols.deterministic import report_total
from tallywire.protocols.sampling import SteppedCoordinator, SteppedSite
from tallywire.protocols.settings import Settings, exponent_for


class Hyz12Site(SteppedSite):
    @property
    def quiet(self) -> int:
        return min(self.coins.quiet, self._until_doubling() - 1)

    def feed(self, limit: int) -> int:
        limit = min(limit, self._until_doubling())
        position = self.coins.toss(limit)
        if position:
            report_total(self, self.total + position)
        self._grow(position or limit)
        return position or limit

    def add(self, weight: int) -> None:
        # Only the last sampled event would be remembered, so toss from the end backwards.
        from_end = self.chance.geometric(self.coins.step)
        if from_end <= weight:
            report_total(self, self.total + weight + 1 - from_end)
        self._grow(weight)

    def _until_doubling(self) -> int:
        return (1 << self.total.bit_length()) - self.total

    def _grow(self, events: int) -> None:
        doubled = events >= self._until_doubling()
        self.total += events
        if doubled:
            self.outbox.append(DoublingNotify(self.counter_id, self.total.bit_length() - 1))


@dataclass(slots=True)
class _Notes:
    base: int  # The site's last exact count, which plays the part of zero.
    last: int  # Its last report.
    coarse: int  # What the Doubling protocol knows of it.


class Hyz12Coordinator(SteppedCoordinator):
    holds_counts = False

    def __init__(self, settings: Settings, books: Books, chance: Chance) -> None:
        super().__init__(settings, books, chance)
        self._coarse = 0
        self._threshold = 1

    def on_report(self, account: Account, message: Message) -> list[Outgoing]:
        if isinstance(message, ReportTotal):
            account.notes.last = message.total
            self.books.learn(account, message.total)
            self._estimate_site(account)
            return []
        if not isinstance(message, DoublingNotify):
            raise unexpected(message)
        if message.exponent > 62:
            raise PeerError(f"the exponent {message.exponent} is impossible")
        return self._on_coarse(account, 1 << message.exponent)

    def on_count(self, account: Account) -> list[Outgoing]:
        coarse = account.notes.coarse if account.notes else 0
        account.notes = _Notes(account.estimate, account.estimate, coarse)
        return self._on_coarse(account, account.estimate)

    def _on_coarse(self, account: Account, total: int) -> list[Outgoing]:
        self._coarse += total - account.notes.coarse
        account.notes.coarse = total
        if self._coarse < 2 * self._threshold:
            return []
        # Summed afresh, as a site that left and came back is in the running sum twice.
        accounts = [account for account in self.books.online if account.notes]
        self._coarse = self.books.retired_total + sum(account.notes.coarse for account in accounts)
        if self._coarse < 2 * self._threshold:
            return []
        self._threshold = self._coarse
        return self._start_round(accounts)

    def _start_round(self, accounts: list[Account]) -> list[Outgoing]:
        self.rounds += 1
        k, grid, old_step = self.books.sites, self.settings.p_grid, self.step
        step = self.settings.epsilon * self._coarse / (c_in_use(self.settings, k) * math.sqrt(k))
        # HYZ12 rounds p down, so the step goes up to the next point of the grid.
        self.set_exponent(max(self.exponent, exponent_for(step * 2 ** (1 / grid - 1e-9), grid)))
        if self.step == 1:
            return []
        for account in accounts:
            # Thins the reports, as if the new step had been in force all along.
            if self.chance.rng.random() >= old_step / self.step:
                account.notes.last -= self.chance.geometric(self.step)
            self._estimate_site(account)
        return self.announce(even_unchanged=True)

    def _estimate_site(self, account: Account) -> None:
        notes = account.notes
        self.books.set(
            account, notes.last - 1 + self.step if notes.last > notes.base else notes.base
        )
