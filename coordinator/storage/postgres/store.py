"""One shard's store in PostgreSQL, for as long as one epoch lasts."""

import asyncio
import json
from collections.abc import Sequence
from typing import Any

from coordinator.core.limits import MAX_DELETIONS
from coordinator.core.records import (
    CounterRecord,
    Deletion,
    DeposedError,
    Dump,
    Found,
    Labelled,
    Records,
    SiteRecord,
    WindowRecord,
    WindowTotal,
)
from coordinator.storage.contract import MAX_RETIRED_SITES
from coordinator.storage.postgres.database import Database
from tallywire.messages import MAX_TOTAL

LOAD_SECONDS = 300.0
# A large save gets more time, or it would be given up and repeated for ever.
ROWS_A_SECOND = 5_000
_PRUNE_EVERY_SITES = 10_000

_SITES = """
    SELECT incarnation, name, state, has_series,
        ARRAY(SELECT ARRAY[generation, known, estimate] FROM tallywire.totals t
            WHERE t.shard = s.shard AND t.incarnation = s.incarnation),
        ARRAY(SELECT generation FROM tallywire.losses l
            WHERE l.shard = s.shard AND l.incarnation = s.incarnation)
    FROM tallywire.sites s WHERE shard = $1 AND
"""
_LOAD = (
    "SELECT name, generation FROM tallywire.deletions WHERE shard = $1 ORDER BY age",
    "SELECT name, generation, retired, lost_excess, lost_sites, written_off "
    "FROM tallywire.counters WHERE shard = $1 ORDER BY generation",
    _SITES + "state = 'active' ORDER BY age",
    "SELECT history, lost_sites, EXISTS (SELECT FROM tallywire.sites "
    "WHERE shard = $1 AND state IN ('departed', 'lost')) FROM tallywire.states WHERE shard = $1",
    "SELECT kind, key, value FROM tallywire.entries WHERE shard = $1",
    "SELECT family, start, state FROM tallywire.windows WHERE shard = $1 ORDER BY 1, 2",
    "SELECT family, start, labels, part, total FROM tallywire.window_totals "
    "JOIN tallywire.windows USING (shard, family, start) WHERE shard = $1 AND state = 'open' "
    "ORDER BY 1, 2, 3, 4",
)
_CLOSED = """
    SELECT family, start, labels, part, total FROM tallywire.window_totals
    JOIN tallywire.windows USING (shard, family, start) WHERE shard = $1 AND state = 'closed'
"""
_STATE = """
    SELECT has_evicted, l.epoch = $2 AND owner IS NOT NULL
    FROM tallywire.states JOIN tallywire.leases l USING (shard) WHERE shard = $1
"""
_SUMS = """
    SELECT start, sum(total) FROM tallywire.window_totals
    WHERE shard = $1 AND family = $2 AND start = ANY ($3::bigint[]) AND {} GROUP BY start
"""


class PostgresStore:
    """Make it once its epoch has committed. Nothing of an earlier epoch can be saved after that."""

    durable = True
    name = "the database"

    def __init__(
        self, database: Database, shard: int, epoch: int, max_retired_sites: int = MAX_RETIRED_SITES
    ) -> None:
        self._call = database.connections.call
        self._shard, self._epoch = shard, epoch
        self._max_retired_sites = max_retired_sites
        self._sites_until_prune = 0
        self._closed = False
        self._saves = 0
        self._saving: tuple[Records, str] | None = None  # Until it has succeeded.

    async def load(self) -> Records:
        async def fetch(connection: Any) -> list[Any]:
            return [await connection.fetch(query, self._shard) for query in _LOAD]

        # On a thread, so that a large state does not keep the leases from being renewed.
        return await asyncio.to_thread(_records, *await self._call(fetch, LOAD_SECONDS))

    async def find(self, incarnations: Sequence[str], timeout_seconds: float) -> Found:
        async def fetch(connection: Any) -> Found:
            query = _SITES + "state != 'active' AND incarnation = ANY ($2::text[])"
            rows = await connection.fetch(query, self._shard, incarnations)
            return Found({row[0]: site_of(*row) for row in rows}, await self._check(connection))

        found: Found = await self._call(fetch, timeout_seconds)
        return found

    async def save(self, changes: Records, timeout_seconds: float) -> int:
        if self._closed:
            raise self._deposed()
        if self._saving is None or self._saving[0] is not changes:
            self._saves += 1
            self._saving = (changes, json.dumps(self._document(changes), ensure_ascii=False))
        rows = len(changes.window_totals) + sum(len(site.totals) for site in changes.sites)
        rows += len(changes.counters) + len(changes.entries) + len(changes.removed)
        arguments = (self._shard, self._epoch, self._saves, self._saving[1])
        lost_sites: int | None = await self._call(
            lambda each: each.fetchval("CALL tallywire.commit_save($1, $2, $3, $4)", *arguments),
            timeout_seconds + rows / ROWS_A_SECOND,
        )
        if lost_sites is None:
            raise self._deposed()
        self._saving = None
        return lost_sites

    async def sum_windows(
        self, series: Labelled, starts: Sequence[int], timeout_seconds: float
    ) -> list[int | None]:
        condition, labels = "labels LIKE ALL ($4::text[])", _patterns(series)
        if series.only is not None:
            condition, labels = "labels = ANY ($4::text[])", [series.only]

        async def fetch(connection: Any) -> dict[int, Any]:
            query = _SUMS.format(condition)
            rows = await connection.fetch(query, self._shard, series.family, starts, labels)
            await self._check(connection)
            return dict(rows)

        totals = await self._call(fetch, timeout_seconds)
        return [int(totals.get(start, 0)) for start in starts]

    async def close(self) -> None:
        self._closed = True

    async def _check(self, connection: Any) -> bool:
        """After a read, which is good if the epoch still stands. Says if a site has made room."""
        has_evicted, is_ours = await connection.fetchrow(_STATE, self._shard, self._epoch)
        if self._closed or not is_ours:
            raise self._deposed()
        return bool(has_evicted)

    def _deposed(self) -> DeposedError:
        return DeposedError(f"shard {self._shard} has another owner")

    def _document(self, changes: Records) -> dict[str, Any]:
        """What the function `save` takes. It passes over the parts that are left out."""
        entries = changes.entries.items()
        document: dict[str, Any] = {
            "history": changes.history,
            "deletions": list({each.name: each.generation for each in changes.deletions}.items()),
            "removed": [*changes.removed, *(each.generation for each in changes.deletions)],
            "most_deletions": MAX_DELETIONS,
            "write_offs": list(changes.write_offs),
            "erased": [(each.family, _patterns(each)) for each in changes.erased],
            "windows": changes.windows,
            "window_totals": changes.window_totals,
            "removed_entries": [place for place, value in entries if value is None],
            "entries": [(*place, value) for place, value in entries if value is not None],
            "counters": list(map(counter_row, changes.counters)),
            "sites": list(map(_site_row, changes.sites)),
        }
        self._sites_until_prune -= sum(site.state != "active" for site in changes.sites)
        if self._sites_until_prune < 0:
            self._sites_until_prune = min(_PRUNE_EVERY_SITES, self._max_retired_sites)
            document["most_retired"] = self._max_retired_sites
        return {part: value for part, value in document.items() if value}


