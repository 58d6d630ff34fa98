"""What the coordinator saves."""

from dataclasses import dataclass, field
from typing import Literal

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


@dataclass(frozen=True, slots=True)
class Deletion:
    name: str
    generation: int  # The counter's. Totals of this generation or an older one are void.


@dataclass
class Records:
    """All that was saved, less retired sites; or one transaction of changes.

    In a transaction, deletions and write-offs come first, and an active site lists only the totals
    that changed.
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
