"""Reads and writes the whole of a stopped cluster's state, each in one transaction."""

import json
from collections.abc import Iterable
from typing import Any

from coordinator.core.leases import LEASE_SECONDS
from coordinator.core.records import Dump
from coordinator.storage.postgres.database import Database
from coordinator.storage.postgres.store import counter_row, dump_shard
from tallywire.errors import TallywireError

TIMEOUT_SECONDS = 6 * 3_600.0

_IS_IN_USE = """
    SELECT EXISTS (SELECT FROM tallywire.coordinators WHERE expires > now())
        OR EXISTS (SELECT FROM tallywire.leases WHERE owner IS NOT NULL AND expires > now())
"""
_HAS_STATE = """
    SELECT EXISTS (SELECT FROM tallywire.leases WHERE epoch > 0)
        OR EXISTS (SELECT FROM tallywire.entries)
"""
_SET_STATE = """
    UPDATE tallywire.states SET history = $2, lost_sites = $3, has_evicted = $4 WHERE shard = $1
"""
_SET_AGES = """
    SELECT setval('tallywire.ages', greatest(
        1, (SELECT max(age) FROM tallywire.sites), (SELECT max(age) FROM tallywire.deletions)
    ))
"""


class DatabaseTransfer:
    def __init__(self, url: str) -> None:
        self._database = Database(url)
        self.name = self._database.name

    async def read(self) -> list[Dump]:
        async def fetch(connection: Any) -> list[Dump]:
            async with connection.transaction(isolation="repeatable_read", readonly=True):
                if not await self._database.version(connection):
                    raise TallywireError(f"{self.name} holds no state; check its name")
                if await connection.fetchval(_IS_IN_USE):
                    raise TallywireError(
                        f"{self.name} is in use; stop its coordinators, and wait "
                        f"{LEASE_SECONDS:g} seconds if one was killed"
                    )
                return [await dump_shard(connection, n) for n in range(self._database.shards)]

        dumps: list[Dump] = await self._call(fetch)
        return dumps

    async def write(self, dumps: Iterable[Dump], shards: int) -> None:
        """The schema too is made in the transaction, so an interrupted run leaves nothing."""

        async def fill(connection: Any) -> None:
            async with connection.transaction():
                await self._database.set_up_through(connection, shards)
                # Against a coordinator, or another migration, that starts at the same time.
                await connection.execute("LOCK TABLE tallywire.leases IN EXCLUSIVE MODE")
                if self._database.shards != shards or await connection.fetchval(_HAS_STATE):
                    raise TallywireError(f"{self.name} already holds state; name a new one")
                # It takes a while to work out a large shard.
                await connection.execute("SET LOCAL idle_in_transaction_session_timeout = '10min'")
                for shard, dump in enumerate(dumps):
                    await _copy(connection, shard, dump)
                await connection.execute(_SET_AGES)

        await self._call(fill)

    async def _call(self, work: Any) -> Any:
        try:
            return await self._database.connections.call(work, TIMEOUT_SECONDS)
        finally:
            self._database.close()


async def _copy(connection: Any, shard: int, dump: Dump) -> None:
    records, sites = dump.records, dump.records.sites
    tables: dict[str, Iterable[tuple[Any, ...]]] = {
        "counters": map(counter_row, records.counters),
        "deletions": ((d.name, d.generation, age) for age, d in enumerate(records.deletions)),
        "sites": ((s.incarnation, s.name, s.state, s.has_series, n) for n, s in enumerate(sites)),
        "totals": ((s.incarnation, g, *pair) for s in sites for g, pair in s.totals.items()),
        "losses": ((s.incarnation, g) for s in sites for g in s.losses),
        "entries": ((*place, json.dumps(value)) for place, value in records.entries.items()),
        "windows": records.windows,
        "window_totals": records.window_totals,
    }
    for table, rows in tables.items():
        with_shard = ((shard, *row) for row in rows)
        await connection.copy_records_to_table(table, schema_name="tallywire", records=with_shard)
    lost_sites = sum(bool(site.losses) for site in sites)
    await connection.execute(_SET_STATE, shard, records.history, lost_sites, dump.has_evicted)
