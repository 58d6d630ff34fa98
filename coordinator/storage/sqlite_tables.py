"""The tables in a coordinator's state folder."""

import json
import sqlite3
from collections.abc import Sequence
from typing import Any

from coordinator.core.limits import MAX_DELETIONS
from coordinator.core.records import (
    CounterRecord,
    Deletion,
    Dump,
    Found,
    Labelled,
    Records,
    SiteRecord,
    SiteState,
)
from coordinator.storage import sqlite_windows
from coordinator.storage.contract import MAX_RETIRED_SITES
from tallywire.storage.state_folder import Format, StateFolder, replace_rows, sealed, unsealed

_FORMAT_1 = """
    CREATE TABLE counters (
        generation INTEGER PRIMARY KEY,
        name TEXT NOT NULL UNIQUE,
        retired INTEGER NOT NULL,
        lost_excess INTEGER NOT NULL,
        lost_sites INTEGER NOT NULL,
        checksum INTEGER NOT NULL
    );
    CREATE TABLE deletions (
        name TEXT NOT NULL UNIQUE,
        generation INTEGER NOT NULL,
        checksum INTEGER NOT NULL
    );
    CREATE TABLE sites (
        incarnation TEXT NOT NULL UNIQUE,
        name TEXT NOT NULL,
        state TEXT NOT NULL,
        checksum INTEGER NOT NULL
    );
    CREATE INDEX sites_by_state ON sites (state);
    CREATE TABLE totals (
        incarnation TEXT NOT NULL,
        generation INTEGER NOT NULL,
        known INTEGER NOT NULL,
        estimate INTEGER NOT NULL,
        checksum INTEGER NOT NULL,
        PRIMARY KEY (incarnation, generation)
    ) WITHOUT ROWID;
    CREATE INDEX totals_by_counter ON totals (generation);
    -- The states whose oldest sites have ever had to make room.
    CREATE TABLE evictions (state TEXT PRIMARY KEY)
"""
# Adds what a write-off changes, entries and windows. A counter's `name` may now be a series' key.
_FORMAT_2 = f"""
    ALTER TABLE counters RENAME TO counters_1;
    CREATE TABLE counters (
        generation INTEGER PRIMARY KEY,
        name TEXT NOT NULL UNIQUE,
        retired INTEGER NOT NULL,
        lost_excess INTEGER NOT NULL,
        lost_sites INTEGER NOT NULL,
        written_off INTEGER NOT NULL,
        checksum INTEGER NOT NULL
    );
    INSERT INTO counters SELECT generation, name, retired, lost_excess, lost_sites, 0,
        checksum(generation, name, retired, lost_excess, lost_sites, 0) FROM counters_1;
    DROP TABLE counters_1;
    CREATE TABLE losses (
        incarnation TEXT NOT NULL,
        generation INTEGER NOT NULL,
        checksum INTEGER NOT NULL,
        PRIMARY KEY (incarnation, generation)
    ) WITHOUT ROWID;
    CREATE INDEX losses_by_counter ON losses (generation);
    INSERT INTO losses SELECT incarnation, generation, checksum(incarnation, generation)
        FROM totals JOIN sites USING (incarnation) WHERE state = 'lost';
    -- One row at most. Every save writes it, so that even an empty one shows that the disk works.
    CREATE TABLE history (id INTEGER PRIMARY KEY, state TEXT NOT NULL, checksum INTEGER NOT NULL);
    INSERT INTO history SELECT 1, 'whole', checksum(1, 'whole') FROM sites LIMIT 1;
    -- The sites that have the feature `series`.
    CREATE TABLE series_sites (
        incarnation TEXT PRIMARY KEY,
        checksum INTEGER NOT NULL
    ) WITHOUT ROWID;
    CREATE TABLE entries (
        kind TEXT NOT NULL,
        key TEXT NOT NULL,
        value TEXT NOT NULL,
        checksum INTEGER NOT NULL,
        PRIMARY KEY (kind, key)
    ) WITHOUT ROWID;
    {sqlite_windows.TABLES}
"""
FORMAT = Format("coordinator", 0x54574331, migrations=(_FORMAT_1, _FORMAT_2))
_PRUNE_EVERY_ROWS = 10_000
_MAX_INTEGER = 2**63 - 1


