"""One connection that carries a site's streams to several shards."""

from collections.abc import Sequence

from coordinator.core.stream import Ending
from tallywire import messages as m
from tallywire.errors import PeerError


class Junction:
    """Shard and ShardSays tell whose the messages after them are."""

    def __init__(self, shards: int) -> None:
        self._shards = shards
        self._reading = 0
        self._writing = 0

    def split(self, messages: Sequence[m.Message]) -> list[tuple[int | None, list[m.Message]]]:
        """Runs of messages, each with its shard. A Hello begins one, and a Locate has no shard."""
        runs: list[tuple[int | None, list[m.Message]]] = []
        run: list[m.Message] | None = None
        for message in messages:
            if isinstance(message, m.Shard):
                if message.number >= self._shards:
                    raise PeerError(f"there is no shard {message.number}")
                self._reading, run = message.number, None
            elif isinstance(message, m.Locate):
                runs.append((None, []))
            elif run is None or isinstance(message, m.Hello):
                runs.append((self._reading, run := [message]))
            else:
                run.append(message)
        return runs

    def join(self, shard: int, messages: list[m.Message], ending: Ending | None) -> list[m.Message]:
        if ending is not None:
            is_move = ending.kind in ("moved", "stopping")
            messages = [*messages, m.Ended(ending.reason, is_move)]
        if messages and shard != self._writing:
            self._writing, messages = shard, [m.ShardSays(shard), *messages]
        return messages
