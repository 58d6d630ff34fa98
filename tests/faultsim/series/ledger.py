"""The truth about series, kept from events and messages alone, and the promises of a reading."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from tallywire.series import Series
from tests.faultsim.ledger import Life, require


@dataclass(eq=False)
class Deletion:
    selection: Series
    generation: int
    is_answered: bool = False


@dataclass(eq=False)
class Tally:
    """One incarnation's events in one series, or in one window of it, until a deletion."""

    life: Life = field(repr=False)
    name: str  # As a state folder has it.
    series: Series = field(repr=False)
    span: tuple[int, int] | None
    is_late: bool  # Its site's clock had been past the window's end, and has stepped back.
    counted: int = 0
    reached: int = 0  # The highest exact total that any coordinator has from its own process.
    is_dropped: bool = False  # Its site had no room for it.
    is_owned_up: bool = False  # And has told a coordinator so.
    released: int = 0  # The total that its site, or a copy, has been told that it may forget.
    is_excused: bool = False  # Deleted, written off, or handed in to a state that is gone.


@dataclass(eq=False)
class Part:
    """What one state of the coordinator has had of a tally."""

    at_most: int = 0  # What was counted when a frame was written of which any part has arrived.
    heard: int = 0  # The same, for a frame that this run has had whole.
    told: int = 0  # The highest exact total that this run has handled.
    delivered: int = 0  # The same, for any run.
    acknowledged: int = 0  # What a Stored or a Farewell has answered.
    deletions: list[Deletion] = field(default_factory=list)  # Those that have come after it.


@dataclass
class Watch:
    """The coordinator answers for a site's windows that end after it met the site."""

    since: float
    lost_at: float = math.inf  # And that start before it gave the site up.


@dataclass
class Due:
    """What the readings of a request have to hold, as of when it was made."""

    parts: dict[Tally, Part]
    counted: dict[Tally, int]
    watches: dict[Life, Watch]


class OneSeries(Series):
    """A selection without the series that have further labels."""


def is_in(series: Series, selection: Series) -> bool:
    if isinstance(selection, OneSeries):
        return series == selection
    return series[:2] == selection[:2] and selection.labels.items() <= series.labels.items()


