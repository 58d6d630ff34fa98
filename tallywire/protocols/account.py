"""One site's part in one counter, and the states that it can be in."""

from enum import IntEnum
from typing import Any, Protocol

from tallywire.messages import Message


class Phase(IntEnum):
    """What the coordinator expects from the site next."""

    AWAY = 0  # Nothing: no stream has the counter open.
    JOINING = 1  # Nothing: it has sent Open, and the answer waits for a save.
    OPENING = 2  # Its OpeningCount.
    REPORTING = 3  # Reports alone.
    ASKED_COUNT = 4  # Reports, and a ReportCount.
    ASKED_EXACT = 5  # Reports, and an ExactCount.


class Standing(IntEnum):
    """How collections regard the count that the site owes."""

    CLEAR = 0  # It owes none.
    OWING = 1  # It owes its opening count, and no collection waits for that.
    AWAITED = 2  # The current collection waits for it.
    BEHIND = 3  # The same, but it was asked before this exact collection, and will be asked again.
    OVERDUE = 4  # A collection has ended without it, so no other will wait.
    PASSED_OVER = 5  # The same, and another has begun since. It will be asked again.


# Looking up a member of an enum takes as long as making the rest of an Account.
_AWAY, _CLEAR = Phase.AWAY, Standing.CLEAR


class Outlet(Protocol):
    """Takes the messages for one site."""

    def send(self, message: Message) -> None: ...


class Account:
    """Books change its figures, and the coordinator's AccountStates its state."""

    __slots__ = (
        "counter_id",
        "estimate",
        "held",
        "is_new",
        "known",
        "notes",
        "on_top",
        "outlet",
        "phase",
        "sample_exponent",
        "site",
        "standing",
        "told_exponent",
        "unit_exponent",
    )

    def __init__(self, site: str) -> None:
        self.site = site
        self.estimate = 0  # Its share of the published total.
        self.known = 0  # The highest total that it is certain to have reached.
        self.held: int | None = None  # A count that waits for the others.
        self.on_top = 0  # The weight of the samples that came after that count.
        self.notes: Any = None  # The protocol's own.
        self.phase = _AWAY
        self.standing = _CLEAR
        self.is_new = False  # Whether nothing of it has ever been sampled or counted.
        # What its stream has been told, from Opened on.
        self.outlet: Outlet | None = None
        self.counter_id = 0
        self.told_exponent = 0
        self.sample_exponent = 0
        self.unit_exponent = 0


Outgoing = tuple[Account, Message]
