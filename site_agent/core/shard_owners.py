"""What a site has heard of who owns each shard."""

from tallywire.errors import PeerError
from tallywire.messages import MAX_SHARDS, ShardMap


class ShardOwners:
    """An owner stays listed until another is known: even when it is away, it is the best guess."""

    def __init__(self, shards: int) -> None:
        self.addresses = [""] * shards
        self._epochs = [-1] * shards

    def learn(self, heard: ShardMap, doubted: frozenset[int] = frozenset()) -> bool:
        """Says whether any has changed. For the `doubted` shards, it believes any owner."""
        before = list(self.addresses)
        for shard, (owner, epoch) in enumerate(zip(heard.owners, heard.epochs, strict=False)):
            is_later = epoch > self._epochs[shard] or shard in heard.served or shard in doubted
            if owner and is_later:
                self.addresses[shard], self._epochs[shard] = owner, epoch
        return self.addresses != before

    def to_try(self, first: str) -> tuple[str, ...]:
        """Any other coordinator can at least say who has taken that one's place."""
        return tuple(filter(None, dict.fromkeys((first, *self.addresses))))


def check(heard: ShardMap) -> None:
    if not 1 <= len(heard.owners) <= MAX_SHARDS or any(len(each) > 300 for each in heard.owners):
        raise PeerError("its map of shards is impossible")
