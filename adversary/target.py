"""What a strategy can do to a cluster, whether that is real or simulated."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from tallywire.wire.traffic import Cost


class Batch(NamedTuple):
    """Events that may happen in any order, by site."""

    singles: Mapping[int, int] = {}
    weights: Mapping[int, Sequence[int]] = {}


class Target(Protocol):
    """Each call returns once all the messages that it caused have been handled."""

    protocol: str
    epsilon: float
    start: int  # What the counter held before the run.

    @property
    def sites(self) -> int: ...

    @property
    def estimate(self) -> int: ...

    @property
    def rounds(self) -> int: ...

    @property
    def traffic(self) -> Cost:
        """The protocol's messages since the run began."""

    def feed(self, site: int, limit: int) -> tuple[int, bool]:
        """Up to `limit` single events, to the first message. Says how many, and if one came."""

    def inject(self, batch: Batch) -> None: ...
