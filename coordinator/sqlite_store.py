"""The store of a coordinator with a state folder."""

import sqlite3

from coordinator.limits import MAX_DELETIONS
from coordinator.records import CounterRecord, Deletion, Records, SiteRecord
from tallywire.state_folder import Format, StateFolder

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
            lost_sites INTEGER NOT NULL
        );
        CREATE TABLE deletions (name TEXT NOT NULL UNIQUE, generation INTEGER NOT NULL);
        CREATE TABLE sites (
            incarnation TEXT NOT NULL UNIQUE, name TEXT NOT NULL, state TEXT NOT NULL
        );
        CREATE INDEX sites_by_state ON sites (state);
        CREATE TABLE totals (
            incarnation TEXT NOT NULL,
            generation INTEGER NOT NULL,
            known INTEGER NOT NULL,
            estimate INTEGER NOT NULL,
            PRIMARY KEY (incarnation, generation)
        ) WITHOUT ROWID;
        CREATE INDEX totals_by_counter ON totals (generation)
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
            deletions = db.execute("SELECT name, generation FROM deletions ORDER BY rowid")
            counters = db.execute(
                "SELECT name, generation, retired, lost_excess, lost_sites FROM counters"
            )
            sites = db.execute("SELECT incarnation, name, state FROM sites WHERE state = 'active'")
            records = Records(
                [Deletion(*row) for row in deletions],
                [CounterRecord(*row) for row in counters],
                [_site(db, row) for row in sites.fetchall()],
                db.execute("SELECT count(*) FROM sites WHERE state = 'lost'").fetchone()[0],
            )
            _check(records)
            return records

    def find(self, incarnation: str) -> SiteRecord | None:
        with self._folder.reading() as db:
            row = db.execute(
                "SELECT incarnation, name, state FROM sites "
                "WHERE incarnation = ? AND state != 'active'",
                (incarnation,),
            ).fetchone()
            return None if row is None else _site(db, row)

    def save(self, changes: Records) -> None:
        with self._folder.transaction() as db:
            for deletion in changes.deletions:
                _delete(db, deletion)
            db.executemany(
                "REPLACE INTO counters VALUES (?, ?, ?, ?, ?)",
                [
                    (
                        c.generation,
                        c.name,
                        c.retired,
                        min(c.lost_excess, _MAX_INTEGER),
                        c.lost_sites,
                    )
                    for c in changes.counters
                ],
            )
            for site in changes.sites:
                db.execute(
                    "REPLACE INTO sites VALUES (?, ?, ?)", (site.incarnation, site.name, site.state)
                )
                db.executemany(
                    "REPLACE INTO totals SELECT ?, generation, ?, ? FROM counters "
                    "WHERE generation = ?",
                    [(site.incarnation, *totals, g) for g, totals in site.totals.items()],
                )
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
            self.has_evicted |= bool(oldest)
        self._rows_until_prune = min(_PRUNE_EVERY_ROWS, self._max_retired_sites)


def _site(db: sqlite3.Connection, row: tuple[str, str, str]) -> SiteRecord:
    incarnation, name, state = row
    if state not in ("active", "departed", "lost"):
        raise ValueError("a site is in an unknown state")
    rows = db.execute(
        "SELECT generation, known, estimate FROM totals WHERE incarnation = ?", (incarnation,)
    )
    totals = {generation: (known, estimate) for generation, known, estimate in rows}
    return SiteRecord(incarnation, name, state, totals)  # type: ignore[arg-type]


def _delete(db: sqlite3.Connection, deletion: Deletion) -> None:
    db.execute("DELETE FROM counters WHERE generation = ?", (deletion.generation,))
    db.execute("DELETE FROM totals WHERE generation = ?", (deletion.generation,))
    db.execute("REPLACE INTO deletions VALUES (?, ?)", (deletion.name, deletion.generation))
    db.execute("DELETE FROM deletions WHERE rowid <= last_insert_rowid() - ?", (MAX_DELETIONS,))


def _check(records: Records) -> None:
    numbers = [n for c in records.counters for n in (c.retired, c.lost_excess, c.lost_sites)]
    numbers += [n for site in records.sites for pair in site.totals.values() for n in pair]
    if not all(isinstance(number, int) and number >= 0 for number in numbers):
        raise ValueError("a total is no whole number")
