"""One coordinator process: the shards that it runs, and the way to the others."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

from coordinator.core.limits import Limits
from coordinator.core.state import State
from coordinator.runtime.commons import Commons
from coordinator.runtime.loop import Runtime
from coordinator.runtime.shard import Shard
from tallywire.errors import TallywireError
from tallywire.protocols.settings import Settings


class ShardAwayError(TallywireError):
    """A shard has no owner just now, or that does not answer."""


class CutOffError(ShardAwayError):
    """This coordinator cannot reach the database, so another may know more."""


class Node:
    """By itself, it is a coordinator that has the one shard for good."""

    def __init__(self, settings: Settings, limits: Limits, commons: Commons) -> None:
        self.settings, self.limits, self.commons = settings, limits, commons
        self.address = ""  # Where the others reach it.
        self.shards = 1
        self.local: dict[int, Shard] = {}
        self.takeovers = 0
        self._counting: list[State] = []
        self._counted = Counter[str]()

    @classmethod
    def alone(cls, runtime: Runtime) -> "Node":
        state = runtime.core.state
        node = cls(state.settings, state.limits, runtime.commons)
        node.local[0] = Shard(runtime)
        node._counting.append(state)
        return node

    @property
    def fault(self) -> str | None:
        """Why it is not healthy, in words that anyone may see."""
        faults = (shard.runtime.core.state.store.fault for shard in self.local.values())
        return next(filter(None, faults), None)

    def counts(self) -> Counter[str]:
        """Of all the shards that it has ever run, as Prometheus takes any fall for a restart."""
        return sum(map(_counts_of, self._counting), self._counted)

    @contextlib.contextmanager
    def _counts_in(self, state: State) -> Iterator[None]:
        self._counting.append(state)
        try:
            yield
        finally:
            self._counting = [each for each in self._counting if each is not state]
            self._counted += _counts_of(state)

    async def coordinators(self) -> dict[str, list[int]]:
        """The shards of each, by its address."""
        return {self.address: [0]}

    async def ask(self, shard: int, question: str, arguments: tuple[Any, ...], waits: bool) -> Any:
        """Calls a method of a Shard, wherever that is. Raises ShardAwayError.

        If it `waits`, a shard that is changing hands gets a few seconds.
        """
        return await getattr(self.local[shard], question)(*arguments)


def _counts_of(state: State) -> Counter[str]:
    return Counter(unguaranteed=state.quotas.unguaranteed, dropped=state.series.dropped_events)
