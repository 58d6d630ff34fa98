"""What one site may spend of one window of a quota."""

import itertools
import math
from typing import TYPE_CHECKING

from site_agent.core.calendar import MAX_STEP_BACK_SECONDS, Span
from site_agent.core.decision import Terms
from tallywire.messages import MAX_NEEDS, MAX_TOTAL, Claim, Grant

if TYPE_CHECKING:
    from site_agent.core.claims import Claims
    from site_agent.core.request import Request

# A site asks for this many times what it has used, and holds no more than this share of the limit.
GROWTH = 3
MOST_HELD = 100
# It starts from this share, so that a large quota is not kept waiting while its grants grow.
LEAST_WANTED = 5_000


class Allowance:
    """Its totals only grow, so that the coordinator can hear them any number of times.

    It may spend `room - taken`. Whatever else changes it calls `claims.want`, if the coordinator
    should hear of that before the next checkpoint.
    """

    __slots__ = (
        "asked",
        "charged",
        "claims",
        "end",
        "fault_until",
        "granted",
        "is_asking",
        "is_closed",
        "is_guaranteed",
        "is_unheard",
        "limit",
        "mark",
        "may_keep",
        "number",
        "others",
        "refunded",
        "refused",
        "refuses_from",
        "reserved",
        "returned",
        "room",
        "seen",
        "since",
        "span",
        "taken",
        "tally",
        "terms",
        "told",
        "unguaranteed",
        "used_before",
        "waiting",
        "wanted",
    )

    def __init__(
        self, number: int, terms: Terms, span: Span | None, claims: "Claims", tally: list[int]
    ) -> None:
        self.number, self.terms, self.span, self.claims = number, terms, span, claims
        self.tally = tally  # The decisions of its name.
        self.since = span.start - MAX_STEP_BACK_SECONDS if span else -math.inf
        self.end = float(span.end) if span else math.inf
        self.granted = self.returned = self.taken = self.refunded = self.charged = 0
        self.refused = self.unguaranteed = 0
        self.used_before = 0  # In this window, under allowances that have been evicted.
        self.reserved = 0  # For requests that wait for another quota.
        self.room = 0
        self.limit = terms.limit  # That by which what it holds was granted.
        self.mark = math.inf  # The value of `taken` from which it asks ahead.
        self.may_keep = False
        self.is_guaranteed = True
        self.others = 0  # What the other sites had used at the last Grant.
        self.refuses_from: int | None = None  # What is spent, while it refuses by itself.
        self.fault_until = -math.inf
        self.waiting: dict[Request, None] = {}
        self.wanted = 0  # What it is about to ask ahead for.
        self.is_asking = False
        self.asked: tuple[Terms, list[Request]] = (terms, [])  # In the Claim that is out.
        self.told: tuple[int, ...] = (0,) * 7
        self.seen = 0  # Its decisions, when it was last considered for eviction.
        self.is_closed = False
        self.is_unheard = False  # It is forgotten, without an answer to its last Claim.

    @property
    def held(self) -> int:
        return self.room - self.taken

    @property
    def used(self) -> int:
        return self.taken - self.refunded + self.charged

    @property
    def totals(self) -> tuple[int, ...]:
        amounts = (self.granted, self.returned, self.taken, self.refunded, self.charged)
        return (*amounts, self.refused, self.unguaranteed)

    def covers(self, amount: int, limit: int) -> bool:
        return self.taken + amount <= self.room and limit >= self.limit

    def rules_out(self, amount: int, limit: int) -> bool:
        return amount > limit - (self.refuses_from or 0)

    def remaining(self, limit: int) -> int:
        return max(limit - self.others - self.used, 0)

    def reserve(self, amount: int) -> None:
        self.reserved += amount
        self.room -= amount

    def release(self, amount: int, keeps_it: bool) -> None:
        """Ends a reservation."""
        self.reserve(-amount)
        if not self.is_closed:
            self.taken += amount * keeps_it
        elif keeps_it:  # It was counted as taken when the allowance closed.
            self.room -= amount
        else:
            self.refunded += amount

    def charge(self, amount: int, limit: int) -> None:
        """Spends what it holds, and goes beyond that."""
        from_held = min(amount, self.held) if limit >= self.limit else 0
        self.taken += from_held
        if amount > from_held:
            self.charged += amount - from_held
            self.claims.want(self)

    def refund(self, amount: int, may_reuse: bool) -> None:
        self.refunded += amount
        self.room += amount
        self.refuses_from = None
        if not may_reuse:
            self._give_back(amount)
        self.trim()

    def trim(self) -> None:
        """Returns what it may not keep."""
        self._give_back(self.held - (_most_held(self.limit) if self.may_keep else 0))

    def give_all_back(self) -> None:
        self.may_keep, self.mark, self.wanted = False, math.inf, 0
        self.trim()

    def ask_ahead(self, terms: Terms, at_least: int = 0) -> None:
        self.mark = math.inf
        if not self.is_asking:
            if terms.limit < self.limit:
                self.give_all_back()
            wanted = min(max(GROWTH * self.used, at_least), _most_held(terms.limit) - self.held)
            self.terms, self.wanted = terms, max(wanted, 1)
            self.claims.want(self)

    def claim(self, is_first: bool, recalls: int) -> Claim:
        needs: tuple[int, ...] = ()
        wanted, will_reserve = 0, False
        if not (self.is_asking or self.is_closed) and (self.waiting or self.wanted):
            requests = self._next_requests()
            wanted, self.wanted, self.is_asking = self.wanted, 0, True
            if requests:
                self.terms = requests[0].step.terms
                self.give_all_back()
                needs = tuple(request.step.amount for request in requests)
                will_reserve = not all(request.is_at_last_step for request in requests)
                limit, used = self.terms.limit, max(self.used, 0) + sum(needs)
                wanted = min(max(GROWTH * used, limit // LEAST_WANTED), _most_held(limit))
            self.asked = (self.terms, requests)
        totals = self.told = self.totals
        if max(totals) > MAX_TOTAL:
            totals = tuple(min(total, MAX_TOTAL) for total in totals)
        granted, returned, taken, refunded, charged, refused, unguaranteed = totals
        return Claim(
            self.number,
            self.terms.key if is_first else "",
            self.span.start if is_first and self.span else 0,
            *(self.terms.limit, needs, wanted, granted, returned, taken, refunded, charged),
            *(refused, unguaranteed, recalls, self.reserved, will_reserve, self.is_closed),
        )

    def on_grant(self, grant: Grant) -> None:
        if (more := grant.granted - self.granted) > 0:
            # One that answers a Claim of an earlier stream may be by any limit of those so far.
            limit = self.asked[0].limit
            self.limit = max(self.limit, limit) if self.held or not grant.is_answer else limit
            self.granted, self.room = grant.granted, self.room + more
        own = self.granted - self.returned + self.charged
        self.others = max(grant.spent - grant.ahead - own, 0)
        self.refuses_from = grant.spent if grant.is_refusal else None
        self.may_keep, self.is_guaranteed = grant.may_keep, not grant.is_unguaranteed
        self.mark = math.inf

    def plan_ahead(self) -> None:
        """After a Grant that brought more: it asks again when half of that is gone."""
        self.mark = self.room - self.held // 2 if self.may_keep and self.held else math.inf

    def _next_requests(self) -> list["Request"]:
        """One Claim has one limit."""
        if len(self.waiting) <= 1:
            return list(self.waiting)
        limit = next(iter(self.waiting)).step.terms.limit
        alike = (request for request in self.waiting if request.step.terms.limit == limit)
        return list(itertools.islice(alike, MAX_NEEDS))

    def _give_back(self, amount: int) -> None:
        if amount > 0:
            self.room -= amount
            self.returned += amount
            self.claims.want(self)


def _most_held(limit: int) -> int:
    return max(limit // MOST_HELD, 1)
