"""The truth about a run, kept from events and messages alone, and the promises checked against it.

It is told what the coordinator has heard from each site, and never looks into an account.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Container
from dataclasses import dataclass, field

from coordinator.core.counter import GlobalCounter
from coordinator.core.records import Records
from coordinator.core.stream import Stream
from tallywire.reading import Reading
from tests.faultsim.history import History


class BrokenPromiseError(AssertionError):
    pass


def require(condition: object, promise: str, *evidence: object) -> None:
    if not condition:
        raise BrokenPromiseError(f"{promise}: {evidence}")


@dataclass(eq=False)
class Life:
    """One incarnation."""

    incarnation: str
    counted: dict[str, int] = field(default_factory=dict)  # Since the name was last deleted.
    # The highest exact totals from its own process that any run of the coordinator has handled.
    delivered: dict[str, int] = field(default_factory=dict, repr=False)
    deletions: Counter[str] = field(default_factory=Counter, repr=False)  # That it has heard of.
    told_of: set["Life"] = field(default_factory=set, repr=False)  # By the last run that it met.


@dataclass(eq=False)
class Entry:
    """One incarnation's part in one generation of a counter."""

    life: Life
    stream: Stream
    opened: bool = False  # The site was sent Opened, so a state folder must hold it.
    heard: int = 0  # What it had counted when it wrote the last frame that arrived whole.
    at_most: int = 0  # The same, for a frame of which any part arrived.
    told: int = 0  # The highest exact total that this run has handled.
    final: int | None = None  # The total that came with a Goodbye.
    acknowledged: int = 0  # The total that a Farewell answered.
    # The least that a state folder has claimed for it, which the coordinator has to believe.
    handed_in: float = math.inf
    excused_until: float = -math.inf  # A write-off excuses it until it opens the counter again.