async def dump_shard(connection: Any, shard: int) -> Dump:
    records = _records(*[await connection.fetch(query, shard) for query in _LOAD])
    retired = await connection.fetch(_SITES + "state != 'active' ORDER BY age", shard)
    records.sites += [site_of(*row) for row in retired]
    records.window_totals += [WindowTotal(*row) for row in await connection.fetch(_CLOSED, shard)]
    query = "SELECT has_evicted FROM tallywire.states WHERE shard = $1"
    return Dump(records, await connection.fetchval(query, shard))


async def saved_kinds(database: Database, shard: int, name: str) -> list[tuple[str, Any]]:
    """What a shard that has no owner had under a name: each window's id, with its label keys.

    A plain counter has None for those.
    """

    async def fetch(connection: Any) -> list[tuple[str, Any]]:
        query = """
            SELECT '', NULL::json FROM tallywire.counters WHERE shard = $1 AND name = $2
            UNION ALL SELECT split_part(key, E'\t', 2), value -> 0 FROM tallywire.entries
                WHERE shard = $1 AND kind = 'family' AND key >= $2 || E'\t' AND key < $2 || E'\n'
            UNION ALL SELECT '', json_agg(DISTINCT found[1])
                FROM tallywire.counters, regexp_matches(name, E'\t([a-z0-9_]+)=', 'g') found
                WHERE shard = $1 AND name >= $2 || E'\t' AND name < $2 || E'\n' HAVING count(*) > 0
        """
        rows = await connection.fetch(query, shard, name)
        return [(window_id, keys and tuple(json.loads(keys))) for window_id, keys in rows]

    kinds: list[tuple[str, Any]] = await database.connections.call(fetch, 5.0)
    return kinds


def site_of(
    incarnation: str, name: str, state: Any, has_series: bool, totals: Any, losses: Any
) -> SiteRecord:
    by_generation = {generation: (known, estimate) for generation, known, estimate in totals}
    return SiteRecord(incarnation, name, state, by_generation, frozenset(losses), has_series)


def _records(*tables: Any) -> Records:
    deletions, counters, sites, [(history, lost_sites, has_retired)], entries, *windows = tables
    return Records(
        [Deletion(*row) for row in deletions],
        [CounterRecord(*row) for row in counters],
        [site_of(*row) for row in sites],
        history,
        lost_sites=lost_sites,
        has_retired=has_retired,
        entries={(kind, key): json.loads(value) for kind, key, value in entries},
        windows=[WindowRecord(*row) for row in windows[0]],
        window_totals=[WindowTotal(*row) for row in windows[1]],
    )


def counter_row(counter: CounterRecord) -> tuple[Any, ...]:
    totals = (counter.retired_total, min(counter.lost_excess, MAX_TOTAL), counter.lost_sites)
    return (counter.generation, counter.name, *totals, counter.is_written_off)


def _site_row(site: SiteRecord) -> tuple[Any, ...]:
    totals = [(generation, *pair) for generation, pair in site.totals.items()]
    return (site.incarnation, site.name, site.state, site.has_series, totals, list(site.losses))


def _patterns(series: Labelled) -> list[str]:
    escapes = str.maketrans({character: "\\" + character for character in "\\%_"})
    return [f"%{mark.translate(escapes)}%" for mark in series.marks]
