"""What the protocols with a step have in common: announcing it, and reporting samples."""

from tallywire.errors import PeerError
from tallywire.messages import (
    MAX_TOTAL,
    Broadcast,
    CountRequest,
    Message,
    Opened,
    ReportCount,
    ReportSample,
    Welcome,
)
from tallywire.protocols.account import Account, Outgoing
from tallywire.protocols.base import CoordinatorHalf, SiteHalf, unexpected
from tallywire.protocols.books import Books
from tallywire.protocols.coins import Chance, Coins
from tallywire.protocols.settings import Settings, max_exponent, step_of


def checked_step(exponent: int, p_grid: int) -> int:
    if not 0 <= exponent <= max_exponent(p_grid):
        raise PeerError(f"the exponent {exponent} is impossible")
    return step_of(exponent, p_grid)


class SteppedSite(SiteHalf):
    """Follows the coordinator's step, and answers its requests for counts."""

    def __init__(self, total: int, welcome: Welcome, opened: Opened, chance: Chance) -> None:
        super().__init__(total, welcome, opened, chance)
        self.chance = chance
        self._p_grid = welcome.p_grid
        self._exponent = self._reported_exponent = opened.exponent
        self._unit_exponent = opened.unit_exponent
        self.coins = Coins(chance, checked_step(opened.exponent, welcome.p_grid))

    @property
    def quiet_weight(self) -> int:
        return 1

    def receive(self, message: Message) -> None:
        if isinstance(message, Broadcast):
            self.change_step(message.exponent_change)
        elif isinstance(message, CountRequest):
            self.change_step(message.exponent_change)
            self._unit_exponent += message.unit_change
            self.outbox.append(ReportCount(self.counter_id, self._total_in_units()))
            self.restart()
        else:
            super().receive(message)

    def change_step(self, exponent_change: int) -> None:
        if exponent_change:
            self._exponent += exponent_change
            self.coins.set_step(checked_step(self._exponent, self._p_grid))

    def report_samples(self, count: int) -> None:
        change = self._exponent - self._reported_exponent
        self._reported_exponent = self._exponent
        if not change and self.outbox and isinstance(last := self.outbox[-1], ReportSample):
            self.outbox[-1] = ReportSample(
                last.counter_id, last.extra + count, last.exponent_change
            )
        else:
            self.outbox.append(ReportSample(self.counter_id, count - 1, change))

    def _total_in_units(self) -> int:
        unit = checked_step(self._unit_exponent, 1)
        units, rest = divmod(self.total, unit)
        return units + (rest > 0 and self.chance.rng.randrange(unit) < rest)


class SamplingSite(SteppedSite):
    """Reports each event with probability 1/step."""

    @property
    def quiet(self) -> int:
        return self.coins.quiet

    @property
    def quiet_weight(self) -> int:
        return self.coins.step - 1

    def feed(self, limit: int) -> int:
        position = self.coins.toss(limit)
        if position:
            self.report_samples(1)
        self.total += position or limit
        return position or limit

    def add(self, weight: int) -> None:
        samples, rest = divmod(weight, self.coins.step)
        while rest and (position := self.coins.toss(rest)):
            samples += 1
            rest -= position
        if samples:
            self.report_samples(samples)
        self.total += weight


class SteppedCoordinator(CoordinatorHalf):
    """Keeps the step, and each site's view of it."""

    def __init__(self, settings: Settings, books: Books, chance: Chance) -> None:
        super().__init__(settings, books, chance)
        self.exponent = 0
        self.unit_exponent = 0

    def opened(self, account: Account, generation: int) -> Opened:
        account.told_exponent = account.sample_exponent = self.exponent
        account.unit_exponent = self.unit_exponent
        return Opened(account.counter_id, generation, self.exponent, self.unit_exponent)

    def catch_up(self, account: Account) -> list[Outgoing]:
        account.told_exponent = account.sample_exponent = account.unit_exponent = 0
        return [self._broadcast(account)] if self.exponent else []

    def set_exponent(self, exponent: int) -> None:
        self.exponent = exponent
        self.step = step_of(exponent, self.settings.p_grid)
        if self.step > 1:
            self.exact = False

    def add_samples(self, account: Account, message: Message) -> tuple[int, int]:
        """Books a ReportSample at the step it was drawn with, and returns its count and step."""
        if not isinstance(message, ReportSample):
            raise unexpected(message)
        exponent = account.sample_exponent + message.exponent_change
        step = self.step
        if exponent != self.exponent:
            step = checked_step(exponent, self.settings.p_grid)
        count = 1 + message.extra
        if count * step > MAX_TOTAL:
            raise PeerError(f"{count} samples of {step} events overflow a total")
        account.sample_exponent = exponent
        self.books.add(account, count * step)
        return count, step

    def count_requests(self, accounts: list[Account]) -> list[Outgoing]:
        outgoing: list[Outgoing] = []
        for account in accounts:
            unit_change = self.unit_exponent - account.unit_exponent
            account.unit_exponent = self.unit_exponent
            request = CountRequest(account.counter_id, self._tell(account), unit_change)
            outgoing.append((account, request))
        return outgoing

    def announce(self, even_unchanged: bool = False) -> list[Outgoing]:
        return [
            self._broadcast(account)
            for account in self.books.listeners()
            if even_unchanged or account.told_exponent != self.exponent
        ]

    def _broadcast(self, account: Account) -> Outgoing:
        return account, Broadcast(account.counter_id, self._tell(account))

    def _tell(self, account: Account) -> int:
        change = self.exponent - account.told_exponent
        account.told_exponent = self.exponent
        return change
