from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class LinkRequest(_message.Message):
    __slots__ = ("messages",)
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    messages: _containers.RepeatedCompositeFieldContainer[Up]
    def __init__(self, messages: _Optional[_Iterable[_Union[Up, _Mapping]]] = ...) -> None: ...

class LinkResponse(_message.Message):
    __slots__ = ("messages",)
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    messages: _containers.RepeatedCompositeFieldContainer[Down]
    def __init__(self, messages: _Optional[_Iterable[_Union[Down, _Mapping]]] = ...) -> None: ...

class Up(_message.Message):
    __slots__ = ("report_sample", "report_count", "report_total", "doubling_notify", "checkpoint", "start", "progress", "hello", "open", "opening_count", "exact_count", "closed", "final_count", "goodbye", "receipt_request", "moving", "flushed", "claim", "locate", "shard")
    REPORT_SAMPLE_FIELD_NUMBER: _ClassVar[int]
    REPORT_COUNT_FIELD_NUMBER: _ClassVar[int]
    REPORT_TOTAL_FIELD_NUMBER: _ClassVar[int]
    DOUBLING_NOTIFY_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINT_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    HELLO_FIELD_NUMBER: _ClassVar[int]
    OPEN_FIELD_NUMBER: _ClassVar[int]
    OPENING_COUNT_FIELD_NUMBER: _ClassVar[int]
    EXACT_COUNT_FIELD_NUMBER: _ClassVar[int]
    CLOSED_FIELD_NUMBER: _ClassVar[int]
    FINAL_COUNT_FIELD_NUMBER: _ClassVar[int]
    GOODBYE_FIELD_NUMBER: _ClassVar[int]
    RECEIPT_REQUEST_FIELD_NUMBER: _ClassVar[int]
    MOVING_FIELD_NUMBER: _ClassVar[int]
    FLUSHED_FIELD_NUMBER: _ClassVar[int]
    CLAIM_FIELD_NUMBER: _ClassVar[int]
    LOCATE_FIELD_NUMBER: _ClassVar[int]
    SHARD_FIELD_NUMBER: _ClassVar[int]
    report_sample: ReportSample
    report_count: ReportCount
    report_total: ReportTotal
    doubling_notify: DoublingNotify
    checkpoint: Checkpoint
    start: Start
    progress: Progress
    hello: Hello
    open: Open
    opening_count: OpeningCount
    exact_count: ExactCount
    closed: Closed
    final_count: FinalCount
    goodbye: Goodbye
    receipt_request: ReceiptRequest
    moving: Moving
    flushed: Flushed
    claim: Claim
    locate: Locate
    shard: Shard
    def __init__(self, report_sample: _Optional[_Union[ReportSample, _Mapping]] = ..., report_count: _Optional[_Union[ReportCount, _Mapping]] = ..., report_total: _Optional[_Union[ReportTotal, _Mapping]] = ..., doubling_notify: _Optional[_Union[DoublingNotify, _Mapping]] = ..., checkpoint: _Optional[_Union[Checkpoint, _Mapping]] = ..., start: _Optional[_Union[Start, _Mapping]] = ..., progress: _Optional[_Union[Progress, _Mapping]] = ..., hello: _Optional[_Union[Hello, _Mapping]] = ..., open: _Optional[_Union[Open, _Mapping]] = ..., opening_count: _Optional[_Union[OpeningCount, _Mapping]] = ..., exact_count: _Optional[_Union[ExactCount, _Mapping]] = ..., closed: _Optional[_Union[Closed, _Mapping]] = ..., final_count: _Optional[_Union[FinalCount, _Mapping]] = ..., goodbye: _Optional[_Union[Goodbye, _Mapping]] = ..., receipt_request: _Optional[_Union[ReceiptRequest, _Mapping]] = ..., moving: _Optional[_Union[Moving, _Mapping]] = ..., flushed: _Optional[_Union[Flushed, _Mapping]] = ..., claim: _Optional[_Union[Claim, _Mapping]] = ..., locate: _Optional[_Union[Locate, _Mapping]] = ..., shard: _Optional[_Union[Shard, _Mapping]] = ...) -> None: ...

