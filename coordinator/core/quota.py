"""One window of one quota: who holds how much of it, and who may have more."""

import math
from typing import NamedTuple

from coordinator.core.stream import Stream
from tallywire.messages import MAX_TOTAL, Claim

# How long a request that does not fit waits for the sites to return their allowances.
RECALL_SECONDS = 0.25
# Sites that have yet to ask are expected to, up to this many.
EXPECTED_SITES = 8
# A site at which requests have piled up during one round trip gets enough for this many.
ROUND_TRIPS = 8
# A site holds up to one and a half shares. With fewer, most of what a recall has freed could be
# stranded at idle sites again, and with more, a busy site would ask more often.
SHARES_A_SITE = 4


class Totals(NamedTuple):
    """Of one allowance, or the sums of several. Each only grows."""

    granted: int = 0
    returned: int = 0
    taken: int = 0
    refunded: int = 0
    charged: int = 0
    refused: int = 0
    unguaranteed: int = 0

    @property
    def spent(self) -> int:
        """What cannot be granted again."""
        return self.granted - self.returned + self.charged

    @property
    def used(self) -> int:
        return self.taken - self.refunded + self.charged

    def plus(self, other: "Totals") -> "Totals":
        return Totals(*map(int.__add__, self, other))


class Escrow:
    """One site's allowance, as far as the coordinator knows it."""

    __slots__ = (
        "ahead",
        "burst",
        "held_messages",
        "number",
        "quota",
        "recalls",
        "safe",
        "site",
        "stream",
        "totals",
    )

    def __init__(self, quota: "Quota", site: str, number: int, totals: Totals) -> None:
        self.quota, self.site, self.number, self.totals = quota, site, number, totals
        self.stream: Stream | None = None
        self.recalls = 0  # Sent on that stream.
        self.burst = 0  # The most that has waited there behind a request, since its last recall.
        self.held_messages = 0  # Waiting for a save.
        self.safe = 0  # As much of `granted` as a crash cannot take back.
        self.ahead = 0  # What it holds for requests to come, while it can be recalled.


class Tell(NamedTuple):
    """A Grant that is due."""

    escrow: Escrow
    is_answer: bool = False
    is_refusal: bool = False


