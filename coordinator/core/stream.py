"""A site as the coordinator knows it, and the stream that it is on."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING, Literal, NamedTuple

from coordinator.core.counter import GlobalCounter
from coordinator.core.followable import Followable
from tallywire.messages import CHECKPOINTS, Census, Hello, Message
from tallywire.protocols.account import Account

if TYPE_CHECKING:
    from coordinator.core.quota import Escrow


class Ending(NamedTuple):
    kind: Literal["done", "invalid", "limit", "replaced", "conflict", "silent", "moved", "stopping"]
    reason: str = ""


class StreamState(Enum):
    NEW = auto()  # Its Hello has yet to come.
    LOOKING_UP = auto()  # The store is being asked about its site.
    OPEN = auto()
    LEAVING = auto()  # Its site has said goodbye, and the answer waits for a save.
    ENDED = auto()


@dataclass(eq=False, slots=True)
class KnownSite:
    """One incarnation, from its first Hello until it retires: that is, departs or is lost."""

    incarnation: str
    name: str
    accounts: dict[GlobalCounter, Account] = field(default_factory=dict)
    stream: "Stream | None" = None
    away_since: float = 0.0
    has_series: bool = False  # Whether it has that feature.
    # It had departed, and has only greeted since. Its goodbye may have overtaken that Hello.
    may_have_left: bool = False


class Stream:
    """One connection of a site. To all but the core it is only a key."""

    def __init__(self, host: str = "") -> None:
        self.host = host
        self.state = StreamState.NEW
        self.hello = Hello(0, "", "")
        self.site: KnownSite | None = None  # While it is open.
        self.routes: dict[int, tuple[GlobalCounter, Account]] = {}  # By counter id.
        self.closed_routes = 0  # Since that table last gave back its memory.
        self.next_id = 0
        self.deleting: dict[int, str] = {}  # Names whose deletion the site has yet to confirm.
        self.inbox: list[Message] = []
        # What it is told after the next save. A Hello or an Open stands for the answer to it.
        self.held: list[Message] = []
        self.census: Census | None = None  # The last that it was told, from Welcome on.
        # With the feature `series`: the generation in force, and that of an unanswered Flush.
        self.generation = self.next_generation = 0
        self.followable = Followable()
        self.told_sites = 0
        self.escrows: dict[int, Escrow] = {}  # By the allowance's number.
        self.heard_at = 0.0
        self.busy_at = 0.0  # When it may next be told that the coordinator is busy.
        self.sent = 0
        self.handled = 0
        self.ending: Ending | None = None
        self.has_news: dict[Stream, None] = {}  # Where it enters itself when it has a Delivery.
        self._unsent: list[Message] = []

    @property
    def is_paused(self) -> bool:
        return bool(self.inbox) or self.state is StreamState.LOOKING_UP

    @property
    def sends_checkpoints(self) -> bool:
        return CHECKPOINTS in self.hello.features and not self.hello.lab_address

    def send(self, message: Message) -> None:
        self._unsent.append(message)
        self.sent += 1
        self.has_news[self] = None

    def take(self) -> list[Message]:
        messages, self._unsent = self._unsent, []
        return messages
