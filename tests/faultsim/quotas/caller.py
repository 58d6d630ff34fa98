"""The application in one site process. It makes requests, and judges each decision."""

import math
from dataclasses import dataclass

from site_agent.core.request import OUTAGE
from tallywire import messages as m
from tests.faultsim.ledger import require

# A site whose messages take longer than this may miss a recall.
PROMPT_SECONDS = 0.05
RETRY_SECONDS = 3  # Within which a save that has failed is made again.


@dataclass
class Admission:
    decision: object
    amount: int
    windows: list


class Caller:
    def __init__(self, host):
        self._host, self._world, self._clock = host, host.world, host.world.clock
        self._core, self._desk, self._ledger = host.core, host.core.desk, host.world.quotas
        self._desk.table.most = self._world.plan.max_allowances
        self.answers_since = math.inf
        self.is_stranded = False  # It has dropped an allowance without returning it.
        self._first_id = self._core.live.id
        self._used_before = {}
        self.waiting = {}  # The windows that each request has been in.
        self.unsettled = []
        self.windows = {}  # By the number of an allowance.
        self._ledger.callers[self._core.live.id] = self

    def take(self, quotas, amount):
        """Returns a list, which gets the decision."""
        desk, clock, result = self._desk, self._host.tell_time(), []
        decision = desk.decide_at_once(quotas[0], amount, clock) if len(quotas) == 1 else None
        if decision is not None:
            self._world.seen["decision at once"] += 1
            step = (desk.by_key[quotas[0].key], quotas[0], amount)
            self._judge(decision, [step], False)
            result.append(decision)
        else:
            request = desk.request(quotas, amount, self._clock.now)
            self.waiting[request] = (set(), result)
            self._clock.after(max(request.deadline - self._clock.now, 0), self._give_up, request)
        self.look()
        return result

    def settle(self, admission, cost):
        self._host.tell_time()
        self.unsettled.remove(admission)
        refund, excess = max(admission.amount - cost, 0), max(cost - admission.amount, 0)
        self._world.seen["refund" if refund else "excess"] += 1
        for window in admission.windows:
            use = window.uses[self]
            use.guaranteed -= refund * admission.decision.guaranteed
            use.used += excess - refund
            use.refunded += refund
            use.at_most += excess
            use.freed.append((self._clock.now, refund))
            # A window that has ended gains nothing, though it may go on at another site.
            open_now = map(self._window, self._desk.by_key.values())
            use.is_stranded |= bool(window.name[1]) and window not in open_now
        admission.decision.settle(cost)
        admission.decision.settle(0)  # Only the first counts.
        self.look()

    def at_hand(self, window):
        """What is set aside for a request that waits for another quota is no reason to refuse."""
        last_steps = [request.steps[-1] for request in self.waiting]
        return sum(step.amount for step in last_steps if self._window(step.allowance) is window)

    def after_step(self, input, effects):
        for message in getattr(input, "messages", ()):
            if isinstance(message, m.Forgotten):
                self.is_stranded = True
                self._ledger.callers[self._core.live.id] = self
            elif isinstance(message, m.Grant) and message.fault:
                self._world.seen["quota that cannot be decided"] += 1
                self.windows[message.number].uses[self].is_stranded = True
            elif isinstance(message, m.Grant) and (message.is_answer or message.is_last):
                use = self.windows[message.number].uses[self]
                use.freed.append((self._clock.now, use.abandoned))
                use.abandoned = 0
        self.is_stranded |= any("more allowances" in text for _, text in effects.notices)
        self.look()

    def on_exit(self):
        if not self._core.live.handed_in:
            self.answers_since = math.inf
        elif self.answers_since == math.inf:
            self.answers_since = self._clock.now
        self.waiting.clear()

    def look(self):
        """Call it after anything that may have changed the desk."""
        self.watch()
        for allowance in self._core.live.claims.by_number.values():
            window = self._window(allowance)
            is_small = allowance.is_closed or allowance.held <= window.most_held
            require(is_small, "a site holds 1% at most", window.name, allowance.held)
        for request, (windows, _) in self.waiting.items():
            for allowance, terms, amount in request.steps:
                if (window := self._window(allowance, terms)) not in windows:
                    windows.add(window)
                    window.uses[self].at_most += amount * (request.decision is None)
        decided = [request for request in self.waiting if request.decision is not None]
        # The order in which one step decided several is not known.
        self._used_before = {w: w.uses[self].used for r in decided for w in self.waiting[r][0]}
        for request in sorted(decided, key=lambda request: not request.decision.allowed):
            self._on_decided(request, *self.waiting.pop(request))
        self._used_before = {}
        if self._core.live.claims.is_urgent:
            self._host.drivers[0].wake()
        self._world.seen["evicted allowance"] += self._core.live.claims.has_closed_early

    def watch(self):
        """Notes since when nothing has been in the way of its messages."""
        world, host, now = self._world, self._host, self._clock.now
        connection = host.drivers[0].connection
        disks = (world.disk_full_until, world.store_hangs_until, host.disk_full_until)
        is_clear = (
            connection is not None
            and self._core.live.claims.is_open
            and not any(p.broken or p.stalled_until > now for p in (connection.up, connection.down))
            and world.plan.latency_seconds <= PROMPT_SECONDS
            and not any(until and now < until + RETRY_SECONDS for until in disks)
        )
        self.answers_since = min(self.answers_since, now) if is_clear else math.inf

    @property
    def _has_begun_anew(self):
        return self._desk.calendar.era or self._core.live.id != self._first_id

    @property
    def _news_time(self):
        """Whatever happened before it has had the time to reach every site."""
        return self._clock.now - 0.3 - 12 * self._world.plan.latency_seconds

    @property
    def _is_calm(self):
        return self.answers_since <= self._news_time

    def _give_up(self, request):
        if request in self.waiting:
            self._host.tell_time()
            self._world.seen["request that timed out"] += 1
            self._desk.give_up(request)
            self.look()

    def _on_decided(self, request, windows, result):
        decision, now = request.decision, self._clock.now
        self._judge(decision, request.steps, request.path == OUTAGE)
        if request.path == OUTAGE or len(windows) > len(request.steps):
            for window in windows:  # A grant may yet be made for it, and has to come back.
                window.uses[self].abandoned += request.amount
        if request.path == OUTAGE and now + 1e-9 < request.deadline and self._is_calm:
            is_excused = any(window.uses[self].is_stranded for window in windows)
            require(is_excused or self._desk.is_closed, "on_outage is for outages")
        result.append(decision)

    def _judge(self, decision, steps, is_alone):
        asks = [(self._window(allowance, terms), terms, n) for allowance, terms, n in steps]
        verdict = "admitted" if decision.allowed else "refused"
        self._world.log(verdict, self._core.live.id, [(w.name, t.limit, n) for w, t, n in asks])
        self._world.seen[f"{verdict} by {steps[0][1].on_outage if is_alone else 'the quota'}"] += 1
        require(not (is_alone and decision.guaranteed), "an outage guarantees nothing")
        if decision.allowed:
            is_denying = all(terms.on_outage == "deny" and n for _, terms, n in asks)
            require(not (is_alone and is_denying), "what allowances cover is guaranteed")
            self._admit(decision, asks, is_alone)
        elif is_alone:
            modes = {terms.on_outage for _, terms, _ in asks}
            require(modes != {"allow"}, "on_outage is obeyed", modes)
        else:
            self._check_refusal(asks)

    def _admit(self, decision, asks, is_alone):
        for window, terms, amount in asks:
            use = window.uses[self]
            use.guaranteed += amount * decision.guaranteed
            use.used += amount
            use.at_most += amount
            window.check_not_over()
            if is_alone and len(asks) == 1 and terms.on_outage != "allow":
                sites = self._desk.sites if terms.on_outage == "local" else 0
                before = self._used_before.get(window, use.used - amount)
                is_in_share = sites and before * sites < terms.limit
                # A window that the clock has come back to has a new share, as has a new site.
                is_new = sites and len(use.numbers) > 1 and self._has_begun_anew
                is_held = amount <= window.most_held
                require(is_in_share or is_new or is_held, "on_outage is obeyed", terms, use)
        self.unsettled.append(Admission(decision, asks[0][2], [window for window, _, _ in asks]))

    def _check_refusal(self, asks):
        if self._is_calm:
            since = self._news_time
            self._world.seen["refusal that was judged"] += 1
            left = [(w.name, n, terms.limit - w.may_be_spent(since)) for w, terms, n in asks]
            require(any(n > free for _, n, free in left), "never refused early", left)

    def _window(self, allowance, terms=None):
        window = self.windows.get(allowance.number)
        if window is None:
            start = allowance.span.start if allowance.span else 0
            window = self._ledger.window(allowance.terms.key, start)
            self.windows[allowance.number] = window
            window.uses[self].numbers.add(allowance.number)
        window.largest_limit = max(window.largest_limit, (terms or allowance.terms).limit)
        return window