class Quota:
    """Grants no more than the asker's limit in all, and refuses only what cannot fit.

    Before a refusal, every site that may hold something is recalled. From then on it returns
    whatever it gets and does not spend at once, so `spent` is all that there is to know.
    """

    __slots__ = (
        "_asks",
        "_least_spent",
        "_recalled",
        "_refusing",
        "_reserved",
        "ahead",
        "end",
        "escrows",
        "holders",
        "is_whole",
        "key",
        "limit",
        "online",
        "settled",
        "spent",
        "start",
    )

    def __init__(self, key: str, start: int, end: float) -> None:
        self.key, self.start, self.end = key, start, end
        self.limit = 0  # The last that a site has stated.
        self.is_whole = True  # Whether this window has never been forgotten.
        self.spent = 0
        self.ahead = 0  # Of all escrows. It decides nothing, and only corrects `remaining`.
        self._least_spent = 0  # Since the last recall.
        self.settled = Totals()  # Of the allowances that no site will speak of again.
        self.escrows: dict[str, Escrow] = {}  # By incarnation.
        self.online = 0
        self.holders: dict[Escrow, None] = {}  # Online, and may have something to return.
        self._asks: dict[Escrow, Claim] = {}
        self._recalled: dict[Escrow, float] = {}  # Until when each is waited for.
        self._refusing: dict[Escrow, None] = {}  # Those that refuse by themselves.
        self._reserved: dict[Escrow, int] = {}

    @property
    def totals(self) -> Totals:
        each = (escrow.totals for escrow in self.escrows.values())
        return Totals(*map(sum, zip(self.settled, *each, strict=True)))

    @property
    def is_asked(self) -> bool:
        return bool(self._asks)

    @property
    def reserved(self) -> int:
        """The part of `spent` that is set aside for requests that wait for another quota."""
        return sum(self._reserved.values())

    def add(self, site: str, number: int, totals: Totals) -> Escrow:
        escrow = self.escrows[site] = Escrow(self, site, number, totals)
        self.spent += totals.spent
        return escrow

    def settle(self, escrow: Escrow) -> None:
        self.on_away(escrow)
        self.settled = self.settled.plus(self.escrows.pop(escrow.site).totals)

    def on_online(self, escrow: Escrow, stream: Stream) -> None:
        escrow.stream, escrow.recalls, escrow.held_messages = stream, 0, 0
        self.online += 1
        self.holders[escrow] = None

    def on_away(self, escrow: Escrow) -> None:
        """What it holds stays spent."""
        self.online -= escrow.stream is not None
        escrow.stream = None
        self._set_ahead(escrow, 0)
        for table in (self.holders, self._asks, self._recalled, self._refusing, self._reserved):
            table.pop(escrow, None)

    def on_claim(
        self, escrow: Escrow, claim: Claim, is_first: bool, sites: int | None
    ) -> list[Tell]:
        """`sites` is their number, or None while nothing may be granted."""
        old, stated = escrow.totals, (claim.granted, claim.returned, claim.taken, claim.refunded)
        counts = (claim.charged, claim.refused, claim.unguaranteed)
        new = Totals(*map(max, old, (*stated, *counts)))
        if claim.is_last:
            new = new._replace(returned=max(new.returned, new.granted + new.refunded - new.taken))
        escrow.totals = new
        escrow.safe = max(escrow.safe, claim.granted)
        self.spent += new.spent - old.spent
        self._set_ahead(escrow, max(new.spent - new.used - claim.reserved, 0))
        self._least_spent = min(self._least_spent, self.spent)
        self.limit = claim.limit
        # A grant that it has not heard of may be set aside too.
        unheard = self._reserved.pop(escrow, 0) * (claim.granted < new.granted)
        if reserved := max(claim.reserved, unheard):
            self._reserved[escrow] = reserved
        if claim.recalls >= escrow.recalls:
            self._recalled.pop(escrow, None)
        if claim.needs:
            self._asks[escrow] = claim
            escrow.burst = max(escrow.burst, sum(claim.needs[1:]))
        if claim.needs or claim.is_last:
            self._refusing.pop(escrow, None)
        # A site that asks has returned all it had, except a grant that it has not heard of.
        if (claim.needs and claim.granted == new.granted) or claim.is_last:
            self.holders.pop(escrow, None)
        tells = []
        if claim.wanted and not (claim.needs or claim.is_last):
            self._grant(escrow, 0, self._spare(escrow, claim, 0, sites) if sites else 0)
            tells.append(Tell(escrow, is_answer=True))
        # What a refusing site was told is all that is left may no longer be.
        if new.spent < old.spent or (escrow in self.holders and (is_first or tells)):
            tells += self._end_refusals()
        return tells

    def on_recall_sent(self, escrow: Escrow, now: float) -> None:
        if escrow in self._recalled:
            self._recalled[escrow] = now + RECALL_SECONDS

    def serve(self, sites: int) -> list[Tell]:
        """Grants whatever fits."""
        tells = []
        for escrow, claim in list(self._asks.items()):
            free, fitting = claim.limit - self.spent, 0
            for need in claim.needs:
                fitting += need if fitting + need <= free else 0
            if fitting or claim.granted < escrow.totals.granted:
                del self._asks[escrow]
                is_content = fitting == sum(claim.needs)
                self._grant(
                    escrow, fitting, self._spare(escrow, claim, fitting, sites) * is_content
                )
                tells.append(Tell(escrow, is_answer=True))
                if escrow in self.holders:
                    tells += self._end_refusals()
                elif claim.will_reserve:
                    self._reserved[escrow] = self._reserved.get(escrow, 0) + fitting
        return tells

    def recall(self) -> list[Escrow]:
        """Those that have to be, for the requests that do not fit."""
        if not self._asks:
            return []
        recalled, self.holders = list(self.holders), {}
        self._least_spent = self.spent
        for escrow in recalled:
            escrow.burst = 0
            escrow.recalls += 1
            self._recalled[escrow] = math.inf
        return recalled

    def wake_at(self, now: float) -> float:
        """When the last recall runs out, if that is yet to come."""
        latest = max(self._recalled.values(), default=now)
        return latest if latest > now else math.inf

    def refuse(self, now: float) -> list[Tell]:
        """Call it after `serve` and `recall`."""
        if not self._asks or any(until > now for until in self._recalled.values()):
            return []
        tells, may_return = [], self.reserved
        for escrow, claim in list(self._asks.items()):
            if min(claim.needs) > claim.limit - self.spent + may_return:
                del self._asks[escrow]
                self._refusing[escrow] = None
                tells.append(Tell(escrow, is_answer=True, is_refusal=True))
        return tells

    def _spare(self, escrow: Escrow, claim: Claim, needed: int, sites: int) -> int:
        """What a site gets ahead of its requests. It shrinks as the quota runs out."""
        if self._asks:
            return 0
        sharers = max(self.online, min(sites, EXPECTED_SITES))
        free = claim.limit - self.spent - needed
        # Of what was free at the last recall, while there is enough to go round. Shares that shrank
        # with each grant would keep a busy site asking for crumbs while idle ones hold the rest.
        pool = claim.limit - self._least_spent
        share = max(pool // (SHARES_A_SITE * sharers), 1) if free >= 2 * sharers else 0
        return max(min(claim.wanted, max(share, ROUND_TRIPS * escrow.burst), free // 2), 0)

    def _grant(self, escrow: Escrow, needed: int, spare: int) -> None:
        amount = min(needed + spare, MAX_TOTAL - escrow.totals.granted)
        escrow.totals = Totals(escrow.totals.granted + amount, *escrow.totals[1:])
        self.spent += amount
        self._set_ahead(escrow, escrow.ahead + spare)
        self._refusing.pop(escrow, None)
        if spare:
            self.holders[escrow] = None

    def _set_ahead(self, escrow: Escrow, amount: int) -> None:
        self.ahead += amount - escrow.ahead
        escrow.ahead = amount

    def _end_refusals(self) -> list[Tell]:
        refusing, self._refusing = self._refusing, {}
        return [Tell(escrow) for escrow in refusing]
