"""The truth about quotas, kept from requests and decisions, and the two halves of their promise."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from tests.faultsim.ledger import require


@dataclass
class Use:
    """What one process has done in one window."""

    guaranteed: int = 0  # Admitted by such decisions, less what they gave back.
    used: int = 0  # The true cost of all that it admitted.
    refunded: int = 0
    at_most: int = 0  # All that it has asked the coordinator for, or admitted.
    freed: list[tuple[float, int]] = field(default_factory=list)  # When, and how much.
    abandoned: int = 0  # Of requests that no longer wait, until they are answered.
    numbers: set[int] = field(default_factory=set)  # Of its allowances.
    is_stranded: bool = False  # The coordinator may never hear what it returns.


class Window:
    def __init__(self, key: str, start: int) -> None:
        self.name = (key, start)
        self.largest_limit = 0
        self.uses = defaultdict(Use)  # By Caller.
        self.forgotten = set()  # Callers that only a state which is gone knew of.
        self.has_new_grants = False  # From the present state.

    @property
    def most_held(self) -> int:
        return max(self.largest_limit // 100, 1)

    def check_not_over(self) -> None:
        admitted = sum(
            -use.refunded if caller in self.forgotten else use.guaranteed
            for caller, use in self.uses.items()
        )
        require(admitted <= self.largest_limit, "never over", self.name, admitted)

    def may_be_spent(self, since: float) -> int:
        """What was freed after `since` may still be on its way."""
        total = 0
        for caller, use in self.uses.items():
            if caller.answers_since <= since and not (use.is_stranded or caller.is_stranded):
                total += use.used + use.abandoned + caller.at_hand(self)
                total += sum(amount for time, amount in use.freed if time >= since)
            else:
                total += use.at_most + self.most_held * len(use.numbers)
        return total


class QuotaLedger:
    def __init__(self) -> None:
        self.windows: dict[tuple[str, int], Window] = {}
        self.callers = {}  # By the name of each incarnation.
        self.began = math.inf  # The present state of the coordinator.

    def window(self, key: str, start: int) -> Window:
        return self.windows.setdefault((key, start), Window(key, start))

    def forget(self) -> None:
        """The coordinator will come back with nothing."""
        self.began = math.inf
        for window in self.windows.values():
            window.forgotten, window.has_new_grants = set(window.uses), False
