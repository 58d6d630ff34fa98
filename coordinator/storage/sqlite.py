"""The store of a coordinator with a state folder."""

import sqlite3
from typing import Any

from coordinator.core.limits import MAX_DELETIONS
from coordinator.core.records import CounterRecord, Deletion, Records, SiteRecord, SiteState
from tallywire.storage.state_folder import Format, StateFolder, sealed, unsealed

# Of each kind, departed and lost. The oldest make room; their totals stay in their counters.
MAX_RETIRED_SITES = 1_000_000

FORMAT = Format(
    owner="coordinator",
    application_id=0x54574331,
    version=1,
    schema="""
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
    """,
)
_PRUNE_EVERY_ROWS = 10_000
_MAX_INTEGER = 2**63 - 1


class SqliteStore:
    durable = True

    def __init__(self, path: str, max_retired_sites: int = MAX_RETIRED_SITES) -> None:
        self.has_evicted = False
        self._folder = StateFolder(path, FORMAT)
        self._max_retired_sites = max_retired_sites
        self._rows_until_prune = 0

    def load(self) -> Records:
        with self._folder.reading() as db:
            self.has_evicted = bool(db.execute("SELECT * FROM evictions").fetchall())
            deletions = unsealed(db.execute("SELECT * FROM deletions ORDER BY rowid"))
            counters = unsealed(db.execute("SELECT * FROM counters"))
            sites = unsealed(db.execute("SELECT * FROM sites WHERE state = 'active'"))
            return Records(
                [Deletion(*row) for row in deletions],
                [CounterRecord(name, generation, *rest) for generation, name, *rest in counters],
                [_site(db, *row) for row in sites],
                db.execute("SELECT count(*) FROM sites WHERE state = 'lost'").fetchone()[0],
            )

    def find(self, incarnation: str) -> SiteRecord | None:
        with self._folder.reading() as db:
            rows = db.execute(
                "SELECT * FROM sites WHERE incarnation = ? AND state != 'active'", (incarnation,)
            ).fetchall()
            return next((_site(db, *row) for row in unsealed(rows)), None)

    def save(self, changes: Records) -> None:
        with self._folder.transaction() as db:
            for deletion in changes.deletions:
                _delete(db, deletion)
            db.executemany(
                "REPLACE INTO counters VALUES (?, ?, ?, ?, ?, ?)",
                map(_counter_row, changes.counters),
            )
            for site in changes.sites:
                _save_site(db, site)
            self._rows_until_prune -= sum(site.state != "active" for site in changes.sites)
            if self._rows_until_prune < 0:
                self._prune(db)

    def close(self) -> None:
        self._folder.close()

    def _prune(self, db: sqlite3.Connection) -> None:
        for state in ("departed", "lost"):
            oldest = db.execute(
                "SELECT incarnation FROM sites WHERE state = ? "
                "ORDER BY rowid DESC LIMIT -1 OFFSET ?",
                (state, self._max_retired_sites),
            ).fetchall()
            db.executemany("DELETE FROM totals WHERE incarnation = ?", oldest)
            db.executemany("DELETE FROM sites WHERE incarnation = ?", oldest)
            if oldest:
                db.execute("REPLACE INTO evictions VALUES (?)", (state,))
                self.has_evicted = True
        self._rows_until_prune = min(_PRUNE_EVERY_ROWS, self._max_retired_sites)


def _counter_row(counter: CounterRecord) -> tuple[Any, ...]:
    excess = min(counter.lost_excess, _MAX_INTEGER)
    return sealed(counter.generation, counter.name, counter.retired, excess, counter.lost_sites)


def _site(db: sqlite3.Connection, incarnation: str, name: str, state: SiteState) -> SiteRecord:
    rows = db.execute("SELECT * FROM totals WHERE incarnation = ?", (incarnation,)).fetchall()
    totals = {generation: (known, estimate) for _, generation, known, estimate in unsealed(rows)}
    return SiteRecord(incarnation, name, state, totals)


def _save_site(db: sqlite3.Connection, site: SiteRecord) -> None:
    db.execute(
        "REPLACE INTO sites VALUES (?, ?, ?, ?)", sealed(site.incarnation, site.name, site.state)
    )
    # Through `counters`, so that no total is written for a counter that has been deleted.
    db.executemany(
        "REPLACE INTO totals SELECT ?, ?, ?, ?, ? FROM counters WHERE generation = ?",
        [(*sealed(site.incarnation, g, *totals), g) for g, totals in site.totals.items()],
    )


def _delete(db: sqlite3.Connection, deletion: Deletion) -> None:
    db.execute("DELETE FROM counters WHERE generation = ?", (deletion.generation,))
    db.execute("DELETE FROM totals WHERE generation = ?", (deletion.generation,))
    db.execute(
        "REPLACE INTO deletions VALUES (?, ?, ?)", sealed(deletion.name, deletion.generation)
    )
    db.execute("DELETE FROM deletions WHERE rowid <= last_insert_rowid() - ?", (MAX_DELETIONS,))
