"""What a coordinator that began without state cannot know, because earlier runs had sites too."""

import math
from dataclasses import dataclass, field

from coordinator.core.counter import GlobalCounter
from coordinator.core.limits import FIRST_SITES_SECONDS, MAX_EARLIER_RUNS, RECOVERY_SECONDS
from coordinator.core.records import History, Records
from tallywire.messages import Hello


@dataclass(frozen=True)
class Start:
    """What sets one run of the coordinator apart from the others."""

    run: int  # Random, and not 0.
    first_generation: int
    now: float = 0.0
    durable: bool = False
    records: Records = field(default_factory=Records)
    wall: float = 0.0  # The time since the Unix epoch.
    store_name: str = "the state folder"


@dataclass
class _EarlierRun:
    sites: int = 0  # The most that any of its sites had been told of.
    returned: int = 0


class Recovery:
    """Says whether totals may be missing that no stale or lost site accounts for.

    They may for a while, as the sites of an earlier run find their way back. They are for good if
    those sites tell of others, until the others return or the loss is written off.
    """

    def __init__(self, start: Start) -> None:
        self.run = start.run
        self.missing_sites = 0  # Of earlier runs: told of, and not back.
        self.is_incomplete = start.records.history == "partial"  # Whoever returns.
        is_new = start.records.history in ("new", "partial")  # That may be saved at once.
        self.unsure_until = start.now + FIRST_SITES_SECONDS if is_new else -math.inf
        self._is_written_off = start.records.history == "written_off"
        self.has_met_strangers = self._is_written_off
        self._lacks_allowances = False  # Some of an earlier run, that no site will state.
        # The latest clock of a returning site. It will state no window that has ended by then.
        self._closed_until = 0.0
        self.started = start.now
        self._durable = start.durable
        self._runs: dict[int, _EarlierRun] = {}
        self._handovers: dict[str, int] = {}  # The previous run of each that came unknown.
        self.returning: dict[str, _EarlierRun] = {}  # Those that have yet to open their counters.

    @property
    def has_forgotten(self) -> bool:
        return self.is_incomplete or self.missing_sites > 0

    def history(self, now: float) -> History:
        if self._is_written_off:
            return "written_off"
        return "partial" if self.has_forgotten else "new" if now < self.unsure_until else "whole"

    def was_on_record(self, hello: Hello) -> bool:
        """A state folder holds the sites of earlier runs too."""
        return hello.previous_run != 0 if self._durable else hello.previous_run == self.run

    def meets_stranger(self, hello: Hello, has_record: bool) -> bool:
        """Whether it tells of an earlier run, and no store has kept what that run knew of it.

        Its record may come from an old copy of its folder, which knew less than it does.
        """
        name, run = hello.incarnation, hello.previous_run
        is_original = self._handovers.get(name, run) != run
        if hello.handover and not has_record and len(self._handovers) < MAX_EARLIER_RUNS:
            self._handovers[name] = run
        return run not in (0, self.run) and (is_original or not has_record)

    def on_stranger(self, hello: Hello, now: float) -> None:
        """A site of an earlier run has been admitted, of which there was no record."""
        self.unsure_until, self.has_met_strangers = now + RECOVERY_SECONDS, True
        if self._is_written_off or self.is_incomplete:
            return
        # A state folder keeps no allowances.
        self._lacks_allowances |= hello.has_closed_allowances or hello.handover
        run = self._runs.setdefault(hello.previous_run, _EarlierRun())
        run.sites = max(run.sites, hello.previous_sites)
        self.returning[hello.incarnation] = run
        self._count_missing()
        self.is_incomplete = hello.previous_incomplete or len(self._runs) > MAX_EARLIER_RUNS

    def on_clock(self, incarnation: str, time: float) -> None:
        if incarnation in self.returning:
            self._closed_until = max(self._closed_until, time)

    def lacks_allowances(self, window_end: float) -> bool:
        """Whether an earlier run may have granted some in that window, of which no site tells."""
        return self.has_forgotten or self._lacks_allowances or window_end <= self._closed_until

    def on_all_opened(self, incarnation: str) -> None:
        """From here on, a site that goes away is stale in every counter that it brought."""
        if run := self.returning.pop(incarnation, None):
            run.returned += 1
            self._count_missing()

    def on_retired(self, incarnation: str) -> None:
        self.returning.pop(incarnation, None)

    def has_heard_all(self, now: float) -> bool:
        """Whether the sites of an earlier run have had their time to return."""
        is_awaited = self.missing_sites > 0 and now < self.unsure_until
        return now >= self.started + FIRST_SITES_SECONDS and not is_awaited

    def write_off(self) -> None:
        self._lacks_allowances, self._closed_until = False, 0.0
        if self.has_forgotten:
            self.returning.clear()
            self._is_written_off, self.is_incomplete, self.missing_sites = True, False, 0

    def is_in_doubt(self, counter: GlobalCounter, now: float) -> bool:
        return now < self.unsure_until or (self.has_forgotten and not counter.is_written_off)

    def expects_sites(self, counter: GlobalCounter | None, now: float) -> bool:
        """Whether an exact read should wait. None stands for a counter that is not known."""
        if now < self.unsure_until:
            return True
        just_started = self._durable and now < self.started + RECOVERY_SECONDS
        return just_started and bool(counter and self.started in counter.states.stale.values())

    def _count_missing(self) -> None:
        self.missing_sites = sum(max(run.sites - run.returned, 0) for run in self._runs.values())
