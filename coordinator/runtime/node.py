"""One coordinator process: the shards that it runs, and the way to the others."""

from typing import Any

from coordinator.core.limits import Limits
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

    @classmethod
    def alone(cls, runtime: Runtime) -> "Node":
        state = runtime.core.state
        node = cls(state.settings, state.limits, runtime.commons)
        node.local[0] = Shard(runtime)
        return node

    @property
    def fault(self) -> str | None:
        """Why it is not healthy, in words that anyone may see."""
        faults = (shard.runtime.core.state.store.fault for shard in self.local.values())
        return next(filter(None, faults), None)

    def coordinators(self) -> dict[str, list[int]]:
        """The shards of each, by its address."""
        return {self.address: [0]}

    async def ask(self, shard: int, question: str, arguments: tuple[Any, ...], waits: bool) -> Any:
        """Calls a method of a Shard, wherever that is. Raises ShardAwayError.

        If it `waits`, a shard that is changing hands gets a few seconds.
        """
        return await getattr(self.local[shard], question)(*arguments)
