"""The messages of a site's stream, as plain values. proto/ documents each of them."""

from dataclasses import dataclass

VERSION = 1
# The coordinator sends this header as soon as it has accepted a two-way stream.
ACCEPTED_HEADER = "tallywire-version"
MAX_TOTAL = 2**63 - 1

# A feature, and the times that both ends rely on when they have it.
CHECKPOINTS = "checkpoints"
CHECKPOINT_SECONDS = 5.0
HEARTBEAT_SECONDS = 8.0
ANSWER_SECONDS = 6.0  # How long a site waits for a coordinator that says nothing.
SILENCE_SECONDS = 13.0  # And the coordinator for a site.

SERIES = "series"
RETRY_REFUSED_SECONDS = 10.0
MAX_CLOCK_GAP_SECONDS = 2.0  # Beyond this, a site warns.

QUOTAS = "quotas"
MAX_NEEDS = 1_000  # In one Claim.

SHARDS = "shards"
MAX_SHARDS = 256

FEATURES = (CHECKPOINTS, SERIES, QUOTAS, SHARDS)


def extra_seconds(counters: int) -> float:
    """How much longer an end is waited for, as some work on all its counters cannot be split."""
    return counters // 1_000 / 10


@dataclass(frozen=True, slots=True)
class Message:
    pass


@dataclass(frozen=True, slots=True)
class CounterMessage(Message):
    counter_id: int


# From a site, as part of a protocol.


@dataclass(frozen=True, slots=True)
class ReportSample(CounterMessage):
    extra: int = 0
    exponent_change: int = 0


@dataclass(frozen=True, slots=True)
class ReportCount(CounterMessage):
    count: int


@dataclass(frozen=True, slots=True)
class ReportTotal(CounterMessage):
    total: int


@dataclass(frozen=True, slots=True)
class DoublingNotify(CounterMessage):
    exponent: int


# From the coordinator, as part of a protocol.


@dataclass(frozen=True, slots=True)
class CountRequest(CounterMessage):
    exponent_change: int = 0
    unit_change: int = 0


@dataclass(frozen=True, slots=True)
class Broadcast(CounterMessage):
    exponent_change: int


# From a site, for set-up and reads.


@dataclass(frozen=True, slots=True)
class Hello(Message):
    version: int
    incarnation: str
    name: str
    previous_run: int = 0
    handover: bool = False
    lab_address: str = ""
    features: tuple[str, ...] = ()
    previous_sites: int = 0
    previous_incomplete: bool = False
    has_closed_allowances: bool = False


@dataclass(frozen=True, slots=True)
class Open(CounterMessage):
    name: str
    generation: int = 0


@dataclass(frozen=True, slots=True)
class OpeningCount(CounterMessage):
    total: int


@dataclass(frozen=True, slots=True)
class ExactCount(CounterMessage):
    total: int


@dataclass(frozen=True, slots=True)
class Closed(CounterMessage):
    pass


@dataclass(frozen=True, slots=True)
class Checkpoint(CounterMessage):
    total: int


@dataclass(frozen=True, slots=True)
class Start(Message):
    series: str = ""
    follows: int = 0
    total: int = 0
    window_start: int = 0
    is_final: bool = False
    era: int = 0
    generation: int = 0


@dataclass(frozen=True, slots=True)
class Progress(Message):
    time_ms: int
    wants_stored: bool = False
    dropped_from: int = 0
    dropped_until: int = 0
    has_rejected: bool = False


@dataclass(frozen=True, slots=True)
class Flushed(Message):
    pass


@dataclass(frozen=True, slots=True)
class Moving(Message):
    pass


@dataclass(frozen=True, slots=True)
class ReceiptRequest(Message):
    pass


@dataclass(frozen=True, slots=True)
class FinalCount(CounterMessage):
    total: int


@dataclass(frozen=True, slots=True)
class Goodbye(Message):
    pass


# From the coordinator, for set-up and reads.


@dataclass(frozen=True, slots=True)
class Welcome(Message):
    run: int
    protocol: str
    epsilon: float
    p_grid: int
    features: tuple[str, ...] = ()
    sites: int = 0
    incomplete: bool = False
    generation: int = 0


@dataclass(frozen=True, slots=True)
class Forgotten(Message):
    pass


@dataclass(frozen=True, slots=True)
class Opened(CounterMessage):
    generation: int
    exponent: int = 0
    unit_exponent: int = 0
    sampling: bool = False


@dataclass(frozen=True, slots=True)
class Refused(CounterMessage):
    reason: str


@dataclass(frozen=True, slots=True)
class ExactRequest(CounterMessage):
    pass


@dataclass(frozen=True, slots=True)
class Deleted(CounterMessage):
    pass


@dataclass(frozen=True, slots=True)
class Receipt(Message):
    pass


@dataclass(frozen=True, slots=True)
class Stored(Message):
    pass


@dataclass(frozen=True, slots=True)
class Status(Message):
    time_ms: int
    ahead_ms: int
    sites: int


@dataclass(frozen=True, slots=True)
class Flush(Message):
    generation: int


@dataclass(frozen=True, slots=True)
class Busy(Message):
    extra_ms: int = 0


@dataclass(frozen=True, slots=True)
class Census(Message):
    sites: int
    incomplete: bool


@dataclass(frozen=True, slots=True)
class Farewell(Message):
    pass


# About quotas.


@dataclass(frozen=True, slots=True)
class Claim(Message):
    number: int
    series: str = ""
    window_start: int = 0
    limit: int = 0
    needs: tuple[int, ...] = ()
    wanted: int = 0
    granted: int = 0
    returned: int = 0
    taken: int = 0
    refunded: int = 0
    charged: int = 0
    refused: int = 0
    unguaranteed: int = 0
    recalls: int = 0
    reserved: int = 0
    will_reserve: bool = False
    is_last: bool = False


@dataclass(frozen=True, slots=True)
class Grant(Message):
    number: int
    granted: int = 0
    spent: int = 0
    is_answer: bool = False
    is_refusal: bool = False
    may_keep: bool = False
    is_unguaranteed: bool = False
    sites: int = 0
    fault: str = ""
    is_last: bool = False
    ahead: int = 0


@dataclass(frozen=True, slots=True)
class Recall(Message):
    number: int


# About shards.


@dataclass(frozen=True, slots=True)
class Locate(Message):
    pass


@dataclass(frozen=True, slots=True)
class ShardMap(Message):
    owners: tuple[str, ...]
    epochs: tuple[int, ...] = ()
    served: tuple[int, ...] = ()
    address: str = ""


@dataclass(frozen=True, slots=True)
class Shard(Message):
    number: int


@dataclass(frozen=True, slots=True)
class ShardSays(Message):
    number: int


@dataclass(frozen=True, slots=True)
class Ended(Message):
    reason: str = ""
    is_move: bool = False


# What a run's messages, bits and bytes consist of.
PROTOCOL_MESSAGES = frozenset(
    {ReportSample, ReportCount, ReportTotal, DoublingNotify, CountRequest, Broadcast}
)
QUOTA_MESSAGES = frozenset({Claim, Grant, Recall})

# What tells the coordinator a total. A site saves before it sends one, and the coordinator after.
TOTAL_MESSAGES = frozenset(
    {ReportCount, ReportTotal, OpeningCount, ExactCount, Checkpoint, FinalCount, Start}
)
