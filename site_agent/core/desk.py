"""Decides requests against quotas: from allowances where it can, and else with the coordinator."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from site_agent.core.allowance import Allowance
from site_agent.core.allowance_table import AllowanceTable
from site_agent.core.calendar import Calendar
from site_agent.core.claims import Claims
from site_agent.core.decision import Decision, Terms
from site_agent.core.request import ASKED, LOCAL, OUTAGE, REFUSED, Request, Step, in_order
from tallywire.messages import Grant
from tallywire.series import series_of

# After a refusal that was made without the coordinator.
OUTAGE_RETRY_SECONDS = 1.0
MAX_WAITING_REQUESTS = 100_000
_new = object.__new__


class Desk:
    """Admits only what an allowance covers, unless the coordinator cannot be reached.

    A request takes its quotas in the order of their keys, so no two can each hold what the other
    needs. Its caller waits until it is in `decided`, and calls `give_up` at its deadline.
    """

    def __init__(self, claims_for: Callable[[str], Claims], most: int) -> None:
        self.table = AllowanceTable(most)
        self.by_key = self.table.by_key
        self.calendar = Calendar()
        self.decided: list[Request] = []
        self.sites = 0  # As last told, to this process or its parent.
        self.is_closed = False
        self.is_asking = False  # Set when `decide_at_once` has left a link something to send.
        # What a Decision calls to settle. A driver with threads puts its lock around it.
        self.settler: Callable[[Any, Any], None] = self.settle
        self._claims_for = claims_for
        self._waiting = 0
        self._now = 0.0

    def advance(self, clock: float) -> None:
        era = self.calendar.era
        if spans := self.calendar.advance(clock):
            self._close(*self.table.within(spans))
        if self.calendar.era != era:  # A window that it has closed may come again.
            for claims in self.table.windowed:
                claims.has_closed_early = True

    def decide_at_once(self, terms: Terms, amount: int, clock: float) -> Decision | None:
        """What `request` would, for most requests, and faster."""
        try:
            allowance = self.by_key[terms.key]
        except KeyError:
            return None
        if allowance.waiting or not allowance.is_guaranteed:
            return None
        if allowance.span is None:
            reset_after = None
        elif clock < allowance.since or (reset_after := allowance.end - clock) <= 0.0:
            return None
        limit, taken = terms.limit, allowance.taken + amount
        decision = _new(Decision)  # Its constructor would add a quarter to the cost.
        if taken <= allowance.room and limit >= allowance.limit:
            allowance.taken = taken
            allowance.tally[LOCAL] += 1
            if taken >= allowance.mark:
                allowance.ask_ahead(terms)
                self.is_asking = True
            left = limit - allowance.others - taken + allowance.refunded - allowance.charged
            decision.allowed = True
            decision.retry_after = 0.0
            decision._spent = [amount, True, (allowance, terms, amount)]
            decision._settle = self.settler
        else:
            gone = allowance.refuses_from
            if gone is None or (left := limit - gone) >= amount or amount > limit:
                return None
            allowance.refused += 1
            allowance.tally[REFUSED] += 1
            decision.allowed = False
            decision.retry_after = reset_after
            decision._spent = decision._settle = None
        decision.limit = limit
        decision.remaining = left if left > 0 else 0
        decision.reset_after = reset_after
        decision.guaranteed = True
        return decision

    def request(self, quotas: Sequence[Terms], amount: int, now: float) -> Request:
        """For the amount from each, or from none. Call `advance` first."""
        if len(quotas) == 1:
            asks, seconds = [(quotas[0], amount)], quotas[0].timeout_seconds
        else:
            asks, seconds = in_order(quotas, amount), min(each.timeout_seconds for each in quotas)
        request, self._now = Request(asks, amount, now, now + seconds), now
        self._begin(request)
        if request.decision is None:
            # Once one request has waited in vain, the others do not.
            request.deadline = min(now, request.step.allowance.claims.silent_since) + seconds
            if now >= request.deadline or self._waiting > MAX_WAITING_REQUESTS:
                self.give_up(request)
        return request

    def give_up(self, request: Request) -> None:
        """Decides it without the coordinator."""
        if request.decision is None:
            allowance, terms, amount = request.step
            self._stop_waiting(request)
            self._decide_alone(request)
            claims = allowance.claims
            claims.silent_since = min(claims.silent_since, request.started)
            allowance.ask_ahead(terms, amount)  # Its answer will show that the outage is over.

    def withdraw(self, request: Request) -> None:
        """Its caller will not hear the decision, so it costs nothing."""
        if request.decision is None:
            self._stop_waiting(request)
            self._release(request)
        elif request.decision.allowed:
            self.settle(request.decision._spent, 0)

    def settle(self, spent: list[Any], cost: int) -> None:
        """`spent` has the amount, whether allowances covered it, and the steps. It is emptied."""
        if not spent or self.is_closed:
            return
        amount, was_covered, *steps = spent
        spent.clear()
        for old, terms, taken in steps:
            if old.span and not self.calendar.is_open(old.span):
                continue
            allowance = self._allowance(terms) if old.is_closed else old
            change = (cost - amount) * (taken // amount if amount else 1)
            if change > 0:
                allowance.charge(change, terms.limit)
            # A charge that the coordinator may never have heard of is not given back.
            elif change < 0 and (was_covered or not old.is_unheard):
                may_reuse = was_covered and allowance is old and terms.limit <= old.limit
                allowance.refund(-change, may_reuse)
                self._serve(allowance)

    def close(self) -> None:
        """Returns every allowance. Later requests are decided as in an outage."""
        self.is_closed = True
        self._close(*self.by_key.values())

    # From a link.

    def on_grant(self, allowance: Allowance, grant: Grant, now: float) -> None:
        self._now, before = now, allowance.granted
        if grant.is_answer:
            allowance.is_asking = False
        if grant.fault:
            return self.give_up_on(allowance)
        self.sites = grant.sites
        allowance.on_grant(grant)
        self._serve(allowance, allowance.asked[1] if grant.is_answer else ())
        allowance.trim()
        if allowance.granted > before or not grant.is_answer:
            allowance.plan_ahead()
        return None

    def give_up_on(self, allowance: Allowance) -> None:
        for request in list(allowance.waiting):
            if request in allowance.waiting:
                self._stop_waiting(request)
                self._decide_alone(request)

    def start_afresh(self, old: Allowance) -> None:
        """Its incarnation has ended. Only the charges that were never told go on."""
        was_live, charged = not old.is_closed, old.charged - old.told[4]
        old.claims.forget(old, is_unheard=True)
        if was_live:
            self.table.remove(old)
            if charged:
                self._allowance(old.terms).charge(charged, old.terms.limit)

    # Requests.

    def _begin(self, request: Request) -> None:
        request.position = 0
        asks = request.asks
        request.steps = [Step(self._allowance(terms, asks), terms, n) for terms, n in asks]
        for step in request.steps:
            if step.allowance.is_closed:
                return self._decide_alone(request)
        for step in request.steps:
            if step.amount and step.allowance.rules_out(step.amount, step.terms.limit):
                return self._refuse(request, step, step.allowance.is_guaranteed)
        return self._proceed(request, False)

    def _proceed(self, request: Request, is_its_turn: bool) -> None:
        while True:
            allowance, terms, amount = request.step
            is_free = is_its_turn or not allowance.waiting
            if amount and not (is_free and allowance.covers(amount, terms.limit)):
                break
            allowance.reserve(amount)
            if request.is_at_last_step:
                request.position += 1
                return self._admit(request)
            request.position, is_its_turn = request.position + 1, False
        if allowance.is_closed and not self.is_closed:
            self._release(request)
            return self._begin(request)
        if allowance.is_closed or allowance.claims.is_down or self._now < allowance.fault_until:
            return self._decide_alone(request)
        if allowance.rules_out(amount, terms.limit):
            return self._refuse(request, request.step, allowance.is_guaranteed)
        request.path, allowance.waiting[request] = ASKED, None
        self._waiting += 1
        if not allowance.is_asking:
            allowance.claims.want(allowance)
        return None

    def _serve(self, allowance: Allowance, first: Sequence[Request] = ()) -> None:
        """`first` are those that the coordinator has just counted on."""
        for request in [*first, *allowance.waiting]:
            if request not in allowance.waiting:
                continue
            _, terms, amount = request.step
            if allowance.covers(amount, terms.limit):
                self._stop_waiting(request)
                self._proceed(request, True)
            elif request in first and allowance.rules_out(amount, terms.limit):
                self._stop_waiting(request)
                self._refuse(request, request.step, allowance.is_guaranteed)
        if allowance.waiting and not allowance.is_asking:
            allowance.claims.want(allowance)

    def _stop_waiting(self, request: Request) -> None:
        del request.step.allowance.waiting[request]
        self._waiting -= 1

    def _release(self, request: Request, keeps_it: bool = False) -> None:
        """Ends its reservations."""
        reserved, request.position = request.steps[: request.position], 0
        for allowance, _, amount in reserved:
            allowance.release(amount, keeps_it)
        for allowance, terms, _ in reserved:
            if request.path != LOCAL and len(request.steps) > 1:
                allowance.claims.want(allowance)  # Others may be waiting to hear how it ended.
            if not keeps_it:
                allowance.trim()
                self._serve(allowance)
            elif allowance.taken >= allowance.mark:
                allowance.ask_ahead(terms)

    def _admit(self, request: Request) -> None:
        self._release(request, keeps_it=True)
        self._allow(request, True, all(step.allowance.is_guaranteed for step in request.steps))

    def _decide_alone(self, request: Request) -> None:
        rest = [self._still_open(step, request) for step in request.steps[request.position :]]
        request.steps = [*request.steps[: request.position], *rest]
        if all(not own.is_closed and own.covers(n, terms.limit) for own, terms, n in rest):
            # It was only waiting for its turn.
            for allowance, _, amount in rest:
                allowance.reserve(amount)
            request.position = len(request.steps)
            return self._admit(request)
        request.path = OUTAGE
        for step in rest:
            if not self._admits_alone(step):
                return self._refuse(request, step, False)
        self._release(request, keeps_it=True)
        for allowance, terms, amount in rest:
            allowance.charge(amount, terms.limit)
        return self._allow(request, False, False)

    def _still_open(self, step: Step, request: Request) -> Step:
        """One that was evicted while the request waited could not tell of a charge."""
        old = step.allowance
        if not old.is_closed or (old.span and not self.calendar.is_open(old.span)):
            return step
        return step._replace(allowance=self._allowance(step.terms, request.asks))

    def _admits_alone(self, step: Step) -> bool:
        allowance, terms, amount = step
        if terms.on_outage == "allow" or allowance.covers(amount, terms.limit):
            return True
        is_shared = terms.on_outage == "local" and self.sites > 0 and not self.is_closed
        used = allowance.used_before + allowance.used
        return is_shared and used + amount <= -(-terms.limit // self.sites)

    def _allow(self, request: Request, was_covered: bool, guaranteed: bool) -> None:
        for allowance, _, _ in request.steps:
            allowance.tally[request.path] += 1
            allowance.unguaranteed += not guaranteed
        allowance, terms, _ = min(request.steps, key=lambda s: s.allowance.remaining(s.terms.limit))
        figures = (terms.limit, allowance.remaining(terms.limit), 0.0, self._reset_after(allowance))
        spent = [request.amount, was_covered, *request.steps]
        self._end(request, Decision(True, *figures, guaranteed, spent, self.settler))

    def _refuse(self, request: Request, step: Step, guaranteed: bool) -> None:
        allowance, terms, _ = step
        allowance.refused += 1
        allowance.unguaranteed += not guaranteed
        allowance.tally[REFUSED + request.path] += 1
        retry_after = reset_after = self._reset_after(allowance)
        if any(each.amount > each.terms.limit for each in request.steps):
            retry_after = None
        elif request.path == OUTAGE:
            retry_after = None if self.is_closed else OUTAGE_RETRY_SECONDS
        remaining = allowance.remaining(terms.limit)
        self._end(
            request, Decision(False, terms.limit, remaining, retry_after, reset_after, guaranteed)
        )
        self._release(request)

    def _end(self, request: Request, decision: Decision) -> None:
        request.decision = decision
        if request.wake is not None:
            self.decided.append(request)

    def _reset_after(self, allowance: Allowance) -> float | None:
        return max(allowance.end - self.calendar.clock, 0.0) if allowance.end < math.inf else None

    # Allowances.

    def _allowance(self, terms: Terms, asks: Sequence[tuple[Terms, int]] = ()) -> Allowance:
        """Those of `asks` are not evicted for it."""
        allowance = self.by_key.get(terms.key)
        if allowance is not None:
            return allowance
        window_id, claims = series_of(terms.key).window_id, self._claims_for(terms.key)
        span = self.calendar.span(window_id) if window_id else None
        table = self.table
        allowance = table.make(terms, span, claims)
        if self.is_closed:
            allowance.is_closed = True
            return allowance
        if len(self.by_key) >= table.most and (idle := table.evict({t.key for t, _ in asks})):
            self._close(idle)
        claims.desk, claims.by_number[allowance.number] = self, allowance
        table.add(allowance)
        return allowance

    def _close(self, *allowances: Allowance) -> None:
        """All are closed before any request begins again, or it could use one of them."""
        requests = [request for allowance in allowances for request in allowance.waiting]
        for allowance in allowances:
            # What is reserved may yet be taken, and the coordinator will not hear of it again.
            allowance.taken += allowance.reserved
            allowance.room += allowance.reserved
            self.table.remove(allowance)
            allowance.claims.close(allowance, self.table.most)
        for request in requests:
            self._stop_waiting(request)
        for request in requests:
            self._release(request)
            self._begin(request)
