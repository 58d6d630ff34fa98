from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Reading(_message.Message):
    __slots__ = ("counter", "estimate", "low", "high", "exact", "sites", "stale_sites", "lost_sites", "bounded", "labels", "window", "window_start", "window_end", "final")
    class LabelsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    COUNTER_FIELD_NUMBER: _ClassVar[int]
    ESTIMATE_FIELD_NUMBER: _ClassVar[int]
    LOW_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    EXACT_FIELD_NUMBER: _ClassVar[int]
    SITES_FIELD_NUMBER: _ClassVar[int]
    STALE_SITES_FIELD_NUMBER: _ClassVar[int]
    LOST_SITES_FIELD_NUMBER: _ClassVar[int]
    BOUNDED_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    WINDOW_START_FIELD_NUMBER: _ClassVar[int]
    WINDOW_END_FIELD_NUMBER: _ClassVar[int]
    FINAL_FIELD_NUMBER: _ClassVar[int]
    counter: str
    estimate: int
    low: int
    high: int
    exact: bool
    sites: int
    stale_sites: int
    lost_sites: int
    bounded: bool
    labels: _containers.ScalarMap[str, str]
    window: str
    window_start: int
    window_end: int
    final: bool
    def __init__(self, counter: _Optional[str] = ..., estimate: _Optional[int] = ..., low: _Optional[int] = ..., high: _Optional[int] = ..., exact: bool = ..., sites: _Optional[int] = ..., stale_sites: _Optional[int] = ..., lost_sites: _Optional[int] = ..., bounded: bool = ..., labels: _Optional[_Mapping[str, str]] = ..., window: _Optional[str] = ..., window_start: _Optional[int] = ..., window_end: _Optional[int] = ..., final: bool = ...) -> None: ...

class GetRequest(_message.Message):
    __slots__ = ("counter", "exact", "labels", "window")
    class LabelsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    COUNTER_FIELD_NUMBER: _ClassVar[int]
    EXACT_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    counter: str
    exact: bool
    labels: _containers.ScalarMap[str, str]
    window: str
    def __init__(self, counter: _Optional[str] = ..., exact: bool = ..., labels: _Optional[_Mapping[str, str]] = ..., window: _Optional[str] = ...) -> None: ...

class GetResponse(_message.Message):
    __slots__ = ("reading",)
    READING_FIELD_NUMBER: _ClassVar[int]
    reading: Reading
    def __init__(self, reading: _Optional[_Union[Reading, _Mapping]] = ...) -> None: ...

class ListRequest(_message.Message):
    __slots__ = ("exact", "by_series")
    EXACT_FIELD_NUMBER: _ClassVar[int]
    BY_SERIES_FIELD_NUMBER: _ClassVar[int]
    exact: bool
    by_series: bool
    def __init__(self, exact: bool = ..., by_series: bool = ...) -> None: ...

class ListResponse(_message.Message):
    __slots__ = ("readings",)
    READINGS_FIELD_NUMBER: _ClassVar[int]
    readings: _containers.RepeatedCompositeFieldContainer[Reading]
    def __init__(self, readings: _Optional[_Iterable[_Union[Reading, _Mapping]]] = ...) -> None: ...

class WatchRequest(_message.Message):
    __slots__ = ("counter", "labels", "window")
    class LabelsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    COUNTER_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    counter: str
    labels: _containers.ScalarMap[str, str]
    window: str
    def __init__(self, counter: _Optional[str] = ..., labels: _Optional[_Mapping[str, str]] = ..., window: _Optional[str] = ...) -> None: ...

class WatchResponse(_message.Message):
    __slots__ = ("reading",)
    READING_FIELD_NUMBER: _ClassVar[int]
    reading: Reading
    def __init__(self, reading: _Optional[_Union[Reading, _Mapping]] = ...) -> None: ...

class FollowRequest(_message.Message):
    __slots__ = ("counter", "labels", "window")
    class LabelsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    COUNTER_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    counter: str
    labels: _containers.ScalarMap[str, str]
    window: str
    def __init__(self, counter: _Optional[str] = ..., labels: _Optional[_Mapping[str, str]] = ..., window: _Optional[str] = ...) -> None: ...

class FollowResponse(_message.Message):
    __slots__ = ("reading",)
    READING_FIELD_NUMBER: _ClassVar[int]
    reading: Reading
    def __init__(self, reading: _Optional[_Union[Reading, _Mapping]] = ...) -> None: ...

class DeleteRequest(_message.Message):
    __slots__ = ("counter",)
    COUNTER_FIELD_NUMBER: _ClassVar[int]
    counter: str
    def __init__(self, counter: _Optional[str] = ...) -> None: ...

class DeleteResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class WriteOffRequest(_message.Message):
    __slots__ = ("counter",)
    COUNTER_FIELD_NUMBER: _ClassVar[int]
    counter: str
    def __init__(self, counter: _Optional[str] = ...) -> None: ...

class WriteOffResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class TopRequest(_message.Message):
    __slots__ = ("counter", "exact", "labels", "window", "count")
    class LabelsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    COUNTER_FIELD_NUMBER: _ClassVar[int]
    EXACT_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    counter: str
    exact: bool
    labels: _containers.ScalarMap[str, str]
    window: str
    count: int
    def __init__(self, counter: _Optional[str] = ..., exact: bool = ..., labels: _Optional[_Mapping[str, str]] = ..., window: _Optional[str] = ..., count: _Optional[int] = ...) -> None: ...

class TopResponse(_message.Message):
    __slots__ = ("readings",)
    READINGS_FIELD_NUMBER: _ClassVar[int]
    readings: _containers.RepeatedCompositeFieldContainer[Reading]
    def __init__(self, readings: _Optional[_Iterable[_Union[Reading, _Mapping]]] = ...) -> None: ...

class HistoryRequest(_message.Message):
    __slots__ = ("counter", "exact", "labels", "window", "count")
    class LabelsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    COUNTER_FIELD_NUMBER: _ClassVar[int]
    EXACT_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    counter: str
    exact: bool
    labels: _containers.ScalarMap[str, str]
    window: str
    count: int
    def __init__(self, counter: _Optional[str] = ..., exact: bool = ..., labels: _Optional[_Mapping[str, str]] = ..., window: _Optional[str] = ..., count: _Optional[int] = ...) -> None: ...

class HistoryResponse(_message.Message):
    __slots__ = ("readings",)
    READINGS_FIELD_NUMBER: _ClassVar[int]
    readings: _containers.RepeatedCompositeFieldContainer[Reading]
    def __init__(self, readings: _Optional[_Iterable[_Union[Reading, _Mapping]]] = ...) -> None: ...

class DeleteSeriesRequest(_message.Message):
    __slots__ = ("counter", "labels", "window")
    class LabelsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    COUNTER_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    counter: str
    labels: _containers.ScalarMap[str, str]
    window: str
    def __init__(self, counter: _Optional[str] = ..., labels: _Optional[_Mapping[str, str]] = ..., window: _Optional[str] = ...) -> None: ...

class DeleteSeriesResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class QuotasRequest(_message.Message):
    __slots__ = ("quota", "labels", "top")
    class LabelsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    QUOTA_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    TOP_FIELD_NUMBER: _ClassVar[int]
    quota: str
    labels: _containers.ScalarMap[str, str]
    top: int
    def __init__(self, quota: _Optional[str] = ..., labels: _Optional[_Mapping[str, str]] = ..., top: _Optional[int] = ...) -> None: ...

class QuotaReading(_message.Message):
    __slots__ = ("quota", "labels", "window", "window_start", "window_end", "limit", "used", "held", "refused", "unguaranteed")
    class LabelsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    QUOTA_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    WINDOW_START_FIELD_NUMBER: _ClassVar[int]
    WINDOW_END_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    USED_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    REFUSED_FIELD_NUMBER: _ClassVar[int]
    UNGUARANTEED_FIELD_NUMBER: _ClassVar[int]
    quota: str
    labels: _containers.ScalarMap[str, str]
    window: str
    window_start: int
    window_end: int
    limit: int
    used: int
    held: int
    refused: int
    unguaranteed: int
    def __init__(self, quota: _Optional[str] = ..., labels: _Optional[_Mapping[str, str]] = ..., window: _Optional[str] = ..., window_start: _Optional[int] = ..., window_end: _Optional[int] = ..., limit: _Optional[int] = ..., used: _Optional[int] = ..., held: _Optional[int] = ..., refused: _Optional[int] = ..., unguaranteed: _Optional[int] = ...) -> None: ...

class QuotasResponse(_message.Message):
    __slots__ = ("quotas",)
    QUOTAS_FIELD_NUMBER: _ClassVar[int]
    quotas: _containers.RepeatedCompositeFieldContainer[QuotaReading]
    def __init__(self, quotas: _Optional[_Iterable[_Union[QuotaReading, _Mapping]]] = ...) -> None: ...

class OverviewRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class CoordinatorOverview(_message.Message):
    __slots__ = ("address", "shards")
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    address: str
    shards: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, address: _Optional[str] = ..., shards: _Optional[_Iterable[int]] = ...) -> None: ...

class SiteOverview(_message.Message):
    __slots__ = ("name", "incarnation", "stale_seconds")
    NAME_FIELD_NUMBER: _ClassVar[int]
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    STALE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    name: str
    incarnation: str
    stale_seconds: float
    def __init__(self, name: _Optional[str] = ..., incarnation: _Optional[str] = ..., stale_seconds: _Optional[float] = ...) -> None: ...

class OverviewResponse(_message.Message):
    __slots__ = ("coordinators", "shards", "sites")
    COORDINATORS_FIELD_NUMBER: _ClassVar[int]
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    SITES_FIELD_NUMBER: _ClassVar[int]
    coordinators: _containers.RepeatedCompositeFieldContainer[CoordinatorOverview]
    shards: int
    sites: _containers.RepeatedCompositeFieldContainer[SiteOverview]
    def __init__(self, coordinators: _Optional[_Iterable[_Union[CoordinatorOverview, _Mapping]]] = ..., shards: _Optional[int] = ..., sites: _Optional[_Iterable[_Union[SiteOverview, _Mapping]]] = ...) -> None: ...
