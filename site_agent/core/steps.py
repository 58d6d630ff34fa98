"""What goes into a link's `step`, and what comes out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from site_agent.core.incarnation import Incarnation
from tallywire.messages import Message
from tallywire.notices import Notice

if TYPE_CHECKING:
    from site_agent.core.link import Link


class Input:
    __slots__ = ()


@dataclass(slots=True)
class Tick(Input):
    """The driver has waited, and nothing came. An early one does no harm."""


@dataclass(slots=True)
class Connected(Input):
    """Answers `dial`."""


@dataclass(slots=True)
class Received(Input):
    messages: Sequence[Message]


@dataclass(slots=True)
class Written(Input):
    """Whether the connection can take more. Until it can, messages merge in the core."""

    has_room: bool


@dataclass(slots=True)
class Ride(Input):
    """Another link's frame is leaving on the same connection, so this one's reports go along."""

    is_chore: bool  # It asks for a receipt, so a checkpoint or heartbeat that is near goes too.


@dataclass(slots=True)
class Draining(Input):
    """A proxy would like a new connection, and carries on with this one meanwhile."""


@dataclass(slots=True)
class Broken(Input):
    """The connection has failed, or could not be made."""

    complaint: str


@dataclass(slots=True)
class Saved(Input):
    """Answers `save`."""

    succeeded: bool


@dataclass(slots=True)
class Effects:
    """The driver logs the notices and hangs up, if told to. Then it does the first that applies."""

    notices: tuple[Notice, ...] = ()
    hang_up: bool = False
    save: Incarnation | None = None  # Write the folder entries of it and its siblings.
    finished: bool = False
    dial: bool = False
    addresses: tuple[str, ...] = ()  # To dial before those that the site was given.
    send: Sequence[Message] = ()
    wake_at: float = math.inf
    # Whether to wake before that, once the incarnation has news. For what is urgent, always do.
    wants_news: bool = False


class Steppable(Protocol):
    @property
    def links(self) -> "Sequence[Link]":
        """Those of them that take events."""

    def step(self, input: Input, now: float) -> Effects: ...
