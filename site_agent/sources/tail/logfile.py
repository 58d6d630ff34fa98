"""An open log file, and the bookmark that says how far it has been counted."""

import contextlib
import errno
import gzip
import hashlib
import json
import os
import stat
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from site_agent.sources.lines import UTF8, is_compressed

FINGERPRINT_BYTES = 1024
_PACKED_SUFFIXES = frozenset({".gz", ".xz", ".zst", ".bz2", ".lz4", ".zip"})

FileId = tuple[int, int]


def file_id(status: os.stat_result) -> FileId:
    return status.st_dev, status.st_ino


def digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=12).hexdigest()


@contextlib.contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise OSError(errno.EINVAL, "Compressed, and not a whole gzip file") from error


class LogFile:
    """A regular file, held open so that it can be read after a rename. gzip is read unpacked."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # Without O_NONBLOCK, opening a named pipe would wait for a writer.
        self._descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            status = self.status()
            if not stat.S_ISREG(status.st_mode):
                raise OSError(errno.EINVAL, "Not a regular file")
            start = os.pread(self._descriptor, 16, 0)
        except OSError:
            os.close(self._descriptor)
            raise
        self.id = file_id(status)
        # By name too: a file that is only now being compressed is still empty.
        self.packed = is_compressed(start) or path.suffix in _PACKED_SUFFIXES
        self._raw = os.fdopen(self._descriptor, "rb", buffering=0)
        self._unpacked = gzip.GzipFile(fileobj=self._raw) if self.packed else None
        # Kept, because going back in a gzip file means unpacking it again from its start.
        self._unpacked_head: bytes | None = None
        self._unpacked_last = (0, b"")

    def status(self) -> os.stat_result:
        return os.fstat(self._descriptor)

    def size(self) -> int:
        if self._unpacked is None:
            return self.status().st_size
        with _unpacking():
            return self._unpacked.seek(0, os.SEEK_END)

    def read(self, offset: int, size: int) -> bytes:
        if self._unpacked is None:
            return os.pread(self._descriptor, size, offset)
        with _unpacking():
            self._unpacked.seek(offset)
            content = self._unpacked.read(size)
        self._unpacked_last = offset + len(content), content[-FINGERPRINT_BYTES:]
        return content

    def read_before(self, offset: int) -> bytes:
        size = min(offset, FINGERPRINT_BYTES)
        end, last = self._unpacked_last
        return last if (end, len(last)) == (offset, size) else self.read(offset - size, size)

    def head(self) -> bytes:
        if not self.packed:
            return self.read(0, FINGERPRINT_BYTES)
        if self._unpacked_head is None:
            self._unpacked_head = self.read(0, FINGERPRINT_BYTES)
        return self._unpacked_head

    def starts_like(self, other: "LogFile") -> bool:
        """Whether one of the two could be a copy of the other, finished or not."""
        ours, theirs = self.head(), other.head()
        return bool(ours and theirs) and (ours.startswith(theirs) or theirs.startswith(ours))

    def close(self) -> None:
        self._raw.close()


@dataclass(frozen=True)
class Bookmark:
    """A place between two lines. Inodes are reused, so it knows its file by content as well."""

    path: str  # The name that `--tail` first found the log under, which outlasts rotation.
    real_path: str  # The same with its links resolved: rotated files lie beside this one.
    inode: int = 0
    offset: int = 0
    head: str = digest(b"")  # Of the first bytes, and of the last before the offset.
    recent: str = digest(b"")
    encoding: str = UTF8
    read_ns: int = 0  # The file's modification time when it was last read to its end.
    known_ns: int = 0  # Rotated files that are no newer than this hold nothing to count.
    is_copy: bool = False

    def matches_head(self, file: LogFile) -> bool:
        return digest(file.head()[: self.offset]) == self.head

    def fits(self, file: LogFile) -> bool:
        """Whether the file holds what was counted up to here."""
        return self.matches_head(file) and digest(file.read_before(self.offset)) == self.recent

    def moved_to(self, offset: int, head: bytes, before: bytes) -> Self:
        return replace(
            self,
            offset=offset,
            head=digest(head[:offset]),
            recent=digest(before[-FINGERPRINT_BYTES:]),
        )

    def after(self, other: "Bookmark") -> Self:
        """The same place, knowing that what another file of the log held is counted."""
        if other.real_path != self.real_path:
            return self
        return replace(self, known_ns=max(self.known_ns, other.read_ns))

    def successor(self) -> "Bookmark":
        """The start of another file of the same log."""
        return Bookmark(
            self.path,
            self.real_path,
            encoding=self.encoding,
            known_ns=max(self.known_ns, self.read_ns),
        )

    def dump(self) -> str:
        return json.dumps(vars(self))

    @classmethod
    def load(cls, text: str) -> Self:
        return cls(**json.loads(text))
