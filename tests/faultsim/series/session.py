"""Tells the ledger of series what the coordinator hears and says on one stream."""

from collections import deque

from tallywire import messages as m
from tests.faultsim.ledger import require
from tests.faultsim.series.ledger import Part, is_in

EXACT_TOTALS = (m.Start, m.ExactCount, m.ReportTotal, m.Checkpoint, m.FinalCount)


class SeriesSession:
    def __init__(self, world, stream, life):
        self._world, self._ledger = world, world.series
        self._stream, self._life = stream, life
        self._met_at = world.wall
        self._next_id = 0
        self._tallies = {}  # By id, for those that the coordinator has taken.
        self._void = set()
        self._last_totals = {}  # Those that the next Stored or Farewell answers.
        self._unstored = deque()

    def on_handled(self, message, frame, is_last):
        """`is_last` says that the message ends all that the site had to say."""
        counter_id = getattr(message, "counter_id", self._next_id)
        self._next_id += isinstance(message, (m.Open, m.Start))
        if isinstance(message, m.Start):
            self._on_start(counter_id, frame.tallies[counter_id][0])
        if isinstance(message, EXACT_TOTALS) and counter_id in frame.tallies:
            self._on_total(counter_id, message, *frame.tallies[counter_id])
        if isinstance(message, m.Progress) and message.wants_stored:
            self._unstored.append(self._last_totals)
            self._last_totals = {}
        if isinstance(message, m.Progress) and message.dropped_until:
            self._ledger.on_dropped(self._life, message.dropped_from, message.dropped_until)
        is_goodbye = isinstance(message, m.Goodbye)
        if is_goodbye:
            self._ledger.on_goodbye(self._life)
        for each, (tally, total) in frame.tallies.items():
            if each in self._tallies:
                part = self._ledger.parts[tally]
                part.at_most = max(part.at_most, total)
                if is_last:
                    part.heard = max(part.heard, total)
                if is_goodbye:
                    self._last_totals[tally] = total

    def on_met(self):
        if not self._stream.hello.handover:
            self._ledger.on_welcome(self._life, max(self._met_at, self._world.wall))

    def on_sent(self, message):
        hello, ledger = self._stream.hello, self._ledger
        if isinstance(message, m.Welcome):
            ledger.has_met_stranger |= hello.previous_run not in (0, *ledger.runs)
            if self._life not in self._world.ledger.left:
                self.on_met()
        elif isinstance(message, m.Stored):
            self._check_saved(totals := self._unstored.popleft())
            self._acknowledge(totals)
        elif isinstance(message, m.Farewell):
            self._acknowledge(self._last_totals)

    def _on_start(self, counter_id, tally):
        if m.Refused in [type(each) for each in self._stream._unsent if _is_for(each, counter_id)]:
            self._world.seen["refused series"] += 1
        elif counter_id in self._stream.deleting:
            is_deleted = any(is_in(tally.series, d.selection) for d in self._ledger.deletions)
            require(is_deleted, "only what was selected is deleted", tally)
            self._world.seen["void series"] += 1
            tally.is_excused = True
            self._void.add(counter_id)
        else:
            part = self._ledger.parts.setdefault(tally, Part())
            require(not part.deletions, "a deleted series never comes back", tally)
            self._tallies[counter_id] = tally

    def _on_total(self, counter_id, message, tally, counted):
        is_taken = counter_id in self._tallies or counter_id in self._void
        if is_taken and not self._stream.hello.handover:
            tally.reached = max(tally.reached, message.total)
        if counter_id in self._tallies:
            part = self._ledger.parts[tally]
            part.told = max(part.told, message.total)
            part.heard = max(part.heard, message.total)
            part.delivered = max(part.delivered, message.total)
            if isinstance(message, m.FinalCount) or getattr(message, "is_final", False):
                self._last_totals[tally] = counted

    def _check_saved(self, totals):
        """Unless the window was deleted, or may be older than those that are kept."""
        world = self._world
        for tally, total in totals.items() if world.disk and not world.was_ahead else ():
            series, (start, _) = tally.series, tally.span
            kept_from = series.window.start_before(world.true_time, world.plan.limits.keep_windows)
            if start > kept_from and not tally.is_excused:
                window = world.disk.totals.windows.get((series.family, start), {})
                parts = window.get(series.key.removeprefix(series.family), {}).items()
                saved = [n for part, n in parts if part.split("\t")[0] == self._life.incarnation]
                require(max(saved, default=0) >= total, "stored means saved", tally, saved)
                world.seen["stored total"] += 1

    def _acknowledge(self, totals):
        for tally, total in totals.items():
            part = self._ledger.parts[tally]
            part.acknowledged = max(part.acknowledged, total)
            part.told, part.heard = max(part.told, total), max(part.heard, total)
            tally.released = max(tally.released, total) if tally.span else 0


def _is_for(message, counter_id):
    return getattr(message, "counter_id", None) == counter_id
