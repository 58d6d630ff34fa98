"""Keeps the true totals of one incarnation beside it, from its events and messages alone."""

import re

from site_agent.core import steps
from tallywire import messages as m
from tallywire.notices import WARNING
from tallywire.series import is_plain
from tests.faultsim.ledger import require
from tests.faultsim.series.witness import SeriesWitness


class Witness:
    def __init__(self, world, snapshot, has_ended):
        self._world = world
        self.life = world.life(snapshot.incarnation)
        self.counted = _totals(snapshot) if has_ended else self.life.counted
        self.counted_when_taken = {}  # When the link took the messages that it sends next.
        self.flushes = {}  # What each that is not done has to deliver, by its number.
        self.series = SeriesWitness(world, snapshot.tallies)
        self.warnings = 0
        self._series_flushes = {}
        self._has_ended = has_ended
        self._taken = 0
        self._names = {}  # By counter id.
        self._opened = set()
        self._counted_online = {}  # When a stream last had the counter open.

    def on_flush(self, number):
        self.flushes[number] = dict(self.counted)
        self._series_flushes[number] = dict(self.series.held)

    def check(self, incarnation):
        self.series.check(incarnation)
        snapshot = incarnation.snapshot()
        totals = _totals(snapshot)
        require(totals == self.counted, "a site keeps its totals", snapshot, self.counted)

    def check_warning(self, warning):
        """What a site says as it closes: what it has not delivered, and what it cannot know."""
        missing = sum(self._missing(self.counted).values())
        missing += sum(self.series.missing(self.series.held).values())
        lost = _number(r"(\d+) events? \w+ not delivered", warning)
        in_doubt = _number(r"(\d+) (more|events may be missing)", warning)
        self._world.seen["warning of a loss" if lost else "warning of a doubt"] += bool(warning)
        require(lost <= missing, "a warning of a loss is true", warning, missing)
        require(missing <= lost + in_doubt, "no loss goes untold", warning, missing)

    def after_step(self, link, input, effects):
        if isinstance(input, steps.Received):
            self._world.log("arrives at", self.life.incarnation, input.messages)
            for message in input.messages:
                self._on_message(link, message)
            if m.Stored() in input.messages:
                self.series.check(link.incarnation)
        for number in [n for n in self.flushes if n <= link.incarnation.flushed]:
            self._world.seen["flush"] += 1
            missing = self._missing(self.flushes.pop(number))
            missing |= self.series.missing(self._series_flushes.pop(number))
            require(not missing, "a flush is true", missing)
        if link.sent > self._taken:
            self.counted_when_taken = dict(self.counted)
            self.series.when_taken = dict(self.series.held)
        self._taken = link.sent
        for message in effects.send:
            if isinstance(message, m.Open):
                self._names[message.counter_id] = message.name
        for level, text in effects.notices:
            self.warnings += level >= WARNING
            self._world.log("site", self.life.incarnation, "logs:", text)
            require("cannot follow" not in text, "a site follows an honest coordinator", text)
        if effects.hang_up:
            self._world.log("hangs up", self.life.incarnation)
            self._counted_online |= {name: self.counted[name] for name in self._opened}
            self._opened.clear()
            self.series.on_hang_up()

    def _missing(self, totals):
        gaps = {name: total - self.life.delivered.get(name, 0) for name, total in totals.items()}
        return {name: gap for name, gap in gaps.items() if gap > 0}

    def _on_message(self, link, message):
        if isinstance(message, m.Opened):
            self._opened.add(self._names[message.counter_id])
        elif isinstance(message, m.Deleted) and not self.series.on_deleted(message.counter_id):
            name = self._names[message.counter_id]
            del self.counted[name]
            self.counted_when_taken = self.counted_when_taken | {name: 0}
            self._counted_online.pop(name, None)
            self._opened.discard(name)
            if not self._has_ended:
                self.life.deletions[name] += 1
                for totals in (self.life.delivered, *self.flushes.values()):
                    totals.pop(name, None)
        elif isinstance(message, m.Farewell) and self._has_ended:
            self._world.seen["handover"] += 1
        elif isinstance(message, m.Forgotten) and not self._has_ended:
            self._start_afresh(link.incarnation.id)
            self.series.start_afresh(self.life, link.incarnation)

    def _start_afresh(self, incarnation):
        """The events since the last stream move to the new incarnation."""
        old, self.life = self.life, self._world.life(incarnation)
        require(self.life is not old, "a forgotten site becomes a new one")
        for name, total in old.counted.items():
            old.counted[name] = self._counted_online.get(name, 0)
            self.life.counted[name] = total - old.counted[name]
        for totals in self.flushes.values():
            for name in totals:
                totals[name] -= old.counted[name]
        self.counted, self._counted_online = self.life.counted, {}


def _number(pattern, text):
    match = re.search(pattern, text or "")
    return int(match[1]) if match else 0


def _totals(snapshot):
    return {name: total for name, (_, total) in snapshot.totals.items() if is_plain(name)}
