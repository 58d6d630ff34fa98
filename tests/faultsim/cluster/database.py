"""What schema_1.sql does, in memory. Each call happens at one instant."""

from dataclasses import dataclass

from coordinator.core.leases import LEASE_SECONDS, Lease, Roll
from coordinator.core.records import DeposedError
from coordinator.storage.contract import MAX_RETIRED_SITES
from coordinator.storage.memory import at_once
from tests.faultsim.disk import Disk, SimulatedStore


@dataclass(slots=True)
class Row:
    store: SimulatedStore
    owner: str = ""
    epoch: int = 0
    expires: float = 0.0
    last_save: tuple[int, int] = (0, 0)  # Its epoch and number.
    lost_sites: int = 0


class Database:
    def __init__(self, clock, shards):
        self.rows = [Row(SimulatedStore(Disk(), MAX_RETIRED_SITES)) for _ in range(shards)]
        self._coordinators = {}
        self._clock = clock

    def beat(self, me, address, beat):
        now, rows = self._clock.now, self.rows
        if beat.renews is not None:
            until = now + LEASE_SECONDS
            for shard, epoch in beat.releases.items():
                if (rows[shard].owner, rows[shard].epoch) == (me, epoch):
                    rows[shard].owner = ""
            for shard, epoch in beat.renews.items():
                if (rows[shard].owner, rows[shard].epoch) == (me, epoch):
                    rows[shard].expires = until
            for shard, epoch in beat.takes.items():
                row = rows[shard]
                if row.epoch == epoch and (row.owner in ("", me) or row.expires < now):
                    row.owner, row.epoch, row.expires = me, epoch + 1, until
            self._coordinators[me] = (address, now if beat.leaves else until)
        return Roll(
            {each: place for each, (place, end) in self._coordinators.items() if end > now},
            [Lease(row.owner if row.expires > now else "", row.epoch) for row in rows],
        )

    def load(self, shard):
        return at_once(self.rows[shard].store.load())

    def save(self, shard, epoch, number, changes):
        row = self.rows[shard]
        self.check_epoch(row, epoch)
        if self.is_next(row, epoch, number):
            row.last_save, row.lost_sites = (epoch, number), at_once(row.store.save(changes, 0))
        return row.lost_sites

    def find(self, shard, epoch, incarnations):
        self.check_epoch(self.rows[shard], epoch)
        return at_once(self.rows[shard].store.find(incarnations, 0))

    def sum_windows(self, shard, epoch, series, starts):
        self.check_epoch(self.rows[shard], epoch)
        return at_once(self.rows[shard].store.sum_windows(series, starts, 0))

    def check_epoch(self, row, epoch):
        if row.epoch != epoch or not row.owner:
            raise DeposedError("the shard has another owner")

    def is_next(self, row, epoch, number):
        return (epoch, number) > row.last_save
