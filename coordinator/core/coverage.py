"""Which times the sites' totals cover. A site that is away may be counting in any series."""

import math
from typing import Literal, NamedTuple

from coordinator.core.limits import MAX_DELETIONS, MAX_GAPS
from coordinator.core.pending_writes import PendingWrites
from coordinator.core.records import Entries
from coordinator.core.stream import KnownSite
from tallywire.messages import RETRY_REFUSED_SECONDS

# A site offers a refused series again, so one that has not been refused for this long is in.
REFUSAL_SECONDS = 1.5 * RETRY_REFUSED_SECONDS
MAX_REFUSED_NAMES = 1_000
_ANY_NAME, _MERGED = "", "merged"


class Gap(NamedTuple):
    """Totals are missing for good from the windows between two times."""

    since: float
    until: float
    generation: int  # Orders it among the write-offs.
    # "lost" bears on what has no window too, and "rejected" on that alone.
    cause: Literal["lost", "dropped", "restart", "rejected"]

    def joined(self, old: "Gap | None") -> "Gap":
        if old is None:
            return self
        since, until = min(old.since, self.since), max(old.until, self.until)
        return Gap(since, until, max(old.generation, self.generation), self.cause)


class Doubt(NamedTuple):
    stale_sites: int
    lost_sites: int
    is_bounded: bool
    is_final: bool


class Coverage:
    """Follows the sites that have the feature `series`. Its times are those of the wall clock."""

    def __init__(self, entries: Entries, writes: PendingWrites) -> None:
        self.until: dict[KnownSite, float] = {}  # Each has handed in the windows that end by then.
        self.absent: dict[KnownSite, None] = {}  # Away, or back and yet to say how far it is.
        self.overdue: dict[KnownSite, None] = {}  # Slow to answer a Flush.
        self.gaps = {key: Gap(*v) for (kind, key), v in entries.items() if v and kind == "gap"}
        self.written_off: dict[str, int] = {  # The generation of that, by family.
            key: value[0] for (kind, key), value in entries.items() if value and kind == "write-off"
        }
        self._refused: dict[str, float] = {}  # Until when, by name.
        # Each refused site's earliest such window, and by when it should have offered it again.
        self._owing: dict[KnownSite, tuple[float, float]] = {}
        # For plain counters, by name: the site that was refused last, and until when that holds.
        self.unopened: dict[str, tuple[KnownSite, float]] = {}
        self._writes = writes

    def horizon(self, wall: float) -> float:
        """A window that ends by then is final."""
        return min(min(self.until.values(), default=wall), wall)

    def saved_horizon(self, wall: float) -> float:
        """The next run knows of no refusals, so it has to doubt their windows too."""
        return min([self.horizon(wall), *(start for start, _ in self._owing.values())])

    def on_greeted(self, site: KnownSite, since: float) -> None:
        """`since` is from when on a site that has no gap may have counted."""
        if site in self.until:
            return
        if gap := self.gaps.pop(site.incarnation, None):
            self._writes.put("gap", site.incarnation, None)
            self.absent[site] = None
        self.until[site] = gap.since if gap else since

    def on_progress(self, site: KnownSite, time: float, now: float, wall: float) -> None:
        if site in self._owing and now >= self._owing[site][1]:
            del self._owing[site]
        self.until[site] = min(time, wall)
        self.absent.pop(site, None)

    def on_away(self, site: KnownSite) -> None:
        if site in self.until:
            self.until[site] = min(self.until[site], self._owing.pop(site, (math.inf,))[0])
            self.absent[site] = None
            self.overdue.pop(site, None)

    def on_retired(self, site: KnownSite, lost: bool, latest: float, generation: int) -> None:
        """One that leaves with totals that were refused is as good as lost."""
        since = self.until.pop(site, None)
        if (owing := self._owing.pop(site, None)) and since is not None:
            since, lost = min(since, owing[0]), True
        self.absent.pop(site, None)
        self.overdue.pop(site, None)
        if lost and since is not None:
            self.add_gap(site.incarnation, Gap(min(since, latest), latest, generation, "lost"))

    def on_refused(self, site: KnownSite, name: str, start: float, now: float) -> None:
        start = min(start, self._owing.get(site, (start,))[0])
        self._owing[site] = (start, now + REFUSAL_SECONDS)
        if len(self._refused) >= MAX_REFUSED_NAMES:
            self._refused = {each: until for each, until in self._refused.items() if until > now}
        is_full = len(self._refused) >= MAX_REFUSED_NAMES // 2 and name not in self._refused
        self._refused[_ANY_NAME if is_full else name] = now + REFUSAL_SECONDS

    def on_open(self, site: KnownSite, name: str, is_refused: bool, now: float) -> None:
        if is_refused:
            self.unopened.pop(name, None)
            self.unopened[name] = (site, now + REFUSAL_SECONDS)
            if len(self.unopened) > MAX_REFUSED_NAMES:
                del self.unopened[next(iter(self.unopened))]
        elif name in self.unopened and self.unopened[name][0] is site:
            del self.unopened[name]

    def lacks_plain(self, name: str, now: float) -> bool:
        """Whether a site that is connected has a total under that name that was refused."""
        site, until = self.unopened.get(name, (None, 0.0))
        return site is not None and site.stream is not None and now <= until

    def add_gap(self, key: str, gap: Gap) -> None:
        if len(self.gaps) >= MAX_GAPS and key not in (*self.gaps, _MERGED):
            oldest = next(each for each in self.gaps if each != _MERGED)
            self._writes.put("gap", oldest, None)
            self.add_gap(_MERGED, self.gaps.pop(oldest)._replace(cause="lost"))
        gap = self.gaps[key] = gap.joined(self.gaps.get(key))
        self._writes.put("gap", key, list(gap))

    def write_off(self, family: str, generation: int) -> None:
        self.written_off.pop(family, None)
        self.written_off[family] = generation
        self._writes.put("write-off", family, [generation])
        if len(self.written_off) > MAX_DELETIONS:
            oldest = next(iter(self.written_off))
            del self.written_off[oldest]
            self._writes.put("write-off", oldest, None)

    def write_off_all(self) -> None:
        for kind, table in (("gap", self.gaps), ("write-off", self.written_off)):
            for key in table:
                self._writes.put(kind, key, None)
            table.clear()

    def gaps_in(self, family: str, span: tuple[int, int] | None) -> list[Gap]:
        written_off = self.written_off.get(family, 0)
        gaps = (gap for gap in self.gaps.values() if gap.generation > written_off)
        if span is None:
            return [gap for gap in gaps if gap.cause in ("lost", "rejected")]
        return [gap for gap in gaps if gap.since < span[1] and span[0] < gap.until]

    def doubt(
        self, name: str, family: str, span: tuple[int, int] | None, now: float, wall: float
    ) -> Doubt:
        end = span[1] if span else math.inf
        stale = sum(self.until[site] < end for site in self.absent | self.overdue)
        gaps = self.gaps_in(family, span)
        # Time alone ends no refusal, as its site may have stalled.
        heard = min([now, *(due for _, due in self._owing.values())])
        is_refused = any(self._refused.get(each, -1) >= heard for each in (name, _ANY_NAME))
        is_refused |= span is None and self.lacks_plain(name, now)
        is_final = end <= wall and end <= self.horizon(wall) and not is_refused
        lost = sum(gap.cause == "lost" for gap in gaps)
        return Doubt(stale, lost, not (stale or gaps or is_refused), is_final)
