"""A state folder: one SQLite file, held by one process, and untouched unless it is sound."""

import fcntl
import itertools
import os
import sqlite3
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tallywire.errors import TallywireError, UsageError
from tallywire.names import printable

FILE_NAME = "state.sqlite3"
_MAGIC = b"SQLite format 3\0"
# How long to wait for another program that has the file open, such as one that backs it up.
_BUSY_SECONDS = 1.0
_MAX_ROWS_A_STATEMENT = 1_000
_NEVER_CLOSED: list[sqlite3.Connection] = []


@dataclass(frozen=True)
class Format:
    """The SQL scripts that build a state folder, in order. Its version is the number that have run.

    A script that has been released never changes: a change is one more. In them, `checksum(...)`
    seals a row as `sealed` does.
    """

    owner: str
    application_id: int
    migrations: tuple[str, ...]

    @property
    def version(self) -> int:
        return len(self.migrations)

    def migrate(self, db: sqlite3.Connection, start: int, end: int) -> None:
        """In one transaction, so that a crash leaves the old version whole."""
        db.create_function("checksum", -1, lambda *values: sealed(*values)[-1])
        scripts = ";".join(self.migrations[start:end])
        marks = f"PRAGMA application_id = {self.application_id}; PRAGMA user_version = {end}"
        db.executescript(f"BEGIN IMMEDIATE; {scripts}; {marks}; COMMIT")


def sealed(*values: str | bytes | int) -> tuple[Any, ...]:
    """A row with its checksum. SQLite checks a file's structure, but not the values in it."""
    return (*values, zlib.crc32(ascii(values).encode()))