class Tables:
    """Does the work of SqliteStore, and blocks. One thread at a time may use it."""

    def __init__(self, path: str, max_retired_sites: int = MAX_RETIRED_SITES) -> None:
        self.folder = StateFolder(path, FORMAT)
        self._max_retired_sites = max_retired_sites
        self._rows_until_prune = 0
        self._lost_sites = 0

    def load(self) -> Records:
        with self.folder.reading() as db:
            deletions = unsealed(db.execute("SELECT * FROM deletions ORDER BY rowid"))
            counters = unsealed(db.execute("SELECT * FROM counters"))
            sites = unsealed(db.execute("SELECT * FROM sites WHERE state = 'active'"))
            history = [state for _, state in unsealed(db.execute("SELECT * FROM history"))]
            retired = "SELECT 1 FROM sites WHERE state IN ('departed', 'lost') LIMIT 1"
            self._lost_sites = _count_lost_sites(db)
            entries = unsealed(db.execute("SELECT * FROM entries"))
            records = Records(
                [Deletion(*row) for row in deletions],
                [_counter(*row) for row in counters],
                [_site(db, *row) for row in sites],
                history[0] if history else "new",
                lost_sites=self._lost_sites,
                has_retired=bool(db.execute(retired).fetchall()),
                entries={(kind, key): json.loads(value) for kind, key, value in entries},
            )
            sqlite_windows.load(db, records)
            return records

    def dump(self) -> Dump:
        records = self.load()
        with self.folder.reading() as db:
            retired = db.execute("SELECT * FROM sites WHERE state != 'active' ORDER BY rowid")
            records.sites += [_site(db, *row) for row in unsealed(retired)]
            sqlite_windows.load_totals(db, records, "closed")
        return Dump(records, self.find([]).has_evicted)

    def restore(self, dump: Dump) -> None:
        """Into tables that are empty."""
        self.save(dump.records)
        if dump.has_evicted:
            with self.folder.transaction() as db:
                db.execute("REPLACE INTO evictions VALUES ('departed')")

    def sums(self, series: Labelled, starts: Sequence[int]) -> list[int | None]:
        with self.folder.reading() as db:
            return sqlite_windows.sums(db, series, starts)

    def find(self, incarnations: Sequence[str]) -> Found:
        query = "SELECT * FROM sites WHERE incarnation = ? AND state != 'active'"
        with self.folder.reading() as db:
            rows = [row for each in incarnations for row in db.execute(query, (each,)).fetchall()]
            sites = {row[0]: _site(db, *row) for row in unsealed(rows)}
            return Found(sites, bool(db.execute("SELECT * FROM evictions").fetchall()))

    def save(self, changes: Records) -> int:
        with self.folder.transaction() as db:
            replace_rows(db, "history", [sealed(1, changes.history)])
            _delete(db, changes)
            _save_entries(db, changes)
            sqlite_windows.save(db, changes)
            lost_changed = _end_losses(db, changes)
            replace_rows(db, "counters", map(_counter_row, changes.counters))
            _save_sites(db, changes.sites)
            self._rows_until_prune -= sum(site.state != "active" for site in changes.sites)
            if pruned := self._rows_until_prune < 0:
                self._prune(db)
            recount = lost_changed or pruned or any(site.losses for site in changes.sites)
            lost_sites = _count_lost_sites(db) if recount else self._lost_sites
        self._lost_sites = lost_sites
        return lost_sites

    def _prune(self, db: sqlite3.Connection) -> None:
        for state in ("departed", "lost"):
            oldest = db.execute(
                "SELECT incarnation FROM sites WHERE state = ? "
                "ORDER BY rowid DESC LIMIT -1 OFFSET ?",
                (state, self._max_retired_sites),
            ).fetchall()
            for table in ("losses", "totals", "series_sites", "sites"):
                db.executemany(f"DELETE FROM {table} WHERE incarnation = ?", oldest)
            if oldest:
                db.execute("REPLACE INTO evictions VALUES (?)", (state,))
        self._rows_until_prune = min(_PRUNE_EVERY_ROWS, self._max_retired_sites)


