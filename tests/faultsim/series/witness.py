"""Follows the series of one incarnation at its site."""

import math
from dataclasses import replace

from site_agent.core.calendar import MAX_STEP_BACK_SECONDS
from tallywire import messages as m
from tallywire.series import is_plain, series_of
from tests.faultsim.ledger import require
from tests.faultsim.series.ledger import Tally


class SeriesWitness:
    def __init__(self, world, held):
        """`held` has the total of each Tally that the incarnation starts with."""
        self.held = dict(held)
        self.when_taken = {}  # The same, when the link took the messages that it sends next.
        self._world, self._ledger = world, world.series
        self._latest_clock = -math.inf
        self._by_id = {}
        self._next_id = 0

    def on_clock(self, clock):
        self._latest_clock = max(self._latest_clock, clock)

    def on_events(self, life, counter, events, clock):
        span = counter.span and (counter.span.start, counter.span.end)
        if span:
            slack = MAX_STEP_BACK_SECONDS if clock < self._latest_clock else 0
            require(span[0] - slack <= clock < span[1], "an event is in its window", span, clock)
        name = counter.saved_name
        tally = next((tally for tally in self.held if tally.name == name), None)
        if tally is None:
            is_late = bool(span) and span[1] <= self._latest_clock
            self._world.seen["event after a step back"] += is_late
            tally = self._ledger.add(Tally(life, name, series_of(counter.name), span, is_late))
        tally.counted = self.held[tally] = tally.counted + events

    def check(self, incarnation):
        """It may forget a total that has been stored, or that it will own up to."""
        totals, (since, until) = _totals(incarnation), incarnation.dropped
        for tally in [tally for tally in self.held if tally.name not in totals]:
            if tally.released < self.held[tally]:
                is_owned_up = tally.span and since <= tally.span[0] and tally.span[1] <= until
                require(is_owned_up, "a site keeps a window until it is stored", tally)
                self._world.seen["window dropped by a site"] += 1
                tally.is_dropped = True
            del self.held[tally]
        expected = {tally.name: total for tally, total in self.held.items()}
        require(totals == expected, "a site keeps its series", totals, expected)

    def missing(self, totals):
        """Those of the totals that no coordinator has had, and that the site still holds."""
        gaps = {t.name: total - t.reached for t, total in totals.items() if t in self.held}
        return {name: gap for name, gap in gaps.items() if gap > 0}

    def on_sent(self, messages):
        """Returns the Tally and its total for each id on this stream."""
        for message in messages:
            if isinstance(message, m.Start):
                self._by_id[self._next_id] = self._started(message)
            self._next_id += isinstance(message, (m.Open, m.Start))
        taken = self.when_taken
        return {i: (tally, taken[tally]) for i, tally in self._by_id.items() if tally in taken}

    def on_deleted(self, counter_id):
        """Says whether it was a series."""
        if tally := self._by_id.get(counter_id):
            self.held.pop(tally, None)
        return tally is not None

    def on_hang_up(self):
        self._by_id, self._next_id = {}, 0

    def start_afresh(self, life, incarnation):
        totals, held, self.held = _totals(incarnation), self.held, {}
        for old in held:
            moved = totals[old.name]
            require(moved <= old.counted - old.reached, "no series counts twice", old, moved)
            old.counted -= moved
            new = self._ledger.add(replace(old, life=life, counted=moved, reached=0))
            self.held[new] = moved

    def _started(self, message):
        key, start = message.series, message.window_start
        if message.follows:
            earlier = self._by_id[message.follows - 1]
            key, start = earlier.series.key, earlier.span[1]
            self._world.seen["window that follows another"] += 1
        names = (key, f"{key}\n{start}\n{message.era}")
        return next(tally for tally in self.when_taken if tally.name in names)


def _totals(incarnation):
    counters = incarnation.every_counter()
    return {c.saved_name: c.half.total for c in counters if not is_plain(c.name)}
