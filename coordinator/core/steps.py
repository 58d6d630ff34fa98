"""What goes into `CoordinatorCore.step`, and what comes out."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from coordinator.core.records import Found, Labelled, Records
from coordinator.core.stream import Ending, Stream
from tallywire.errors import TallywireError
from tallywire.messages import Message
from tallywire.notices import Notice
from tallywire.series import Series


class Input:
    __slots__ = ()


# From the network.


@dataclass(slots=True)
class Connected(Input):
    stream: Stream


@dataclass(slots=True)
class Received(Input):
    """One frame. Give no other from this stream while the last Delivery said `paused`."""

    stream: Stream
    messages: Sequence[Message]


@dataclass(slots=True)
class Disconnected(Input):
    """Nothing more will come. With `listening`, the site can still be answered."""

    stream: Stream
    listening: bool = False


@dataclass(slots=True)
class Rejected(Input):
    """The transport cannot go on with this stream."""

    stream: Stream
    ending: Ending


# From the store: one of these answers each call.


@dataclass(slots=True)
class Saved(Input):
    lost_sites: int  # Those on record that have losses.


@dataclass(slots=True)
class LookedUp(Input):
    found: Found


@dataclass(slots=True)
class Summed(Input):
    """A sum that fails is its reader's trouble, and no fault of the coordinator."""

    totals: list[int | None] | TallywireError


@dataclass(slots=True)
class StoreFailed(Input):
    error: TallywireError


# From the process.


@dataclass(slots=True)
class Tick(Input):
    """The time in `wake_at` has come. An early one does no harm."""


@dataclass(slots=True)
class Look(Input):
    """Only tells the time, before a reading is taken."""


@dataclass(slots=True)
class Leased(Input):
    """The state is this core's until then. From then on it is deposed, whatever it is told."""

    until: float


@dataclass(slots=True)
class Stop(Input):
    """The process is about to end: the streams end, and whatever is unsaved is saved now."""


@dataclass(slots=True)
class Seed(Input):
    """Makes the coordinator's own coins repeatable, for an experiment."""

    seed: str


# From readers. Each gets one Answer, within a bounded time.


class Request(Input):
    __slots__ = ()


@dataclass(slots=True, eq=False)
class ReadExactly(Request):
    """Answered with a Reading for each of the names that exists."""

    names: Sequence[str]


@dataclass(slots=True, eq=False)
class Delete(Request):
    name: str


@dataclass(slots=True, eq=False)
class WriteOff(Request):
    name: str | None  # A plain counter's, or None for everything.


@dataclass(slots=True, eq=False)
class FlushSites(Request):
    """Answered once every site has told its series' exact totals, or has been given up on."""


@dataclass(slots=True, eq=False)
class ReadHistory(Request):
    """Answered with a Reading for each window."""

    selection: Series
    spans: Sequence[tuple[int, int]]
    flushed: bool = False


@dataclass(slots=True, eq=False)
class DeleteSeries(Request):
    selection: Series


@dataclass(slots=True, eq=False)
class WriteOffSeries(Request):
    families: Sequence[Series]


# Effects.


class Delivery(NamedTuple):
    stream: Stream
    messages: list[Message]
    ending: Ending | None  # Hang up with this, after the messages.
    paused: bool  # Whether messages that it has sent are still waiting their turn.


class Save(NamedTuple):
    changes: Records


class LookUp(NamedTuple):
    incarnations: list[str]


@dataclass(slots=True, eq=False)
class SumWindows:
    series: Labelled
    starts: list[int]
    result: list[int | None] | TallywireError | None = None  # The core's own.


StoreCall = Save | LookUp | SumWindows


class Answer(NamedTuple):
    request: Request
    result: Any = None
    error: TallywireError | None = None


@dataclass(slots=True)
class Effects:
    changed: Collection[str]  # The names whose counters have changed.
    wake_at: float
    store: StoreCall | None = None  # There is one of these out at a time.
    deliveries: Sequence[Delivery] = ()
    answers: Sequence[Answer] = ()
    notices: Sequence[Notice] = ()
    collection_seconds: Sequence[float] = ()  # How long each took that has just ended.
