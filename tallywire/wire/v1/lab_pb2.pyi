from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Mark(_message.Message):
    __slots__ = ("incarnation", "messages")
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    incarnation: str
    messages: int
    def __init__(self, incarnation: _Optional[str] = ..., messages: _Optional[int] = ...) -> None: ...

class DescribeRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class LabSite(_message.Message):
    __slots__ = ("incarnation", "name", "address")
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    incarnation: str
    name: str
    address: str
    def __init__(self, incarnation: _Optional[str] = ..., name: _Optional[str] = ..., address: _Optional[str] = ...) -> None: ...

class DescribeResponse(_message.Message):
    __slots__ = ("protocol", "epsilon", "sites")
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    EPSILON_FIELD_NUMBER: _ClassVar[int]
    SITES_FIELD_NUMBER: _ClassVar[int]
    protocol: str
    epsilon: float
    sites: _containers.RepeatedCompositeFieldContainer[LabSite]
    def __init__(self, protocol: _Optional[str] = ..., epsilon: _Optional[float] = ..., sites: _Optional[_Iterable[_Union[LabSite, _Mapping]]] = ...) -> None: ...

class SeedRequest(_message.Message):
    __slots__ = ("seed",)
    SEED_FIELD_NUMBER: _ClassVar[int]
    seed: str
    def __init__(self, seed: _Optional[str] = ...) -> None: ...

class SeedResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ObserveRequest(_message.Message):
    __slots__ = ("counter", "sent", "true_count")
    COUNTER_FIELD_NUMBER: _ClassVar[int]
    SENT_FIELD_NUMBER: _ClassVar[int]
    TRUE_COUNT_FIELD_NUMBER: _ClassVar[int]
    counter: str
    sent: _containers.RepeatedCompositeFieldContainer[Mark]
    true_count: int
    def __init__(self, counter: _Optional[str] = ..., sent: _Optional[_Iterable[_Union[Mark, _Mapping]]] = ..., true_count: _Optional[int] = ...) -> None: ...

class ObserveResponse(_message.Message):
    __slots__ = ("estimate", "messages", "bits", "bytes", "rounds", "sent")
    ESTIMATE_FIELD_NUMBER: _ClassVar[int]
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    BYTES_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_FIELD_NUMBER: _ClassVar[int]
    SENT_FIELD_NUMBER: _ClassVar[int]
    estimate: int
    messages: int
    bits: int
    bytes: int
    rounds: int
    sent: _containers.RepeatedCompositeFieldContainer[Mark]
    def __init__(self, estimate: _Optional[int] = ..., messages: _Optional[int] = ..., bits: _Optional[int] = ..., bytes: _Optional[int] = ..., rounds: _Optional[int] = ..., sent: _Optional[_Iterable[_Union[Mark, _Mapping]]] = ...) -> None: ...

class PrepareRequest(_message.Message):
    __slots__ = ("incarnation", "counter", "seed", "coins")
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    COUNTER_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    COINS_FIELD_NUMBER: _ClassVar[int]
    incarnation: str
    counter: str
    seed: str
    coins: str
    def __init__(self, incarnation: _Optional[str] = ..., counter: _Optional[str] = ..., seed: _Optional[str] = ..., coins: _Optional[str] = ...) -> None: ...

class PrepareResponse(_message.Message):
    __slots__ = ("sent",)
    SENT_FIELD_NUMBER: _ClassVar[int]
    sent: Mark
    def __init__(self, sent: _Optional[_Union[Mark, _Mapping]] = ...) -> None: ...

class Injection(_message.Message):
    __slots__ = ("incarnation", "after", "events", "stop_at_message", "weights")
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    STOP_AT_MESSAGE_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    incarnation: str
    after: int
    events: int
    stop_at_message: bool
    weights: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, incarnation: _Optional[str] = ..., after: _Optional[int] = ..., events: _Optional[int] = ..., stop_at_message: bool = ..., weights: _Optional[_Iterable[int]] = ...) -> None: ...

class InjectRequest(_message.Message):
    __slots__ = ("counter", "injections")
    COUNTER_FIELD_NUMBER: _ClassVar[int]
    INJECTIONS_FIELD_NUMBER: _ClassVar[int]
    counter: str
    injections: _containers.RepeatedCompositeFieldContainer[Injection]
    def __init__(self, counter: _Optional[str] = ..., injections: _Optional[_Iterable[_Union[Injection, _Mapping]]] = ...) -> None: ...

class InjectResponse(_message.Message):
    __slots__ = ("events", "sent")
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    SENT_FIELD_NUMBER: _ClassVar[int]
    events: int
    sent: _containers.RepeatedCompositeFieldContainer[Mark]
    def __init__(self, events: _Optional[int] = ..., sent: _Optional[_Iterable[_Union[Mark, _Mapping]]] = ...) -> None: ...

class TakeRequest(_message.Message):
    __slots__ = ("incarnation", "quota", "limit", "requests")
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    QUOTA_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    REQUESTS_FIELD_NUMBER: _ClassVar[int]
    incarnation: str
    quota: str
    limit: int
    requests: int
    def __init__(self, incarnation: _Optional[str] = ..., quota: _Optional[str] = ..., limit: _Optional[int] = ..., requests: _Optional[int] = ...) -> None: ...

class TakeResponse(_message.Message):
    __slots__ = ("admitted", "refused", "refused_before_admitted", "waited", "messages", "recalls")
    ADMITTED_FIELD_NUMBER: _ClassVar[int]
    REFUSED_FIELD_NUMBER: _ClassVar[int]
    REFUSED_BEFORE_ADMITTED_FIELD_NUMBER: _ClassVar[int]
    WAITED_FIELD_NUMBER: _ClassVar[int]
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    RECALLS_FIELD_NUMBER: _ClassVar[int]
    admitted: int
    refused: int
    refused_before_admitted: int
    waited: int
    messages: int
    recalls: int
    def __init__(self, admitted: _Optional[int] = ..., refused: _Optional[int] = ..., refused_before_admitted: _Optional[int] = ..., waited: _Optional[int] = ..., messages: _Optional[int] = ..., recalls: _Optional[int] = ...) -> None: ...