class Ledger:
    def __init__(self) -> None:
        self.entries: dict[int, dict[Life, Entry]] = defaultdict(dict)  # By generation.
        self.deleted: dict[str, int] = {}  # The last deleted generation of each name.
        self.deleted_for_good: dict[str, int] = {}  # The last of which its caller has heard.
        self.unfinished: set[Life] = set()  # Admitted, and not sent Farewell since.
        # Those that have at most greeted since a goodbye, as a process that has ended can seem to.
        self.left: set[Life] = set()
        self.retired: set[str] = set()  # Incarnations that a store has held as departed or lost.
        self.any_lost = False
        self.history = History()
        self.has_forgotten = False  # Whether a state that had sites has been wiped.
        self._confirmed: dict[int, tuple[str, int]] = {}

    def forget(self) -> None:
        """The coordinator has come back with nothing."""
        has_forgotten = self.has_forgotten or bool(self.history.admitted)
        self.__init__()
        self.has_forgotten = has_forgotten

    def write_off(self, counters: list[GlobalCounter], present: Container[str]) -> None:
        for counter in counters:
            for life, entry in self.entries[counter.generation].items():
                if life.incarnation not in present:
                    entry.excused_until = math.inf

    def roll_back(self, records: Records, find) -> None:
        """The coordinator is back. Only what it had not yet answered may be missing."""
        self.deleted = {deletion.name: deletion.generation for deletion in records.deletions}
        for name, generation in self.deleted_for_good.items():
            saved = self.deleted.get(name, 0) >= generation
            require(saved, "a deleted total never comes back", name, generation)
        active = {site.incarnation: site for site in records.sites}
        self.left = {life for life in self.left if life.incarnation not in active}
        greeted = {key for kind, key in records.entries if kind == "greeted"}
        self.left |= {life for life in self.history.admitted if life.incarnation in greeted}
        for generation, entries in self.entries.items():
            for entry in entries.values():
                entry.told = entry.acknowledged
            for life in [life for life, entry in entries.items() if not entry.opened]:
                site = active.get(life.incarnation) or find(life.incarnation).get(life.incarnation)
                if site is None or generation not in site.totals:
                    del entries[life]
        counters = {counter.generation for counter in records.counters}
        for generation, (name, total) in self._confirmed.items():
            kept = generation in counters or generation <= self.deleted.get(name, 0)
            require(kept or not total, "a confirmed total never falls", name, total, None)

    def check_counter(
        self, counter: GlobalCounter, confirmed: int, reading: Reading, now: float
    ) -> None:
        name, known = counter.name, counter.books.known
        entries = self.entries[counter.generation].values()
        at_most = acknowledged = told = 0
        for entry in entries:
            at_most += entry.at_most
            acknowledged += entry.acknowledged
            told += entry.told
        require(known >= acknowledged, "nothing is lost", known, acknowledged)
        require(confirmed <= known <= at_most, "nothing counts twice", confirmed, known, at_most)
        _, before = self._confirmed.get(counter.generation, (name, 0))
        require(confirmed >= before, "a confirmed total never falls", name, before, confirmed)
        self._confirmed[counter.generation] = (name, confirmed)
        require(0 <= reading.estimate <= reading.high or not reading.high, "a sane band", reading)
        require(
            told <= reading.low <= reading.estimate, "a reading holds what is known", reading, told
        )
        if reading.exact or reading.bounded:
            promise = "exact is never partial" if reading.exact else "bounded misses no site"
            absent = [e for e in entries if e.stream.site is None and e.final is None]
            absent = [entry for entry in absent if entry.life not in self.left]
            require(all(e.excused_until >= now for e in absent), promise, reading, absent)
            require(not self.history.is_too_young(now), "earlier sites get time to return", reading)
            missing = name not in self.deleted and self.history.missing(name)
            require(not missing, "forgotten totals are owned up to", reading, missing)
        if reading.exact:
            self.check_exact(counter, reading, {entry: entry.heard for entry in entries}, now)

    def true_totals(self, counter: GlobalCounter) -> dict[Entry, int]:
        """What an exact read that begins now has to cover."""
        entries = self.entries[counter.generation].values()
        return {entry: entry.life.counted.get(counter.name, 0) for entry in entries}

    def check_exact(
        self, counter: GlobalCounter, reading: Reading, due: dict[Entry, int], since: float
    ) -> None:
        due = {e: n for e, n in due.items() if e.final is not None or e.life not in self.left}
        at_least = sum(min(n, e.handed_in) for e, n in due.items() if e.excused_until < since)
        at_most = sum(entry.at_most for entry in self.entries[counter.generation].values())
        require(reading.estimate >= at_least, "exact is never partial", reading, at_least, due)
        require(reading.estimate <= at_most, "nothing counts twice", reading, at_most)
        require(reading.low == reading.high == reading.estimate, "exact has no band", reading)
        require(reading.bounded, "exact is bounded", reading)
        require(not reading.stale_sites + reading.lost_sites, "exact is never partial", reading)

    def check_healed(
        self, counter: GlobalCounter, reading: Reading, live: set[Life], evicted: bool
    ) -> None:
        """Every live site is connected and idle, and every state folder has been handed in."""
        name, entries = counter.name, self.entries[counter.generation]
        missing = [life for life in live if name in life.counted and life not in entries]
        require(not missing, "every live site counts", name, missing)
        counted = sum(life.counted.get(name, 0) for life in live)
        ended = [entry for life, entry in entries.items() if life not in live]
        safe = counted + sum(entry.acknowledged for entry in ended)
        require(counter.books.known >= safe, "nothing is lost", counter.books.known, safe)
        vanished = any(entry.life in self.unfinished for entry in ended)
        if not vanished and not (evicted and self.any_lost) and not self.has_forgotten:
            require(reading.exact, "the total is exact after healing", reading)
        if reading.exact:
            # Of a site that was written off, the total holds whatever had been saved.
            least = most = counted
            for entry in ended:
                excused = entry.excused_until == math.inf
                least += entry.told if excused else entry.final or 0
                most += entry.at_most if excused else entry.final or 0
            total = reading.estimate
            require(
                least <= total <= most, "the total is right after healing", reading, least, most
            )
            require(counter.books.estimate == total, "the estimate follows the counts", total)
