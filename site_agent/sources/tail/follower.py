"""Reads one open file as it grows."""

import time
from dataclasses import replace
from pathlib import Path

from site_agent.sources.amounts import Batch
from site_agent.sources.lines import (
    CHUNK_BYTES,
    LineReader,
    detect_encoding,
    end_of_last_line,
    unit_bytes,
)
from site_agent.sources.matching import LineRule
from site_agent.sources.tail.logfile import FINGERPRINT_BYTES, Bookmark, LogFile


class TruncatedError(Exception):
    """The file no longer holds what was counted."""


class Follower:
    """After each `read`, `bookmark` stands behind the last line of the batch that it gave."""

    def __init__(self, file: LogFile, bookmark: Bookmark, rule: LineRule) -> None:
        self.file = file
        self.bookmark = replace(bookmark, inode=file.id[1])
        self.real_path = Path(bookmark.real_path)
        self.active_at = time.monotonic()
        self._rule = rule
        # The file's size and modification time, while it has been read to its end.
        self._at_end: tuple[int, int] | None = None
        self._rewind()

    def has_news(self) -> bool:
        status = self.file.status()
        return self._at_end != (status.st_size, status.st_mtime_ns)

    def is_at_end(self) -> bool:
        return self._at_end is not None

    def is_at_start(self) -> bool:
        """Whether nothing is counted yet, and no long first line is half read."""
        return self.bookmark.offset == 0 and (self._position == 0 or self.is_at_end())

    def is_intact(self) -> bool:
        return self.file.packed or self.bookmark.fits(self.file)

    def read(self) -> Batch:
        """Reads one chunk, or raises TruncatedError."""
        status = self.file.status()
        # An unfinished line is read again, as it may have been overwritten: some writers fill
        # a file with NUL bytes in advance. Only one that is huge and growing is spared that.
        huge = self._position - self.bookmark.offset > CHUNK_BYTES
        if self._at_end and not (huge and status.st_size > self._at_end[0]):
            self._rewind()
        before = self.file.read_before(self._position)
        chunk = self.file.read(self._position, CHUNK_BYTES)
        # After the chunk, so that it covers the chunk even where a short file is growing.
        head = self.file.head()
        # Checked after the read, so that a truncation just before it cannot slip through.
        if not self.is_intact():
            raise TruncatedError
        self.active_at = time.monotonic()
        self._at_end = None
        if len(chunk) < CHUNK_BYTES:
            self._at_end = status.st_size, status.st_mtime_ns
            self.bookmark = replace(self.bookmark, read_ns=status.st_mtime_ns)
        if self._position == 0 and chunk:
            head = chunk[:FINGERPRINT_BYTES]  # No bookmark can vouch for the other one yet.
            encoding = detect_encoding(head, self.bookmark.encoding)
            self.bookmark = replace(self.bookmark, encoding=encoding)
            self._rewind()
        return self._consume(head, before, chunk)

    def restart(self) -> None:
        self.bookmark = replace(self.bookmark.successor(), inode=self.bookmark.inode)
        self._at_end = None
        self._rewind()

    def finish(self) -> Batch:
        """The last line, if it has no line break. In a copy, its end went to the original."""
        return Batch() if self.bookmark.is_copy else self._reader.finish()

    def _rewind(self) -> None:
        self._position = self.bookmark.offset
        self._reader = LineReader(self._rule, self.bookmark.encoding)

    def _consume(self, head: bytes, before: bytes, chunk: bytes) -> Batch:
        encoding = self.bookmark.encoding
        chunk = chunk[: len(chunk) - len(chunk) % unit_bytes(encoding)]
        if end := end_of_last_line(chunk, encoding):
            before += chunk[max(0, end - FINGERPRINT_BYTES) : end]
            self.bookmark = self.bookmark.moved_to(self._position + end, head, before)
        self._position += len(chunk)
        return self._reader.feed(chunk)


def at_end(file: LogFile, start: Bookmark) -> Bookmark:
    """Moves a bookmark behind the file's last whole line."""
    status, offset = file.status(), file.size()
    head = file.head()
    encoding = detect_encoding(head, start.encoding)
    offset -= offset % unit_bytes(encoding)
    while offset:
        size = min(offset, CHUNK_BYTES)
        offset -= size
        if end := end_of_last_line(file.read(offset, size), encoding):
            offset += end
            break
    bookmark = replace(start, encoding=encoding, read_ns=status.st_mtime_ns)
    return bookmark.moved_to(offset, head, file.read_before(offset))
