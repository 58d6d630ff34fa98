"""What the coordinator saves."""

from dataclasses import dataclass, field
from typing import Literal

from tallywire.errors import TallywireError

SiteState = Literal["active", "departed", "lost"]


@dataclass(frozen=True, slots=True)
class CounterRecord:
    name: str
    generation: int
    retired_total: int = 0  # What departed and lost sites are known to have counted.
    lost_excess: int = 0  # Lost sites' estimates beyond that.
    lost_sites: int = 0


@dataclass(frozen=True, slots=True)
class SiteRecord:
    incarnation: str
    name: str
    state: SiteState
    # The known total and the estimate, by the generation of the counter.
    totals: dict[int, tuple[int, int]]


@dataclass(frozen=True, slots=True)
class Deletion:
    name: str
    generation: int  # The counter's. Totals of this generation or an older one are void.


@dataclass
class Records:
    """All that was saved, less retired sites; or one transaction of changes.

    In a transaction, deletions come first, and an active site lists only the totals that changed.
    """

    deletions: list[Deletion] = field(default_factory=list)
    counters: list[CounterRecord] = field(default_factory=list)
    sites: list[SiteRecord] = field(default_factory=list)
    lost_sites: int = 0  # When loading: the number of lost sites on record.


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
