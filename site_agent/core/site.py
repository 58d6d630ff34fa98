"""A whole site, without I/O."""

from collections.abc import Sequence

from site_agent.core.backoff import Backoff
from site_agent.core.desk import Desk
from site_agent.core.handover import Handover
from site_agent.core.incarnation import MAX_COUNTERS, Incarnation, Snapshot
from site_agent.core.link import FINISHED, Link
from site_agent.core.parts import split
from site_agent.core.patience import CLOSE_PATIENCE_SECONDS, Patience
from site_agent.core.shard_owners import ShardOwners
from site_agent.core.steps import Steppable
from site_agent.core.stream import LinkSettings
from site_agent.core.trunk import Trunk
from tallywire.messages import ShardMap
from tallywire.protocols.coins import Chance
from tallywire.series import shard_of


class SiteCore:
    """Decides all that a site does. The agent and both simulations run it.

    Events go into `part_for` their key, and requests to `desk`. Each of the `drivers`, and
    `handover`, has a connection of its own and is driven by its `step`. Tick them all after `leave`
    or `flush`, and after a step that leaves `is_rewired` set: there may then be new drivers too.

    It starts with one part, `live`, whose `link` is the one driver. That lasts unless a cluster
    tells it of more shards.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        settings: LinkSettings,
        chance: Chance,
        leftovers: Sequence[Snapshot] = (),
        max_counters: int = MAX_COUNTERS,
    ) -> None:
        """`leftovers` are what the state folder held at start-up."""
        self.settings = settings
        self.chance = chance
        self.patience = Patience()
        self.owners = ShardOwners(1)
        self.is_rewired = False
        self.desk = Desk(lambda key: self.part_for(key).claims, max_counters)
        self._trunks: dict[str, Trunk] = {}
        self._set_parts(Incarnation(snapshot, max_counters).siblings)
        self.live.claims.desk = self.desk
        self._turns = Backoff(chance, len(leftovers))
        ended = [Incarnation(left, has_ended=True).siblings for left in leftovers]
        self.handover = Handover(self._handover_links(ended), self)

    @property
    def drivers(self) -> list[Steppable]:
        return [self.link] if len(self.parts) == 1 else list(self._trunks.values())

    @property
    def is_empty(self) -> bool:
        return all(part.is_empty for part in self.parts)

    @property
    def is_connected(self) -> bool:
        return all(link.is_connected for link in self.links)

    @property
    def is_handed_in(self) -> bool:
        return all(part.handed_in for part in self.parts)

    def part_for(self, key: str) -> Incarnation:
        parts = self.parts
        return parts[0] if len(parts) == 1 else parts[shard_of(key, len(parts))]

    def advance(self, clock: float) -> None:
        """Tells it the time since the Unix epoch."""
        for part in self.parts:
            part.advance(clock)
        self.desk.advance(clock)

    def leave(self, now: float, patience_seconds: float = CLOSE_PATIENCE_SECONDS) -> None:
        """Starts to hand in the final counts. Nothing may be counted after it."""
        if self.live.leaving:
            return
        self.desk.close()
        for link in self.links:
            link.incarnation.reclaim_all()
            link.incarnation.leaving = True
            link.incarnation.retry_refused()
        self.patience.begin(now, patience_seconds)
        self._turns.hurry()
        self._hurry()

    def flush(self) -> int:
        """Returns the number to ask `has_flushed` about."""
        for link in self.links:
            link.incarnation.flushes += 1
            link.incarnation.retry_refused()
        self._hurry()
        return self.live.flushes

    def has_flushed(self, number: int) -> bool:
        """Whether the coordinator has every total that there was at that flush."""
        return all(p.flushed >= number or (p.handed_in and not p.refused) for p in self.parts)

    def shortfall(self) -> str | None:
        """Says what the coordinator lacks of this process's totals, once it has stopped trying."""
        peer = self.settings.peer
        unsent, unconfirmed = map(sum, zip(*(part.shortfall() for part in self.parts), strict=True))
        if unsent:
            more = f", which has not confirmed {unconfirmed} more" if unconfirmed else ""
            events = "event was" if unsent == 1 else "events were"
            return f"{unsent} {events} not delivered to {peer}{more}"
        doubt = f"the final counts were not confirmed by {peer}"
        if unconfirmed:
            return f"{doubt}, so up to {unconfirmed} events may be missing"
        # A total that it has confirmed may not have been saved. Only the goodbye's answer says so.
        unfinished = [part for part in self.parts if not part.handed_in]
        has_counted = any(c.half.total for part in unfinished for c in part.every_counter())
        return doubt if has_counted else None

    def on_map(self, heard: ShardMap, doubted: frozenset[int] = frozenset()) -> None:
        if len(heard.owners) != len(self.parts):
            self._reshard(len(heard.owners))
            self.owners.learn(heard)
        elif not self.owners.learn(heard, doubted):
            return
        self.is_rewired = True
        if len(self.parts) > 1:
            self._rewire()

    def _hurry(self) -> None:
        for link in self.links:
            link.hurry()
        for trunk in self._trunks.values():
            trunk.hurry()

    def _rewire(self) -> None:
        """Gives each link to the trunk of its shard's owner."""
        addresses = self.owners.addresses
        for address, trunk in self._trunks.items():
            for shard in [each for each in trunk.by_shard if addresses[each] != address]:
                trunk.remove(shard)
        # One that has had nothing left to do may have ended, and is not used again.
        self._trunks = {address: t for address, t in self._trunks.items() if not t.has_finished}
        for link in self.links:
            if link.state is not FINISHED:
                address = addresses[link.shard]
                trunk = self._trunks.get(address) or Trunk(self, address)
                self._trunks[address], trunk.by_shard[link.shard] = trunk, link

    def _reshard(self, shards: int) -> None:
        for link in (*self.links, *self.handover.queue):
            link.retire()
        self.owners, self._trunks = ShardOwners(shards), {}
        self._set_parts(split(self.parts, shards))
        # Each is handed in anew, as even a part that was done may now have another shard's series.
        wholes = {id(link.incarnation.siblings): link for link in self.handover.queue}
        ended = [split(link.incarnation.siblings, shards) for link in wholes.values()]
        self.handover.replace(self._handover_links(ended))

    def _set_parts(self, parts: list[Incarnation]) -> None:
        self.parts, self.live = parts, parts[0]
        self.links = [
            self._link(part, shard, Backoff(self.chance)) for shard, part in enumerate(parts)
        ]
        self.link = self.links[0]

    def _handover_links(self, ended: list[list[Incarnation]]) -> list[Link]:
        parts = [each for whole in ended for each in enumerate(whole)]
        return [self._link(part, shard, self._turns) for shard, part in parts]

    def _link(self, part: Incarnation, shard: int, backoff: Backoff) -> Link:
        link = Link(part, self.settings, self.chance, backoff, self.patience, shard)
        link.on_map = self.on_map if len(part.siblings) == 1 else None
        return link
