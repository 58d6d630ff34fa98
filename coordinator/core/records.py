"""What the coordinator saves."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from tallywire.errors import TallywireError

SiteState = Literal["active", "departed", "lost"]
# Whether the state holds all that was counted before it began. That is not known while it is new.
History = Literal["new", "whole", "partial", "written_off"]


@dataclass(frozen=True, slots=True)
class CounterRecord:
    name: str
    generation: int
    retired_total: int = 0  # What departed and lost sites are known to have counted.
    lost_excess: int = 0  # Lost sites' estimates beyond that.
    lost_sites: int = 0
    is_written_off: bool = False  # Whether a partial history is accepted for this counter.


@dataclass(frozen=True, slots=True)
class SiteRecord:
    incarnation: str
    name: str
    state: SiteState
    # The known total and the estimate, by the generation of the counter.
    totals: dict[int, tuple[int, int]]
    losses: frozenset[int] = frozenset()  # The generations that count it as lost.
    has_series: bool = False  # Whether it has that feature.


@dataclass(frozen=True, slots=True)
class Deletion:
    name: str  # A plain counter's, or the key of a selection of series.
    generation: int  # Totals of this generation or an older one are void.


class WindowRecord(NamedTuple):
    """One window of a family of series. Only the totals of open ones are loaded."""

    family: str
    start: int
    state: Literal["open", "closed", "dropped"]


class WindowTotal(NamedTuple):
    """A store keeps the highest that it has been given for each."""

    family: str
    start: int
    labels: str  # The rest of the series' key.
    part: str  # An incarnation, with its era if that is not the first.
    total: int


class Labelled(NamedTuple):
    """Those of a family's series whose labels hold each of the marks."""

    family: str
    marks: tuple[str, ...] = ()
    only: str | None = None  # Their labels, where there can be only one such series.


# Small records that a store only keeps and gives back: JSON values, by their kind and key.
Entries = dict[tuple[str, str], list[Any] | None]


@dataclass
class Records:
    """All that was saved, less retired sites; or one transaction of changes.

    In a transaction, whatever removes comes first, an active site lists only the totals that
    changed, and an entry that is None is removed.
    """

    deletions: list[Deletion] = field(default_factory=list)
    counters: list[CounterRecord] = field(default_factory=list)
    sites: list[SiteRecord] = field(default_factory=list)
    history: History = "new"
    # In a transaction: the generations that leave every site's losses, the deleted ones included.
    write_offs: frozenset[int] = frozenset()
    # When loading: the number of sites that have losses, and whether any has ever retired.
    lost_sites: int = 0
    has_retired: bool = False
    entries: Entries = field(default_factory=dict)
    windows: list[WindowRecord] = field(default_factory=list)
    window_totals: list[WindowTotal] = field(default_factory=list)
    # In a transaction: the generations of deleted series, and the series whose windows are deleted.
    removed: list[int] = field(default_factory=list)
    erased: list[Labelled] = field(default_factory=list)


class Dump(NamedTuple):
    """All of one shard's state, with the retired sites and the closed windows' totals."""

    records: Records
    has_evicted: bool = False


@dataclass(frozen=True)
class Found:
    """What a store knows of the retired sites that it was asked about."""

    sites: dict[str, SiteRecord]
    # Whether a retired site's record has ever had to make room for others, in any run.
    has_evicted: bool = False


class StoreUnavailableError(TallywireError):
    """The same call may work later. A save may or may not have happened."""


class DeposedError(TallywireError):
    """The state is no longer this coordinator's. Nothing more may be saved, or told to anyone."""
