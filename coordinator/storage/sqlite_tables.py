"""The tables in a coordinator's state folder."""

import sqlite3
from collections.abc import Sequence
from typing import Any

from coordinator.core.limits import MAX_DELETIONS
from coordinator.core.records import CounterRecord, Deletion, Found, Records, SiteRecord, SiteState
from tallywire.storage.state_folder import Format, StateFolder, replace_rows, sealed, unsealed

# Of each kind, departed and lost. The oldest make room; their totals stay in their counters.
MAX_RETIRED_SITES = 1_000_000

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
FORMAT = Format("coordinator", 0x54574331, migrations=(_FORMAT_1,))
_PRUNE_EVERY_ROWS = 10_000
_MAX_INTEGER = 2**63 - 1


class Tables:
    """Does the work of SqliteStore, and blocks. One thread at a time may use it."""

    def __init__(self, path: str, max_retired_sites: int = MAX_RETIRED_SITES) -> None:
        self.folder = StateFolder(path, FORMAT)
        self._max_retired_sites = max_retired_sites
        self._rows_until_prune = 0

    def load(self) -> Records:
        with self.folder.reading() as db:
            deletions = unsealed(db.execute("SELECT * FROM deletions ORDER BY rowid"))
            counters = unsealed(db.execute("SELECT * FROM counters"))
            sites = unsealed(db.execute("SELECT * FROM sites WHERE state = 'active'"))
            return Records(
                [Deletion(*row) for row in deletions],
                [CounterRecord(name, generation, *rest) for generation, name, *rest in counters],
                [_site(db, *row) for row in sites],
                db.execute("SELECT count(*) FROM sites WHERE state = 'lost'").fetchone()[0],
            )

    def find(self, incarnations: Sequence[str]) -> Found:
        query = "SELECT * FROM sites WHERE incarnation = ? AND state != 'active'"
        with self.folder.reading() as db:
            rows = [row for each in incarnations for row in db.execute(query, (each,)).fetchall()]
            sites = {row[0]: _site(db, *row) for row in unsealed(rows)}
            return Found(sites, bool(db.execute("SELECT * FROM evictions").fetchall()))

    def save(self, changes: Records) -> None:
        with self.folder.transaction() as db:
            for deletion in changes.deletions:
                _delete(db, deletion)
            replace_rows(db, "counters", map(_counter_row, changes.counters))
            _save_sites(db, changes.sites)
            self._rows_until_prune -= sum(site.state != "active" for site in changes.sites)
            if self._rows_until_prune < 0:
                self._prune(db)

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
        self._rows_until_prune = min(_PRUNE_EVERY_ROWS, self._max_retired_sites)


def _counter_row(counter: CounterRecord) -> tuple[Any, ...]:
    excess = min(counter.lost_excess, _MAX_INTEGER)
    return sealed(
        counter.generation, counter.name, counter.retired_total, excess, counter.lost_sites
    )


def _site(db: sqlite3.Connection, incarnation: str, name: str, state: SiteState) -> SiteRecord:
    rows = db.execute("SELECT * FROM totals WHERE incarnation = ?", (incarnation,)).fetchall()
    totals = {generation: (known, estimate) for _, generation, known, estimate in unsealed(rows)}
    return SiteRecord(incarnation, name, state, totals)


def _save_sites(db: sqlite3.Connection, sites: list[SiteRecord]) -> None:
    replace_rows(db, "sites", (sealed(s.incarnation, s.name, s.state) for s in sites))
    rows = (sealed(s.incarnation, g, *totals) for s in sites for g, totals in s.totals.items())
    # No total is written for a counter that has been deleted.
    replace_rows(db, "totals", rows, where="column2 IN (SELECT generation FROM counters)")


def _delete(db: sqlite3.Connection, deletion: Deletion) -> None:
    db.execute("DELETE FROM counters WHERE generation = ?", (deletion.generation,))
    db.execute("DELETE FROM totals WHERE generation = ?", (deletion.generation,))
    db.execute(
        "REPLACE INTO deletions VALUES (?, ?, ?)", sealed(deletion.name, deletion.generation)
    )
    db.execute("DELETE FROM deletions WHERE rowid <= last_insert_rowid() - ?", (MAX_DELETIONS,))