def unsealed(rows: Iterable[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
    """The rows without their checksums. Use it inside `StateFolder.reading`."""
    for row in rows:
        if sealed(*row[:-1]) != row:
            raise ValueError("a row does not match its checksum")
        yield row[:-1]


def replace_rows(
    db: sqlite3.Connection,
    table: str,
    rows: Iterable[tuple[Any, ...]],
    where: str = "1",
    on_conflict: str = "",
) -> None:
    """Many to a statement: after each, this thread has to wait for the interpreter's lock again."""
    remaining = iter(rows)
    most = min(_MAX_ROWS_A_STATEMENT, db.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // 10)
    while some := list(itertools.islice(remaining, most)):
        values = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
        db.execute(
            f"REPLACE INTO {table} SELECT * FROM (VALUES {values}) WHERE {where} {on_conflict}",
            list(itertools.chain.from_iterable(some)),
        )


class StateFolder:
    """Opens a folder of any earlier version, and migrates it. One thread at a time may use it.

    Its failures are TallywireErrors. A folder that is refused is left as it was.
    """

    def __init__(self, path: str | os.PathLike[str], format: Format) -> None:
        if not os.fspath(path):
            # As from a shell variable that is not set. Path would take it for the current folder.
            raise UsageError("the state folder's name is empty; name a folder")
        self.path = Path(os.path.expanduser(path)).absolute()  # noqa: PTH111 (Path's can raise)
        self._format = format
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
            self._identity = os.fstat(self._lock)
        except OSError as error:
            raise self._unusable(error) from None
        try:
            self._db = self._open(self.path / FILE_NAME)
        except BaseException:
            os.close(self._lock)
            raise

    @property
    def rows_written(self) -> int:
        """Any thread may ask, also during a transaction."""
        return self._db.total_changes

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        try:
            yield self._db
        except (sqlite3.Error, ValueError) as error:
            raise self._unreadable(error) from None

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        if not self._is_held():
            raise TallywireError(
                f"cannot save to the state folder {self.path}: the application has closed its "
                "file descriptors; make the Site after that"
            )
        try:
            with self._db:
                yield self._db
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorname", "")
            cause = f"{error}; free some space, or repair it"
            if code.startswith("SQLITE_BUSY"):
                cause = f"another program has {FILE_NAME} locked; end that program"
            elif code == "SQLITE_READONLY_DBMOVED":
                cause = f"{FILE_NAME} has been moved or removed; put it back"
            raise TallywireError(f"cannot save to the state folder {self.path}: {cause}") from None

    def close(self) -> None:
        if self._is_held():
            self._db.close()
            os.close(self._lock)
        else:
            _NEVER_CLOSED.append(self._db)

    def abandon(self) -> None:
        """For a forked child: lets go of the lock, and leaves the database to the parent."""
        if self._is_held():
            os.close(self._lock)

    def _is_held(self) -> bool:
        """If the application has closed our descriptors, their numbers may be its own files'."""
        try:
            return os.path.samestat(os.fstat(self._lock), self._identity)
        except OSError:
            return False

    def _open(self, file: Path) -> sqlite3.Connection:
        try:
            # On the folder itself, so that a refusal leaves no file behind.
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not file.exists():
                self._create(file)
            self._check_header(file)
            # Few statements are cached, as one of many rows is large and seldom comes again.
            db = sqlite3.connect(
                file, timeout=_BUSY_SECONDS, check_same_thread=False, cached_statements=16
            )
        except BlockingIOError:
            raise self._in_use() from None
        except (OSError, sqlite3.Error) as error:
            raise self._unusable(error) from None
        try:
            # Not from the header, which may be that of a migration that a crash cut short.
            version = db.execute("PRAGMA user_version").fetchone()[0]
            self._check_contents(db, version)
            # A rollback journal, unlike a write-ahead log, keeps all that is saved in the one file.
            db.execute("PRAGMA journal_mode = TRUNCATE")
            db.execute("PRAGMA synchronous = FULL")
            if version < self._format.version:
                self._format.migrate(db, version, self._format.version)
        except (sqlite3.Error, ValueError) as error:
            db.close()
            raise self._unreadable(error) from None
        return db

    def _create(self, file: Path) -> None:
        """Builds it under another name, so that an empty file always means damage."""
        draft = file.with_suffix(".new")
        draft.unlink(missing_ok=True)
        # The journal of a file that was moved away would be rolled back into the new one.
        file.with_name(f"{file.name}-journal").unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as db:
            db.execute("PRAGMA journal_mode = OFF")
            self._format.migrate(db, 0, self._format.version)
        draft.rename(file)
        os.fsync(self._lock)

    def _check_header(self, file: Path) -> None:
        with file.open("r+b") as stream:
            header = stream.read(100)
        if len(header) < 100 or not header.startswith(_MAGIC):
            raise self._damaged(f"{FILE_NAME} is no SQLite file")
        version, _, application_id = struct.unpack_from(">III", header, 60)
        if application_id != self._format.application_id:
            raise TallywireError(
                f"the state folder {self.path} does not belong to a {self._format.owner}; "
                "give each process its own folder"
            )
        if version > self._format.version:
            raise TallywireError(
                f"the state folder {self.path} is from a newer version (format {version}, and "
                f"this one reads {self._format.version}); upgrade Tallywire"
            )
        if version < 1:
            raise self._damaged("it has no format version")

    def _check_contents(self, db: sqlite3.Connection, version: int) -> None:
        verdict = db.execute("PRAGMA integrity_check(1)").fetchone()[0]
        if verdict != "ok":
            raise ValueError(verdict)
        with closing(sqlite3.connect(":memory:")) as model:
            self._format.migrate(model, 0, version)
            columns = _columns(model)
        if not columns <= _columns(db):
            raise ValueError("a table or a column is missing")
        if version < self._format.version:
            # A migration would seal damage in, or change a folder that is then refused.
            for table in [column[0] for column in columns if column[2] == "checksum"]:
                for _ in unsealed(db.execute(f"SELECT * FROM {table}")):
                    pass

    def _unreadable(self, error: Exception) -> TallywireError:
        code = getattr(error, "sqlite_errorname", "")
        if code.startswith("SQLITE_BUSY"):
            return self._in_use()
        if code.startswith(("SQLITE_IOERR", "SQLITE_FULL", "SQLITE_CANTOPEN", "SQLITE_READONLY")):
            return self._unusable(error)
        return self._damaged(str(error))

    def _damaged(self, cause: str) -> TallywireError:
        cause = printable(" ".join(cause.split())[:200])
        return TallywireError(
            f"the state folder {self.path} is damaged ({cause}) and was left as it is; "
            "restore it from a backup, or move it away to start afresh"
        )

    def _in_use(self) -> TallywireError:
        return TallywireError(
            f"the state folder {self.path} is in use by another process; "
            "stop that one, or give each its own folder"
        )

    def _unusable(self, error: Exception) -> TallywireError:
        cause = getattr(error, "strerror", None) or error
        if isinstance(error, FileExistsError):
            cause = "it is a file"
        return TallywireError(
            f"cannot use {self.path} as a state folder: {cause}; name a folder that can be written"
        )


def _columns(db: sqlite3.Connection) -> set[tuple[object, ...]]:
    return set(
        db.execute(
            "SELECT t.name, c.cid, c.name, c.type, c.pk "
            "FROM sqlite_master AS t, pragma_table_info(t.name) AS c WHERE t.type = 'table'"
        )
    )
