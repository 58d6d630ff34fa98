"""A state folder: one SQLite file, held by one process, and untouched unless it is sound."""

import fcntl
import os
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tallywire.errors import TallywireError

FILE_NAME = "state.sqlite3"
_MAGIC = b"SQLite format 3\0"


@dataclass(frozen=True)
class Format:
    owner: str
    application_id: int
    version: int
    schema: str


class StateFolder:
    """One thread at a time may use it."""

    def __init__(self, path: str | os.PathLike[str], format: Format) -> None:
        self.path = Path(path).absolute()
        self._format = format
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise self._unusable(error) from None
        try:
            self._db = self._open(self.path / FILE_NAME)
        except BaseException:
            os.close(self._lock)
            raise

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        try:
            yield self._db
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise self.damaged(str(error)) from None

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._db:
                yield self._db
        except sqlite3.Error as error:
            raise TallywireError(
                f"cannot save to the state folder {self.path}: {error}; "
                "free some space, or repair it"
            ) from None

    def damaged(self, cause: str) -> TallywireError:
        return TallywireError(
            f"the state folder {self.path} is damaged ({cause}) and was left as it is; "
            "restore it from a backup, or move it away to start afresh"
        )

    def close(self) -> None:
        self._db.close()
        os.close(self._lock)

    def abandon(self) -> None:
        """For a forked child: lets go of the lock, and leaves the database to the parent."""
        os.close(self._lock)

    def _open(self, file: Path) -> sqlite3.Connection:
        try:
            # On the folder itself, so that a refusal leaves no file behind.
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not file.exists():
                self._create(file)
            self._check_header(file)
        except BlockingIOError:
            raise TallywireError(
                f"the state folder {self.path} is in use by another process; "
                "stop that one, or give each its own folder"
            ) from None
        except (OSError, sqlite3.Error) as error:
            raise self._unusable(error) from None
        db = sqlite3.connect(file, check_same_thread=False)
        try:
            verdict = db.execute("PRAGMA integrity_check(1)").fetchone()[0]
        except (sqlite3.Error, ValueError) as error:
            verdict = str(error)
        if verdict != "ok":
            db.close()
            raise self.damaged(" ".join(verdict.split()))
        # A rollback journal, unlike a write-ahead log, keeps all that is saved in the one file.
        db.execute("PRAGMA journal_mode = TRUNCATE")
        db.execute("PRAGMA synchronous = FULL")
        return db

    def _create(self, file: Path) -> None:
        """Builds it under another name, so that an empty file always means damage."""
        draft = file.with_suffix(".new")
        draft.unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as db:
            db.executescript(
                f"PRAGMA journal_mode = OFF; BEGIN; {self._format.schema};"
                f"PRAGMA application_id = {self._format.application_id};"
                f"PRAGMA user_version = {self._format.version}; COMMIT;"
            )
        draft.rename(file)
        os.fsync(self._lock)

    def _check_header(self, file: Path) -> None:
        with file.open("r+b") as stream:
            header = stream.read(100)
        if len(header) < 100 or not header.startswith(_MAGIC):
            raise self.damaged(f"{FILE_NAME} is no SQLite file")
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
            raise self.damaged("it has no format version")

    def _unusable(self, error: Exception) -> TallywireError:
        cause = getattr(error, "strerror", None) or error
        return TallywireError(
            f"cannot use {self.path} as a state folder: {cause}; name a folder that can be written"
        )
