"""Reads and writes the whole of a stopped coordinator's state folder."""

import contextlib
import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from coordinator.core.records import Dump
from coordinator.storage.sqlite_tables import Tables
from tallywire.errors import TallywireError, UsageError
from tallywire.storage.state_folder import FILE_NAME

_JOURNAL = f"{FILE_NAME}-journal"
_DRAFT = "migrating"


class FolderTransfer:
    def __init__(self, path: str) -> None:
        if not path:
            raise UsageError("the state folder's name is empty; name a folder")
        self._path = Path(os.path.expanduser(path)).absolute()  # noqa: PTH111 (Path's can raise)
        self.name = f"the state folder {self._path}"

    async def read(self) -> list[Dump]:
        if not (self._path / FILE_NAME).is_file():
            raise TallywireError(f"{self._path} holds no state; name a coordinator's --state-dir")
        # From a copy, as opening a folder rolls its journal back and brings its format up to date.
        with self._locked(), tempfile.TemporaryDirectory() as copy:
            for name in (FILE_NAME, _JOURNAL):
                if (self._path / name).exists():
                    shutil.copyfile(self._path / name, Path(copy, name))
            with self._tables(Path(copy)) as tables:
                return [tables.dump()]

    async def write(self, dumps: Iterable[Dump], shards: int) -> None:
        """The file gets its name only when it is whole."""
        [dump], draft = dumps, self._path / _DRAFT
        self._path.mkdir(mode=0o700, parents=True, exist_ok=True)
        with self._locked() as descriptor:
            if (self._path / FILE_NAME).exists():
                raise TallywireError(f"{self.name} already holds state; name a new one")
            # What an interrupted run has left, and a journal that would be rolled into the file.
            for stale in (draft / FILE_NAME, draft / _JOURNAL, self._path / _JOURNAL):
                stale.unlink(missing_ok=True)
            with self._tables(draft) as tables:
                tables.restore(dump)
            (draft / FILE_NAME).rename(self._path / FILE_NAME)
            os.fsync(descriptor)
            (draft / _JOURNAL).unlink(missing_ok=True)
            with contextlib.suppress(OSError):  # It may hold somebody else's files.
                draft.rmdir()

    @contextlib.contextmanager
    def _locked(self) -> Iterator[int]:
        """By the lock that a coordinator takes."""
        descriptor = os.open(self._path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise TallywireError(f"{self.name} is in use; stop its coordinator") from None
            yield descriptor
        finally:
            os.close(descriptor)

    @contextlib.contextmanager
    def _tables(self, stand_in: Path) -> Iterator[Tables]:
        """Its errors name the user's folder."""
        try:
            tables = Tables(str(stand_in))
            with contextlib.closing(tables.folder):
                yield tables
        except TallywireError as error:
            raise TallywireError(str(error).replace(str(stand_in), str(self._path))) from None