class Down(_message.Message):
    __slots__ = ("count_request", "broadcast", "stored", "flush", "grant", "recall", "welcome", "opened", "refused", "exact_request", "deleted", "forgotten", "farewell", "receipt", "busy", "census", "status", "shard_map", "shard_says", "ended")
    COUNT_REQUEST_FIELD_NUMBER: _ClassVar[int]
    BROADCAST_FIELD_NUMBER: _ClassVar[int]
    STORED_FIELD_NUMBER: _ClassVar[int]
    FLUSH_FIELD_NUMBER: _ClassVar[int]
    GRANT_FIELD_NUMBER: _ClassVar[int]
    RECALL_FIELD_NUMBER: _ClassVar[int]
    WELCOME_FIELD_NUMBER: _ClassVar[int]
    OPENED_FIELD_NUMBER: _ClassVar[int]
    REFUSED_FIELD_NUMBER: _ClassVar[int]
    EXACT_REQUEST_FIELD_NUMBER: _ClassVar[int]
    DELETED_FIELD_NUMBER: _ClassVar[int]
    FORGOTTEN_FIELD_NUMBER: _ClassVar[int]
    FAREWELL_FIELD_NUMBER: _ClassVar[int]
    RECEIPT_FIELD_NUMBER: _ClassVar[int]
    BUSY_FIELD_NUMBER: _ClassVar[int]
    CENSUS_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    SHARD_MAP_FIELD_NUMBER: _ClassVar[int]
    SHARD_SAYS_FIELD_NUMBER: _ClassVar[int]
    ENDED_FIELD_NUMBER: _ClassVar[int]
    count_request: CountRequest
    broadcast: Broadcast
    stored: Stored
    flush: Flush
    grant: Grant
    recall: Recall
    welcome: Welcome
    opened: Opened
    refused: Refused
    exact_request: ExactRequest
    deleted: Deleted
    forgotten: Forgotten
    farewell: Farewell
    receipt: Receipt
    busy: Busy
    census: Census
    status: Status
    shard_map: ShardMap
    shard_says: ShardSays
    ended: Ended
    def __init__(self, count_request: _Optional[_Union[CountRequest, _Mapping]] = ..., broadcast: _Optional[_Union[Broadcast, _Mapping]] = ..., stored: _Optional[_Union[Stored, _Mapping]] = ..., flush: _Optional[_Union[Flush, _Mapping]] = ..., grant: _Optional[_Union[Grant, _Mapping]] = ..., recall: _Optional[_Union[Recall, _Mapping]] = ..., welcome: _Optional[_Union[Welcome, _Mapping]] = ..., opened: _Optional[_Union[Opened, _Mapping]] = ..., refused: _Optional[_Union[Refused, _Mapping]] = ..., exact_request: _Optional[_Union[ExactRequest, _Mapping]] = ..., deleted: _Optional[_Union[Deleted, _Mapping]] = ..., forgotten: _Optional[_Union[Forgotten, _Mapping]] = ..., farewell: _Optional[_Union[Farewell, _Mapping]] = ..., receipt: _Optional[_Union[Receipt, _Mapping]] = ..., busy: _Optional[_Union[Busy, _Mapping]] = ..., census: _Optional[_Union[Census, _Mapping]] = ..., status: _Optional[_Union[Status, _Mapping]] = ..., shard_map: _Optional[_Union[ShardMap, _Mapping]] = ..., shard_says: _Optional[_Union[ShardSays, _Mapping]] = ..., ended: _Optional[_Union[Ended, _Mapping]] = ...) -> None: ...

class ReportSample(_message.Message):
    __slots__ = ("counter_id", "extra", "exponent_change")
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    EXTRA_FIELD_NUMBER: _ClassVar[int]
    EXPONENT_CHANGE_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    extra: int
    exponent_change: int
    def __init__(self, counter_id: _Optional[int] = ..., extra: _Optional[int] = ..., exponent_change: _Optional[int] = ...) -> None: ...

class CountRequest(_message.Message):
    __slots__ = ("counter_id", "exponent_change", "unit_change")
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    EXPONENT_CHANGE_FIELD_NUMBER: _ClassVar[int]
    UNIT_CHANGE_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    exponent_change: int
    unit_change: int
    def __init__(self, counter_id: _Optional[int] = ..., exponent_change: _Optional[int] = ..., unit_change: _Optional[int] = ...) -> None: ...

class ReportCount(_message.Message):
    __slots__ = ("counter_id", "count")
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    count: int
    def __init__(self, counter_id: _Optional[int] = ..., count: _Optional[int] = ...) -> None: ...

class Broadcast(_message.Message):
    __slots__ = ("counter_id", "exponent_change")
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    EXPONENT_CHANGE_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    exponent_change: int
    def __init__(self, counter_id: _Optional[int] = ..., exponent_change: _Optional[int] = ...) -> None: ...

class ReportTotal(_message.Message):
    __slots__ = ("counter_id", "total")
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    total: int
    def __init__(self, counter_id: _Optional[int] = ..., total: _Optional[int] = ...) -> None: ...

