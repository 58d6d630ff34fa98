"""What one link says about allowances."""

import itertools
import math
from typing import TYPE_CHECKING

from site_agent.core.allowance import Allowance
from tallywire.messages import Claim, Grant, Recall

if TYPE_CHECKING:
    from site_agent.core.desk import Desk

# After the coordinator has said that it cannot decide, it is left alone for this long.
FAULT_SECONDS = 1.0


class Claims:
    """The allowances of one incarnation, until the coordinator has heard the last of each."""

    def __init__(self) -> None:
        self.desk: Desk | None = None
        self.by_number: dict[int, Allowance] = {}
        self.closing: dict[Allowance, None] = {}  # Until their last Claim is answered.
        self.due: dict[Allowance, None] = {}
        self.is_urgent = False
        self.is_open = False  # Whether there is a stream that takes Claims.
        self.is_down = False  # Whether it is known that none will be answered now.
        self.silent_since = math.inf  # The start of a wait in vain, if nothing has come since.
        self.has_closed_early = False  # Any allowance, before its window ended.
        self.fault: str | None = None  # One that the link has yet to warn of.
        self._recalls: dict[Allowance, int] = {}  # Of those that this stream has been told of.

    def want(self, allowance: Allowance) -> None:
        """Has it stated at once."""
        if not allowance.is_closed:
            self.due[allowance] = None
            self.is_urgent = self.is_open

    def close(self, allowance: Allowance, most_closing: int) -> None:
        allowance.give_all_back()
        allowance.is_closed = True
        self.due.pop(allowance, None)
        if not (any(allowance.totals) or allowance.is_asking or allowance in self._recalls):
            del self.by_number[allowance.number]
            return
        self.closing[allowance] = self.due[allowance] = None
        # What such a one held stays spent, and what it was charged is not told.
        for oldest in list(
            itertools.islice(self.closing, max(len(self.closing) - most_closing, 0))
        ):
            self.forget(oldest, is_unheard=True)
            self.fault = "this site has no room for more allowances that it has yet to return"

    def adopt(self, allowance: Allowance) -> None:
        allowance.claims, self.by_number[allowance.number] = self, allowance
        if allowance.is_closed:
            self.closing[allowance] = None

    def forget(self, allowance: Allowance, is_unheard: bool) -> None:
        allowance.is_closed, allowance.is_unheard = True, is_unheard
        del self.by_number[allowance.number]
        for table in (self.closing, self.due, self._recalls):
            table.pop(allowance, None)

    def on_open(self) -> None:
        self.is_open, self.is_down, self.silent_since = True, False, math.inf
        self.due = dict.fromkeys(self.by_number.values())
        self.is_urgent = bool(self.due)

    def on_hang_up(self) -> None:
        self.is_open = self.is_urgent = False
        self._recalls = {}
        for allowance in self.by_number.values():
            allowance.is_asking, allowance.refuses_from = False, None

    def on_down(self) -> None:
        self.is_down = True
        if self.desk is not None:
            for allowance in list(self.by_number.values()):
                self.desk.give_up_on(allowance)

    def on_forgotten(self) -> None:
        if self.desk is not None:
            for allowance in list(self.by_number.values()):
                self.desk.start_afresh(allowance)

    def make_checkpoints(self) -> bool:
        changed = [each for each in self.by_number.values() if each.totals != each.told]
        self.due |= dict.fromkeys(each for each in changed if not each.is_closed)
        return bool(changed) and self.is_open

    def take(self) -> list[Claim]:
        claims = []
        # By number: one that has been closed comes before the one that takes its place.
        for allowance in sorted(self.due, key=lambda each: each.number):
            is_first = allowance not in self._recalls
            claims.append(allowance.claim(is_first, self._recalls.setdefault(allowance, 0)))
        self.due, self.is_urgent = {}, False
        return claims

    def receive(self, message: Grant | Recall, now: float) -> None:
        allowance = self.by_number.get(message.number)
        self.silent_since = math.inf
        if allowance is None or self.desk is None:
            return
        if isinstance(message, Recall):
            self._recalls[allowance] = self._recalls.get(allowance, 0) + 1
            allowance.give_all_back()
            self.want(allowance)
        elif allowance.is_closed:
            if message.is_last:
                self.forget(allowance, is_unheard=bool(message.fault))
        else:
            if message.fault:
                self.fault, allowance.fault_until = message.fault, now + FAULT_SECONDS
                self._recalls.pop(allowance, None)
            self.desk.on_grant(allowance, message, now)
