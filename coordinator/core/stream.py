"""A site as the coordinator knows it, and the stream that it is on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from coordinator.core.counter import Counter
from tallywire.messages import Message
from tallywire.protocols.books import Account

Ending = Literal["done", "invalid", "limit", "replaced", "conflict", "silent"]


@dataclass(eq=False, slots=True)
class Member:
    """One incarnation, from its first Hello until it departs or is lost."""

    incarnation: str
    name: str
    accounts: dict[Counter, Account] = field(default_factory=dict)
    stream: "Stream | None" = None
    away_since: float = 0.0
    lab_address: str = ""


class Stream:
    """One connection of a site. The server writes out `outbox`, and hangs up on `ending`."""

    def __init__(self, ready: dict["Stream", None], host: str) -> None:
        self.host = host
        self.member: Member | None = None
        self.routes: dict[int, tuple[Counter, Account]] = {}
        self.next_id = 0
        self.deleting: dict[int, str] = {}  # Names whose deletion the site has yet to confirm.
        self.after_save: list[Callable[[], None]] = []
        self.outbox: list[Message] = []
        self.sent = 0
        self.handled = 0
        self.ending: tuple[Ending, str] | None = None
        self._ready = ready

    def send(self, message: Message) -> None:
        self.outbox.append(message)
        self.sent += 1
        self._ready[self] = None

    def take(self) -> list[Message]:
        messages, self.outbox = self.outbox, []
        return messages

    def end(self, ending: Ending, reason: str = "") -> None:
        if self.ending is None:
            self.ending = (ending, reason)
            self._ready[self] = None