class DoublingNotify(_message.Message):
    __slots__ = ("counter_id", "exponent")
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    EXPONENT_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    exponent: int
    def __init__(self, counter_id: _Optional[int] = ..., exponent: _Optional[int] = ...) -> None: ...

class Hello(_message.Message):
    __slots__ = ("version", "incarnation", "name", "previous_run", "handover", "lab_address", "features", "previous_sites", "previous_incomplete", "has_closed_allowances")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    PREVIOUS_RUN_FIELD_NUMBER: _ClassVar[int]
    HANDOVER_FIELD_NUMBER: _ClassVar[int]
    LAB_ADDRESS_FIELD_NUMBER: _ClassVar[int]
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    PREVIOUS_SITES_FIELD_NUMBER: _ClassVar[int]
    PREVIOUS_INCOMPLETE_FIELD_NUMBER: _ClassVar[int]
    HAS_CLOSED_ALLOWANCES_FIELD_NUMBER: _ClassVar[int]
    version: int
    incarnation: str
    name: str
    previous_run: int
    handover: bool
    lab_address: str
    features: _containers.RepeatedScalarFieldContainer[str]
    previous_sites: int
    previous_incomplete: bool
    has_closed_allowances: bool
    def __init__(self, version: _Optional[int] = ..., incarnation: _Optional[str] = ..., name: _Optional[str] = ..., previous_run: _Optional[int] = ..., handover: bool = ..., lab_address: _Optional[str] = ..., features: _Optional[_Iterable[str]] = ..., previous_sites: _Optional[int] = ..., previous_incomplete: bool = ..., has_closed_allowances: bool = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ("run", "protocol", "epsilon", "p_grid", "features", "sites", "incomplete", "generation")
    RUN_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    EPSILON_FIELD_NUMBER: _ClassVar[int]
    P_GRID_FIELD_NUMBER: _ClassVar[int]
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    SITES_FIELD_NUMBER: _ClassVar[int]
    INCOMPLETE_FIELD_NUMBER: _ClassVar[int]
    GENERATION_FIELD_NUMBER: _ClassVar[int]
    run: int
    protocol: str
    epsilon: float
    p_grid: int
    features: _containers.RepeatedScalarFieldContainer[str]
    sites: int
    incomplete: bool
    generation: int
    def __init__(self, run: _Optional[int] = ..., protocol: _Optional[str] = ..., epsilon: _Optional[float] = ..., p_grid: _Optional[int] = ..., features: _Optional[_Iterable[str]] = ..., sites: _Optional[int] = ..., incomplete: bool = ..., generation: _Optional[int] = ...) -> None: ...

class Forgotten(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Open(_message.Message):
    __slots__ = ("counter_id", "name", "generation")
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    GENERATION_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    name: str
    generation: int
    def __init__(self, counter_id: _Optional[int] = ..., name: _Optional[str] = ..., generation: _Optional[int] = ...) -> None: ...

class Opened(_message.Message):
    __slots__ = ("counter_id", "generation", "exponent", "unit_exponent", "sampling")
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    GENERATION_FIELD_NUMBER: _ClassVar[int]
    EXPONENT_FIELD_NUMBER: _ClassVar[int]
    UNIT_EXPONENT_FIELD_NUMBER: _ClassVar[int]
    SAMPLING_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    generation: int
    exponent: int
    unit_exponent: int
    sampling: bool
    def __init__(self, counter_id: _Optional[int] = ..., generation: _Optional[int] = ..., exponent: _Optional[int] = ..., unit_exponent: _Optional[int] = ..., sampling: bool = ...) -> None: ...

class OpeningCount(_message.Message):
    __slots__ = ("counter_id", "total")
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    total: int
    def __init__(self, counter_id: _Optional[int] = ..., total: _Optional[int] = ...) -> None: ...

class Refused(_message.Message):
    __slots__ = ("counter_id", "reason")
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    reason: str
    def __init__(self, counter_id: _Optional[int] = ..., reason: _Optional[str] = ...) -> None: ...

class ExactRequest(_message.Message):
    __slots__ = ("counter_id",)
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    def __init__(self, counter_id: _Optional[int] = ...) -> None: ...

class ExactCount(_message.Message):
    __slots__ = ("counter_id", "total")
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    total: int
    def __init__(self, counter_id: _Optional[int] = ..., total: _Optional[int] = ...) -> None: ...

class Deleted(_message.Message):
    __slots__ = ("counter_id",)
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    def __init__(self, counter_id: _Optional[int] = ...) -> None: ...

class Closed(_message.Message):
    __slots__ = ("counter_id",)
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    def __init__(self, counter_id: _Optional[int] = ...) -> None: ...

class Checkpoint(_message.Message):
    __slots__ = ("counter_id", "total")
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    total: int
    def __init__(self, counter_id: _Optional[int] = ..., total: _Optional[int] = ...) -> None: ...

class Moving(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Busy(_message.Message):
    __slots__ = ("extra_ms",)
    EXTRA_MS_FIELD_NUMBER: _ClassVar[int]
    extra_ms: int
    def __init__(self, extra_ms: _Optional[int] = ...) -> None: ...

class Census(_message.Message):
    __slots__ = ("sites", "incomplete")
    SITES_FIELD_NUMBER: _ClassVar[int]
    INCOMPLETE_FIELD_NUMBER: _ClassVar[int]
    sites: int
    incomplete: bool
    def __init__(self, sites: _Optional[int] = ..., incomplete: bool = ...) -> None: ...

class ReceiptRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Receipt(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class FinalCount(_message.Message):
    __slots__ = ("counter_id", "total")
    COUNTER_ID_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    counter_id: int
    total: int
    def __init__(self, counter_id: _Optional[int] = ..., total: _Optional[int] = ...) -> None: ...

class Goodbye(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Farewell(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Start(_message.Message):
    __slots__ = ("series", "follows", "total", "window_start", "is_final", "era", "generation")
    SERIES_FIELD_NUMBER: _ClassVar[int]
    FOLLOWS_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    WINDOW_START_FIELD_NUMBER: _ClassVar[int]
    IS_FINAL_FIELD_NUMBER: _ClassVar[int]
    ERA_FIELD_NUMBER: _ClassVar[int]
    GENERATION_FIELD_NUMBER: _ClassVar[int]
    series: str
    follows: int
    total: int
    window_start: int
    is_final: bool
    era: int
    generation: int
    def __init__(self, series: _Optional[str] = ..., follows: _Optional[int] = ..., total: _Optional[int] = ..., window_start: _Optional[int] = ..., is_final: bool = ..., era: _Optional[int] = ..., generation: _Optional[int] = ...) -> None: ...

class Progress(_message.Message):
    __slots__ = ("time_ms", "wants_stored", "dropped_from", "dropped_until", "has_rejected")
    TIME_MS_FIELD_NUMBER: _ClassVar[int]
    WANTS_STORED_FIELD_NUMBER: _ClassVar[int]
    DROPPED_FROM_FIELD_NUMBER: _ClassVar[int]
    DROPPED_UNTIL_FIELD_NUMBER: _ClassVar[int]
    HAS_REJECTED_FIELD_NUMBER: _ClassVar[int]
    time_ms: int
    wants_stored: bool
    dropped_from: int
    dropped_until: int
    has_rejected: bool
    def __init__(self, time_ms: _Optional[int] = ..., wants_stored: bool = ..., dropped_from: _Optional[int] = ..., dropped_until: _Optional[int] = ..., has_rejected: bool = ...) -> None: ...

class Stored(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Status(_message.Message):
    __slots__ = ("time_ms", "ahead_ms", "sites")
    TIME_MS_FIELD_NUMBER: _ClassVar[int]
    AHEAD_MS_FIELD_NUMBER: _ClassVar[int]
    SITES_FIELD_NUMBER: _ClassVar[int]
    time_ms: int
    ahead_ms: int
    sites: int
    def __init__(self, time_ms: _Optional[int] = ..., ahead_ms: _Optional[int] = ..., sites: _Optional[int] = ...) -> None: ...

class Flush(_message.Message):
    __slots__ = ("generation",)
    GENERATION_FIELD_NUMBER: _ClassVar[int]
    generation: int
    def __init__(self, generation: _Optional[int] = ...) -> None: ...

class Flushed(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Claim(_message.Message):
    __slots__ = ("number", "series", "window_start", "limit", "needs", "wanted", "granted", "returned", "taken", "refunded", "charged", "refused", "unguaranteed", "recalls", "reserved", "will_reserve", "is_last")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    SERIES_FIELD_NUMBER: _ClassVar[int]
    WINDOW_START_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    NEEDS_FIELD_NUMBER: _ClassVar[int]
    WANTED_FIELD_NUMBER: _ClassVar[int]
    GRANTED_FIELD_NUMBER: _ClassVar[int]
    RETURNED_FIELD_NUMBER: _ClassVar[int]
    TAKEN_FIELD_NUMBER: _ClassVar[int]
    REFUNDED_FIELD_NUMBER: _ClassVar[int]
    CHARGED_FIELD_NUMBER: _ClassVar[int]
    REFUSED_FIELD_NUMBER: _ClassVar[int]
    UNGUARANTEED_FIELD_NUMBER: _ClassVar[int]
    RECALLS_FIELD_NUMBER: _ClassVar[int]
    RESERVED_FIELD_NUMBER: _ClassVar[int]
    WILL_RESERVE_FIELD_NUMBER: _ClassVar[int]
    IS_LAST_FIELD_NUMBER: _ClassVar[int]
    number: int
    series: str
    window_start: int
    limit: int
    needs: _containers.RepeatedScalarFieldContainer[int]
    wanted: int
    granted: int
    returned: int
    taken: int
    refunded: int
    charged: int
    refused: int
    unguaranteed: int
    recalls: int
    reserved: int
    will_reserve: bool
    is_last: bool
    def __init__(self, number: _Optional[int] = ..., series: _Optional[str] = ..., window_start: _Optional[int] = ..., limit: _Optional[int] = ..., needs: _Optional[_Iterable[int]] = ..., wanted: _Optional[int] = ..., granted: _Optional[int] = ..., returned: _Optional[int] = ..., taken: _Optional[int] = ..., refunded: _Optional[int] = ..., charged: _Optional[int] = ..., refused: _Optional[int] = ..., unguaranteed: _Optional[int] = ..., recalls: _Optional[int] = ..., reserved: _Optional[int] = ..., will_reserve: bool = ..., is_last: bool = ...) -> None: ...

class Grant(_message.Message):
    __slots__ = ("number", "granted", "spent", "is_answer", "is_refusal", "may_keep", "is_unguaranteed", "sites", "fault", "is_last", "ahead")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    GRANTED_FIELD_NUMBER: _ClassVar[int]
    SPENT_FIELD_NUMBER: _ClassVar[int]
    IS_ANSWER_FIELD_NUMBER: _ClassVar[int]
    IS_REFUSAL_FIELD_NUMBER: _ClassVar[int]
    MAY_KEEP_FIELD_NUMBER: _ClassVar[int]
    IS_UNGUARANTEED_FIELD_NUMBER: _ClassVar[int]
    SITES_FIELD_NUMBER: _ClassVar[int]
    FAULT_FIELD_NUMBER: _ClassVar[int]
    IS_LAST_FIELD_NUMBER: _ClassVar[int]
    AHEAD_FIELD_NUMBER: _ClassVar[int]
    number: int
    granted: int
    spent: int
    is_answer: bool
    is_refusal: bool
    may_keep: bool
    is_unguaranteed: bool
    sites: int
    fault: str
    is_last: bool
    ahead: int
    def __init__(self, number: _Optional[int] = ..., granted: _Optional[int] = ..., spent: _Optional[int] = ..., is_answer: bool = ..., is_refusal: bool = ..., may_keep: bool = ..., is_unguaranteed: bool = ..., sites: _Optional[int] = ..., fault: _Optional[str] = ..., is_last: bool = ..., ahead: _Optional[int] = ...) -> None: ...

class Recall(_message.Message):
    __slots__ = ("number",)
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    number: int
    def __init__(self, number: _Optional[int] = ...) -> None: ...

class Locate(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ShardMap(_message.Message):
    __slots__ = ("owners", "epochs", "served", "address")
    OWNERS_FIELD_NUMBER: _ClassVar[int]
    EPOCHS_FIELD_NUMBER: _ClassVar[int]
    SERVED_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    owners: _containers.RepeatedScalarFieldContainer[str]
    epochs: _containers.RepeatedScalarFieldContainer[int]
    served: _containers.RepeatedScalarFieldContainer[int]
    address: str
    def __init__(self, owners: _Optional[_Iterable[str]] = ..., epochs: _Optional[_Iterable[int]] = ..., served: _Optional[_Iterable[int]] = ..., address: _Optional[str] = ...) -> None: ...

class Shard(_message.Message):
    __slots__ = ("number",)
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    number: int
    def __init__(self, number: _Optional[int] = ...) -> None: ...

class ShardSays(_message.Message):
    __slots__ = ("number",)
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    number: int
    def __init__(self, number: _Optional[int] = ...) -> None: ...

class Ended(_message.Message):
    __slots__ = ("reason", "is_move")
    REASON_FIELD_NUMBER: _ClassVar[int]
    IS_MOVE_FIELD_NUMBER: _ClassVar[int]
    reason: str
    is_move: bool
    def __init__(self, reason: _Optional[str] = ..., is_move: bool = ...) -> None: ...
