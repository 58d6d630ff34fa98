"""Reads one open file as it grows."""

from dataclasses import replace

from site_agent.sources.amounts import Batch
from site_agent.sources.lines import CHUNK_BYTES, LineReader, end_of_last_line, unit_bytes
from site_agent.sources.matching import LineRule
from site_agent.sources.tail.bookmark import FINGERPRINT_BYTES, Bookmark
from site_agent.sources.tail.logfile import WIDEST_UNIT_BYTES, LogFile, Stamp, stamp_of


class TruncatedError(Exception):
    """The file no longer holds what was counted."""


class Follower:
    """Each `read` takes the bookmark that the last one gave, and moves it behind its batch."""

    def __init__(self, file: LogFile, bookmark: Bookmark, rule: LineRule) -> None:
        self._file = file
        self._rule = rule
        # The file's stamp, while it has been read to its end.
        self.at_end: Stamp | None = None
        self._rewind(bookmark)

    def _rewind(self, bookmark: Bookmark) -> None:
        self._position = bookmark.offset
        self._cr_ends_lines = self._file.cr_ends_lines(bookmark.encoding, bookmark.hole)
        self._reader = LineReader(self._rule, bookmark.encoding, self._cr_ends_lines)
        after_cr = self._file.read_before(bookmark.offset).endswith("\r".encode(bookmark.encoding))
        self._reader.resume(after_cr, skips_line=bookmark.next_line_counted)

    def read(self, bookmark: Bookmark) -> tuple[Bookmark, Batch]:
        """Reads one chunk, or raises TruncatedError."""
        file, counted = self._file, bookmark
        stamp = stamp_of(file.status())
        # An unfinished line is read again, as it may have been overwritten: some writers fill
        # a file with NUL bytes in advance. Only one that is huge and growing is spared that.
        huge = self._position - bookmark.offset > CHUNK_BYTES
        if self.at_end and not (huge and stamp[0] > self.at_end[0]):
            self._rewind(bookmark)
        if not bookmark.first_line:
            bookmark = replace(bookmark, hole=file.hole())
        if self._position == 0:
            bookmark = replace(bookmark, encoding=file.encoding(bookmark.encoding))
            self._rewind(bookmark)
            self._position = bookmark.hole - bookmark.hole % WIDEST_UNIT_BYTES
        before = file.read_before(self._position)
        chunk = file.read(self._position, CHUNK_BYTES)
        at_end = len(chunk) < CHUNK_BYTES
        chunk = chunk[: len(chunk) - len(chunk) % unit_bytes(bookmark.encoding)]
        if end := end_of_last_line(chunk, bookmark.encoding, self._cr_ends_lines):
            bookmark = self._moved(bookmark, before, chunk, end)
        # Checked after the reads, so that a truncation just before them cannot slip through.
        if not file.packed and not file.holds(counted):
            raise TruncatedError
        self._position += len(chunk)
        self.at_end = stamp if at_end else None
        if at_end:
            bookmark = replace(bookmark, read_ns=stamp[1])
        if end and bookmark.next_line_counted:
            bookmark = replace(bookmark, next_line_counted=False)
        return bookmark, self._reader.feed(chunk)

    def finish(self, bookmark: Bookmark) -> tuple[Bookmark, Batch]:
        """Counts the last line, if it has no line break."""
        if bookmark.is_copy or not self._file.has_more_than(bookmark):
            return bookmark, Batch()
        return replace(bookmark, next_line_counted=True), self._reader.finish()

    def _moved(self, bookmark: Bookmark, before: bytes, chunk: bytes, end: int) -> Bookmark:
        """Hashes the very bytes that are counted, as the file may have changed since."""

        def read_before(offset: int) -> bytes:
            if (index := offset - self._position) < 0:
                return self._file.read_before(offset)
            return (before + chunk[max(0, index - FINGERPRINT_BYTES) : index])[-FINGERPRINT_BYTES:]

        return bookmark.moved_to(self._position + end, read_before)