class SeriesLedger:
    def __init__(self) -> None:
        self.tallies: dict[str, list[Tally]] = defaultdict(list)  # By family.
        self.forget()

    def forget(self) -> None:
        """The coordinator has come back with nothing."""
        self.parts: dict[Tally, Part] = {}
        self.watches: dict[Life, Watch] = {}
        self.deletions: list[Deletion] = []
        self.runs: set[int] = set()
        self.born = math.inf  # By the coordinator's clock.
        self.has_met_stranger = self.has_written_off = False
        self.forgotten = {t for t in self.every_tally() if t.released or t.is_owned_up}
        for tally in self.forgotten:
            tally.is_excused = True

    def every_tally(self) -> list[Tally]:
        return [tally for tallies in self.tallies.values() for tally in tallies]

    def add(self, tally: Tally) -> Tally:
        self.tallies[tally.series.family].append(tally)
        return tally

    def roll_back(self, run: int, wall: float, saved_generations: dict[str, int]) -> None:
        """The coordinator is back. Only what it had not yet answered may be missing."""
        self.runs.add(run)
        self.born = min(self.born, wall)
        latest = max(saved_generations.values(), default=0)
        undone = [each for each in self.deletions if each.generation > latest]
        require(not any(d.is_answered for d in undone), "a deleted series never comes back", undone)
        self.deletions = [each for each in self.deletions if each not in undone]
        for part in self.parts.values():
            part.told = part.heard = part.acknowledged
            part.deletions = [each for each in part.deletions if each not in undone]

    def on_welcome(self, life: Life, wall: float) -> None:
        watch = self.watches.setdefault(life, Watch(wall))
        if watch.lost_at < math.inf:  # A read that is under way does not answer for it.
            self.watches[life] = Watch(watch.since)

    def on_goodbye(self, life: Life) -> None:
        """It may come from a state folder that holds less than was sampled."""
        self.watches.pop(life, None)
        for tally, part in self.parts.items():
            if tally.life is life:
                part.heard = part.told

    def on_dropped(self, life: Life, since: int, until: int) -> None:
        for tally in self.every_tally():
            if tally.life is life and tally.is_dropped:
                tally.is_owned_up |= since <= tally.span[0] and tally.span[1] <= until

    def on_restored(self, present, left) -> None:
        """A loss or a return that had not been saved is undone."""
        for life, watch in list(self.watches.items()):
            if life in left:
                self.on_goodbye(life)
            elif life.incarnation in present:
                watch.lost_at = math.inf

    def on_sweep(self, present, wall: float) -> None:
        for life, watch in self.watches.items():
            if watch.lost_at == math.inf and life.incarnation not in present:
                watch.lost_at = wall

    def on_deletion(self, deletion: Deletion) -> None:
        self.deletions.append(deletion)
        for tally, part in self.parts.items():
            if is_in(tally.series, deletion.selection):
                part.deletions.append(deletion)
                tally.is_excused = True
        if not deletion.selection.labels:
            self.on_write_off()

    def on_write_off(self) -> None:
        self.has_written_off = True
        self.watches = {life: w for life, w in self.watches.items() if w.lost_at == math.inf}
        for tally in self.every_tally():
            tally.is_excused |= tally.is_dropped
            if tally.life not in self.watches and (part := self.parts.get(tally)):
                part.heard = part.told

    def due(self, selection: Series) -> Due:
        tallies = self.tallies[selection.family]
        parts = {t: Part(**vars(self.parts[t])) for t in tallies if t in self.parts}
        for part in parts.values():
            part.deletions = [each for each in part.deletions if each.is_answered]
        return Due(parts, {tally: tally.counted for tally in tallies}, dict(self.watches))

    def check_known(self, selection: Series, span, known: int, due: Due | None = None) -> None:
        """Without `due` it is of this moment. With it, later deletions need not show."""
        most = deleted = 0
        for tally in self._selected(selection, span):
            if part := self.parts.get(tally):
                if (due.parts.get(tally, Part()) if due else part).deletions:
                    deleted += part.at_most
                else:
                    most += part.at_most
        promise = "a deleted series never comes back" if deleted else "no series counts twice"
        require(known <= most, promise, selection, span, known, most)

    def check(self, selection: Series, span, reading, due: Due, flushed: bool, away) -> None:
        """`away` tells whether a site has had no stream for as long as the request took."""
        require(reading.low <= reading.estimate <= reading.high or not reading.high, "a sane band")
        tallies = self._selected(selection, span)
        is_older = span and span[0] < self.born and self.has_met_stranger
        if reading.bounded and is_older and not self.has_written_off:
            forgotten = [t for t in tallies if t in self.forgotten]
            require(not forgotten, "forgotten windows are owned up to", reading, forgotten)
        told = least = 0
        for tally in tallies:
            if tally.is_excused or tally not in due.counted:
                continue
            part, counted = due.parts.get(tally, Part()), due.counted[tally]
            watch = self._watch(tally, due)
            told += part.told
            # A write-off or a goodbye may have given up what was only sampled, since the request.
            heard = min(part.heard, self.parts.get(tally, part).heard)
            least += counted if watch and (flushed or reading.final) else heard
            if watch and self.parts.get(tally, Part()).delivered < counted:
                is_gone = tally.is_dropped or watch.lost_at < math.inf
                require(is_gone or not reading.final, "final has every total", reading, tally)
                is_missed = reading.bounded and away(tally.life)
                require(not is_missed, "a bounded sum misses no site", reading, tally)
        if reading.bounded:
            require(reading.low >= told, "no series loses a total", reading, told, tallies)
        if reading.exact:
            require(reading.estimate >= least, "an exact sum is whole", reading, least, tallies)
            require(reading.bounded and reading.low == reading.high, "exact has no band", reading)
            self.check_known(selection, span, reading.estimate, due)

    def _selected(self, selection: Series, span) -> list[Tally]:
        tallies = self.tallies[selection.family]
        return [t for t in tallies if t.span == span and is_in(t.series, selection)]

    def _watch(self, tally: Tally, due: Due) -> Watch | None:
        """If the coordinator has to know that the tally may exist."""
        watch = self.watches.get(tally.life)
        if watch is None or watch is not due.watches.get(tally.life) or tally.is_late:
            return None
        start, end = tally.span or (-math.inf, math.inf)
        return watch if watch.since < end and start < watch.lost_at else None
