"""Decides which shards one coordinator owns. The database has the last word, through its leases."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

LEASE_SECONDS = 3.0
# An owner trusts its lease for this much less, as its clock may run slower than the database's.
DRIFT = 0.1
RENEW_SECONDS = 0.6
POLL_SECONDS = 0.2
# A shard that stays free for this long is taken by anyone, whoever's turn it was.
NEGLECT_SECONDS = 1.0
# An owner keeps a shard for at least this long, so that one is not passed back and forth.
TENURE_SECONDS = 2.0


class Lease(NamedTuple):
    owner: str  # A coordinator's id, or "" if it is free or has run out.
    epoch: int  # Rises with each new owner.


class Roll(NamedTuple):
    """The database's answer: who is there, and who owns each shard."""

    addresses: dict[str, str]  # Of the coordinators whose time has not run out, by id.
    leases: Sequence[Lease]


class Beat(NamedTuple):
    """One atomic call to the database. Each part applies only if the epoch is still as given."""

    renews: dict[int, int] | None = None  # With None it writes nothing, not even that it is there.
    takes: dict[int, int] = {}  # noqa: RUF012 (never changed)
    releases: dict[int, int] = {}  # noqa: RUF012
    leaves: bool = False


@dataclass
class Holding:
    epoch: int
    until: float  # By this coordinator's clock.
    since: float
    is_handing_over: bool = False


@dataclass
class Changes:
    """For the driver, in this order."""

    lost: list[int] = field(default_factory=list)  # Drop these at once.
    gained: list[int] = field(default_factory=list)  # Load these, under their epochs.
    to_hand_over: list[int] = field(default_factory=list)  # Stop and save these, then `let_go`.


class LeaseKeeper:
    """Its driver asks for a `beat` when `due_at` has come, and tells it the result of each.

    A lease is timed from before the call that took or renewed it was sent, so it ends here before
    it ends in the database. A shard whose lease has ended is never resumed: it is taken anew, and
    loaded again.
    """

    def __init__(self, me: str) -> None:
        self.me = me
        self.held: dict[int, Holding] = {}
        self.roll = Roll({}, ())
        self.roll_until = -math.inf  # After which the roll says nothing about the present.
        self.due_at = -math.inf
        self.takeovers = 0
        self.is_leaving = False
        self.has_left = False
        self._out: tuple[Beat, float] | None = None
        self._renew_at = -math.inf
        self._takes: dict[int, int] = {}
        self._releases: dict[int, int] = {}
        self._first_tries: dict[int, tuple[int, float]] = {}  # The epoch to take, and since when.
        self._free_since: dict[int, float] = {}

    def beat(self, now: float) -> Beat:
        takes, self._takes = {} if self.is_leaving else self._takes, {}
        leaves = self.is_leaving and not self.held
        writes = takes or self._releases or leaves or now >= self._renew_at
        renews = {shard: each.epoch for shard, each in self.held.items()} if writes else None
        beat = Beat(renews, takes, dict(self._releases), leaves)
        for shard, epoch in takes.items():
            if shard not in self._first_tries or self._first_tries[shard][0] != epoch:
                self._first_tries[shard] = (epoch, now)
        self._out, self.due_at = (beat, now), math.inf
        return beat

    def on_roll(self, roll: Roll, now: float) -> Changes:
        assert self._out is not None
        (beat, sent_at), self._out = self._out, None
        changes, until = Changes(self.expire(now)), sent_at + LEASE_SECONDS * (1 - DRIFT)
        self.roll, self.roll_until, self.has_left = roll, until, beat.leaves
        if beat.renews is not None:
            self._renew_at = sent_at + RENEW_SECONDS
        for shard in beat.releases:
            del self._releases[shard]
        for shard, holding in list(self.held.items()):
            if roll.leases[shard] != (self.me, holding.epoch):
                changes.lost.append(shard)
                del self.held[shard]
            elif shard in (beat.renews or ()):
                holding.until = until
        for shard, epoch in beat.takes.items():
            # It may have been taken by an earlier call, which failed here and arrived late.
            ends = until - (sent_at - self._first_tries[shard][1])
            if roll.leases[shard] == (self.me, epoch + 1) and now < ends:
                self.held[shard] = Holding(epoch + 1, ends, now)
                self.takeovers += 1
                changes.gained.append(shard)
        changes.to_hand_over = self._plan(now)
        is_urgent = self._takes or self._releases or (self.is_leaving and not self.held)
        self.due_at = now if is_urgent else sent_at + POLL_SECONDS
        return changes

    def on_failure(self, now: float) -> None:
        """The call may or may not have happened."""
        self._out, self.due_at = None, now + POLL_SECONDS

    def expire(self, now: float) -> list[int]:
        """Returns the shards that are lost, as their time has run out."""
        lost = [shard for shard, holding in self.held.items() if holding.until <= now]
        for shard in lost:
            del self.held[shard]
        return lost

    def let_go(self, shard: int, epoch: int) -> None:
        """Its core has stopped, and will tell nobody anything more."""
        if shard in self.held and self.held[shard].epoch == epoch:
            del self.held[shard]
            self._releases[shard] = epoch
            self._hurry()

    def leave(self) -> list[int]:
        """Returns the shards to hand over."""
        self.is_leaving = True
        self._hurry()
        return self._hand_over(list(self.held))

    def owners(self, now: float) -> list[str]:
        """Each shard's address, or "" if that is not known."""
        addresses = self.roll.addresses if now < self.roll_until else {}
        return [addresses.get(lease.owner, "") for lease in self.roll.leases]

    def _hurry(self) -> None:
        if self._out is None:
            self.due_at = -math.inf

    def _plan(self, now: float) -> list[int]:
        """Every coordinator works out the same shares from the same roll, and acts on its own."""
        if self.is_leaving:
            return self._hand_over(list(self.held))
        owned: dict[str, list[int]] = {each: [] for each in (*self.roll.addresses, self.me)}
        free: list[int] = []
        for shard, (owner, _) in enumerate(self.roll.leases):
            # One that is in its own name and not held was taken by a call whose answer was lost.
            is_free = not owner or (owner == self.me and shard not in self.held)
            (free if is_free else owned.get(owner, [])).append(shard)
        self._free_since = {shard: self._free_since.get(shard, now) for shard in free}
        least, extra = divmod(len(self.roll.leases), len(owned))
        ranked = sorted(owned, key=lambda each: (-len(owned[each]), each))
        shares = {each: least + (rank < extra) for rank, each in enumerate(ranked)}
        turns = [each for each in sorted(owned) for _ in range(shares[each] - len(owned[each]))]
        for place, shard in enumerate(free):
            lease = self.roll.leases[shard]
            is_mine = turns[place : place + 1] == [self.me] or lease.owner == self.me
            is_neglected = now >= self._free_since[shard] + NEGLECT_SECONDS
            if (is_mine or is_neglected) and shard not in self._releases:
                self._takes[shard] = lease.epoch
        staying = [shard for shard, holding in self.held.items() if not holding.is_handing_over]
        ripe = [shard for shard in staying if now >= self.held[shard].since + TENURE_SECONDS]
        return [] if free else self._hand_over(ripe[: max(len(staying) - shares[self.me], 0)])

    def _hand_over(self, shards: list[int]) -> list[int]:
        shards = [shard for shard in shards if not self.held[shard].is_handing_over]
        for shard in shards:
            self.held[shard].is_handing_over = True
        return shards
