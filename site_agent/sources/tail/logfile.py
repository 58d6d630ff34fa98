"""An open log file."""

import bz2
import contextlib
import errno
import gzip
import io
import lzma
import os
import stat
import zlib
from collections.abc import Iterator
from dataclasses import replace

from site_agent.sources.lines import (
    CHUNK_BYTES,
    detect_encoding,
    end_of_last_line,
    has_cr_lines,
    is_compressed,
    unit_bytes,
)
from site_agent.sources.matching import MAX_LINE_LENGTH
from site_agent.sources.tail.bookmark import FINGERPRINT_BYTES, Bookmark
from site_agent.sources.tail.names import is_packed

WIDEST_UNIT_BYTES = 4  # That of UTF-32.
_STEP_BYTES = 16 * 1024

FileId = tuple[int, int]
# A file's size and modification time. While they stay, it is taken to be unchanged.
Stamp = tuple[int, int]


def file_id(status: os.stat_result) -> FileId:
    return status.st_dev, status.st_ino


def stamp_of(status: os.stat_result) -> Stamp:
    return status.st_size, status.st_mtime_ns


def status_of(path: str) -> os.stat_result | None:
    """None unless the path leads to a regular file."""
    try:
        status = os.stat(path)  # noqa: PTH116 (a Path for each of many files is slow)
    except OSError:
        return None
    return status if stat.S_ISREG(status.st_mode) else None


def is_at(path: str, file: FileId | None) -> bool:
    status = status_of(path)
    return status is not None and file_id(status) == file


def is_shortage(error: OSError) -> bool:
    """Whether the error is for want of descriptors, and so says nothing about the file."""
    return error.errno in (errno.EMFILE, errno.ENFILE)


class LogFile:
    """A regular file, held open so that it can be read after a rename."""

    packed = False

    def __init__(self, raw: io.FileIO) -> None:
        self._raw = raw
        self.id = file_id(self.status())

    def status(self) -> os.stat_result:
        return os.fstat(self._raw.fileno())

    def is_deleted(self) -> bool:
        try:
            return self.status().st_nlink == 0
        except OSError:  # A network file system forgets a deleted file even while it is open.
            return True

    def size(self) -> int:
        return self.status().st_size

    def read(self, offset: int, size: int) -> bytes:
        return os.pread(self._raw.fileno(), size, offset)

    def read_before(self, offset: int) -> bytes:
        size = min(offset, FINGERPRINT_BYTES)
        return self.read(offset - size, size)

    def head(self) -> bytes:
        return self.read(0, FINGERPRINT_BYTES)

    def encoding(self, earlier: str) -> str:
        return detect_encoding(self.head(), earlier)

    def holds(self, bookmark: Bookmark) -> bool:
        return bookmark.fits(self.head(), self.read_before)

    def has_more_than(self, bookmark: Bookmark) -> bool:
        """Whether text follows the bookmark, and not just the NUL bytes of room made in advance."""
        return any(self.read(bookmark.offset, WIDEST_UNIT_BYTES))

    def hole(self) -> int:
        """How many NUL bytes come first. A writer without append mode leaves them."""
        offset = 0
        if not self.packed:
            with contextlib.suppress(OSError):
                offset = os.lseek(self._raw.fileno(), 0, os.SEEK_DATA)
        while (block := self.read(offset, _STEP_BYTES)) and block == bytes(len(block)):
            offset += len(block)
        return offset + len(block) - len(block.lstrip(b"\0"))

    def cr_ends_lines(self, encoding: str, hole: int) -> bool:
        start = hole - hole % WIDEST_UNIT_BYTES
        # The short read mostly settles it, and costs a compressed file no second unpacking.
        if end_of_last_line(self.read(start, _STEP_BYTES), encoding):
            return False
        return has_cr_lines(self.read(start, MAX_LINE_LENGTH), encoding)

    def end_of_lines(self, encoding: str, after: int = 0) -> int:
        """The offset behind the last line break, or 0. It may miss one that is not `after`."""
        cr_ends_lines = self.cr_ends_lines(encoding, self.hole())
        offset, step = self.size(), _STEP_BYTES
        offset -= offset % unit_bytes(encoding)
        while offset > after:
            size = min(offset, step)
            offset -= size
            if end := end_of_last_line(self.read(offset, size), encoding, cr_ends_lines):
                return offset + end
            step = CHUNK_BYTES
        return 0

    def bookmark_at_end(self, start: Bookmark) -> Bookmark:
        """Moves a bookmark from the file's start to behind its last whole line."""
        modified_ns, encoding = self.status().st_mtime_ns, self.encoding(start.encoding)
        start = replace(start, encoding=encoding, read_ns=modified_ns, hole=self.hole())
        return start.moved_to(self.end_of_lines(encoding), self.read_before)

    def close(self) -> None:
        self._raw.close()


class PackedFile(LogFile):
    """Reads gzip, bzip2 or xz as its text. In any other format, reading raises OSError."""

    packed = True

    def __init__(self, raw: io.FileIO, start: bytes) -> None:
        super().__init__(raw)
        self._stream: io.BufferedIOBase
        if start.startswith(b"BZh"):
            self._stream = bz2.BZ2File(raw)
        elif start.startswith(b"\xfd7zXZ"):
            self._stream = lzma.LZMAFile(raw)  # noqa: SIM115 (it lives as long as this file)
        else:
            self._stream = gzip.GzipFile(fileobj=raw)
        self._size: int | None = None
        # Pieces of text by offset, because going back means unpacking again from the start.
        self._first = self._last = self._latest = (0, b"")

    def size(self) -> int:
        if self._size is None:
            size, last = 0, b""
            while chunk := self._unpack(size, CHUNK_BYTES):
                size, last = size + len(chunk), (last + chunk)[-2 * _STEP_BYTES :]
            self._size, self._last = size, (size - len(last), last)
        return self._size

    def read(self, offset: int, size: int) -> bytes:
        if self._size is not None:
            size = min(size, self._size - offset)
        if size <= 0:
            return b""
        if not self._first[1]:
            self._first = 0, self._unpack(0, _STEP_BYTES)
        for start, text in self._first, self._last, self._latest:
            if start <= offset and offset + size <= start + len(text):
                return text[offset - start : offset - start + size]
        text = self._unpack(offset, size)
        kept = text[-FINGERPRINT_BYTES:]
        self._latest = offset + len(text) - len(kept), kept
        return text

    def _unpack(self, offset: int, size: int) -> bytes:
        with _unpacking():
            self._stream.seek(offset)
            return self._stream.read(size)


@contextlib.contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise OSError(errno.EINVAL, "Not a whole gzip, bzip2 or xz file") from error


def open_log(path: str) -> LogFile:
    # Without O_NONBLOCK, opening a named pipe would wait for a writer.
    raw = io.FileIO(path, opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK))
    try:
        if not stat.S_ISREG(os.fstat(raw.fileno()).st_mode):
            raise OSError(errno.EINVAL, "Not a regular file")
        start = os.pread(raw.fileno(), 16, 0)
        # By name too: a file that is only now being compressed is still empty.
        packed = is_compressed(start) or is_packed(path)
        return PackedFile(raw, start) if packed else LogFile(raw)
    except OSError:
        raw.close()
        raise