def _counter(
    generation: int, name: str, retired: int, excess: int, lost: int, off: int
) -> CounterRecord:
    return CounterRecord(name, generation, retired, excess, lost, bool(off))


def _counter_row(counter: CounterRecord) -> tuple[Any, ...]:
    totals = (counter.retired_total, min(counter.lost_excess, _MAX_INTEGER), counter.lost_sites)
    return sealed(counter.generation, counter.name, *totals, int(counter.is_written_off))


def _site(db: sqlite3.Connection, incarnation: str, name: str, state: SiteState) -> SiteRecord:
    rows = db.execute("SELECT * FROM totals WHERE incarnation = ?", (incarnation,)).fetchall()
    totals = {generation: (known, estimate) for _, generation, known, estimate in unsealed(rows)}
    rows = db.execute("SELECT * FROM losses WHERE incarnation = ?", (incarnation,)).fetchall()
    losses = frozenset(generation for _, generation in unsealed(rows))
    rows = db.execute("SELECT * FROM series_sites WHERE incarnation = ?", (incarnation,)).fetchall()
    return SiteRecord(incarnation, name, state, totals, losses, bool(list(unsealed(rows))))


def _count_lost_sites(db: sqlite3.Connection) -> int:
    count: int = db.execute("SELECT count(DISTINCT incarnation) FROM losses").fetchone()[0]
    return count


def _end_losses(db: sqlite3.Connection, changes: Records) -> bool:
    """Those that are written off, and those of the sites that are saved anew. Says if any were."""
    before = db.total_changes
    db.executemany("DELETE FROM losses WHERE generation = ?", [(g,) for g in changes.write_offs])
    sites = [(site.incarnation,) for site in changes.sites]
    db.executemany("DELETE FROM losses WHERE incarnation = ?", sites)
    return db.total_changes != before


def _save_sites(db: sqlite3.Connection, sites: list[SiteRecord]) -> None:
    replace_rows(db, "sites", (sealed(s.incarnation, s.name, s.state) for s in sites))
    replace_rows(db, "series_sites", (sealed(s.incarnation) for s in sites if s.has_series))
    rows = (sealed(s.incarnation, g, *totals) for s in sites for g, totals in s.totals.items())
    # No total is written for a counter that has been deleted.
    replace_rows(db, "totals", rows, where="column2 IN (SELECT generation FROM counters)")
    replace_rows(db, "losses", (sealed(s.incarnation, g) for s in sites for g in s.losses))


def _save_entries(db: sqlite3.Connection, changes: Records) -> None:
    entries = changes.entries.items()
    gone = [place for place, value in entries if value is None]
    db.executemany("DELETE FROM entries WHERE kind = ? AND key = ?", gone)
    rows = (sealed(*place, json.dumps(value)) for place, value in entries if value is not None)
    replace_rows(db, "entries", rows)


def _delete(db: sqlite3.Connection, changes: Records) -> None:
    deletions = changes.deletions
    if generations := [(g,) for g in (*changes.removed, *(d.generation for d in deletions))]:
        db.executemany("DELETE FROM counters WHERE generation = ?", generations)
        db.executemany("DELETE FROM totals WHERE generation = ?", generations)
    if deletions:
        replace_rows(db, "deletions", (sealed(d.name, d.generation) for d in deletions))
        # By their number and not by their ids, which each further deletion of one name uses up.
        newest = "SELECT rowid FROM deletions ORDER BY rowid DESC LIMIT 1 OFFSET ?"
        db.execute(f"DELETE FROM deletions WHERE rowid <= ({newest})", (MAX_DELETIONS,))
