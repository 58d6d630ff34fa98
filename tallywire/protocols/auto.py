"""Auto: deterministic, until lean would cost less from then on. It never goes back.

The first Broadcast makes the switch. A site answers it with its total, unless it has reported every
event anyway, and samples from then on. No site waits for another, so a stale one delays nothing.
"""

import dataclasses
import math

from tallywire.messages import MAX_TOTAL, Broadcast, Message, Opened, ReportTotal, Welcome
from tallywire.protocols.account import Account, Outgoing
from tallywire.protocols.coins import Chance
from tallywire.protocols.deterministic import (
    DeterministicCoordinator,
    DeterministicSite,
    report_total,
)
from tallywire.protocols.lean import LeanCoordinator, LeanSite
from tallywire.protocols.settings import band

# Lean starts more cheaply, so it is worth a slightly higher rate in the long run.
LEAN_ALLOWANCE = 1.08
# An early report waits for a gap of this many events. In shorter ones, rounding bunches the sites.
MIN_STAGGERED_GAP = 32


def rate_to_beat(total: float, epsilon: float) -> float:
    """A site's deterministic reports while its total grows by a factor of e, with the allowance.

    Around a total of 1/ε they are more. That passes, whereas the switch is for good.
    """
    return LEAN_ALLOWANCE * min(total, 1 / (2 * math.atanh(epsilon)))


class AutoSite(LeanSite, DeterministicSite):
    _staggered = False

    def __init__(self, total: int, welcome: Welcome, opened: Opened, chance: Chance) -> None:
        super().__init__(total, welcome, opened, chance)
        self._sampling = opened.sampling

    @property
    def quiet(self) -> int:
        return self.coins.quiet if self._sampling else self._covered - self.total

    @property
    def quiet_weight(self) -> int:
        return super().quiet_weight if self._sampling else MAX_TOTAL

    def feed(self, limit: int) -> int:
        return (LeanSite.feed if self._sampling else DeterministicSite.feed)(self, limit)

    def add(self, weight: int) -> None:
        if self._sampling:
            LeanSite.add(self, weight)
            return
        reports = weight > self.quiet
        DeterministicSite.add(self, weight)
        # Sites with equal shares would report in step, and their errors add up. After one early
        # report at a random place they mostly cancel, and the bound holds as before.
        if reports and not self._staggered and self.quiet >= MIN_STAGGERED_GAP:
            self._covered -= self.chance.rng.randint(0, self.quiet)
            self._staggered = True

    def has_told(self) -> bool:
        return not self._sampling and super().has_told()

    def restart(self) -> None:
        super().restart()
        self._staggered = False

    def receive(self, message: Message) -> None:
        if self._sampling:
            super().receive(message)
        elif isinstance(message, Broadcast):
            super().receive(message)
            self._sampling = True
            if band(self.total, self._epsilon)[1] > self.total:
                report_total(self, self.total)
        else:
            DeterministicSite.receive(self, message)


class AutoCoordinator(LeanCoordinator, DeterministicCoordinator):
    """It holds counts from the switch on."""

    def opened(self, account: Account, generation: int) -> Opened:
        return dataclasses.replace(super().opened(account, generation), sampling=self.holds_counts)

    def catch_up(self, account: Account) -> list[Outgoing]:
        if not self.holds_counts:
            return []  # Nor has any account been told a step.
        outgoing = super().catch_up(account)
        # Even with a step of 1, as it is the Broadcast that makes a site switch.
        return outgoing or [self._broadcast(account)]

    def on_report(self, account: Account, message: Message) -> list[Outgoing]:
        if not self.holds_counts:
            return DeterministicCoordinator.on_report(self, account, message)
        if isinstance(message, ReportTotal) and not account.sample_exponent:
            self._take_total(account, message.total)
            return self._follow_estimate()
        outgoing = super().on_report(account, message)
        # A site that left before it heard of the switch may leave an error of ε behind. That must
        # not wait for the round's end, with the samples' error on top of it.
        if not self.rounds and not self.books.corrected:
            self.progress = max(self.progress, 1)
        return outgoing

    def on_checkpoint(self, account: Account) -> list[Outgoing]:
        return [] if self.holds_counts else DeterministicCoordinator.on_checkpoint(self, account)

    def on_count(self, account: Account) -> list[Outgoing]:
        if self.holds_counts:
            return super().on_count(account)
        if self.exact:
            DeterministicCoordinator.on_count(self, account)
        # By what is certain: the choice of sites moves the estimate, and could lengthen a round.
        if self.books.known < self._next_check:
            return []
        outgoing = self.start_sampling(self.books.known)
        self.holds_counts = self.step > 1
        return outgoing

    def on_collection(self, swapped: list[Account], ends_round: bool) -> list[Outgoing]:
        return super().on_collection(swapped, ends_round) if self.holds_counts else []

    def sampling_pays(self) -> bool:
        rates = (
            rate_to_beat(account.known, self.settings.epsilon) for account in self.books.online
        )
        return self.holds_counts or self.budget.lasting_rate < sum(rates)

    def _take_total(self, account: Account, total: int) -> None:
        """At face value: it is the site's last before it samples, or that one is on its way."""
        self.books.learn(account, total)
        self.books.set(account, total)
        if account.held is not None:
            self.books.hold(account, total)
