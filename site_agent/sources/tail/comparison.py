"""Compares an unknown file with the table's bookmarks, to give `identity` its facts."""

from dataclasses import replace

from site_agent.sources.tail import names
from site_agent.sources.tail.bookmark import (
    FINGERPRINT_BYTES,
    Bookmark,
    checkpoint,
    checkpoint_offsets,
    digest,
    first_line,
)
from site_agent.sources.tail.followed import FollowedFiles
from site_agent.sources.tail.identity import Content, Likeness, Original
from site_agent.sources.tail.logfile import LogFile, is_at, is_shortage, stamp_of
from site_agent.sources.tail.names import Kin
from site_agent.sources.tail.table import INDEXED_CHECKPOINTS, Entry


class Comparison:
    """`end` is the offset behind the file's last whole line."""

    def __init__(self, files: FollowedFiles, entry: Entry, file: LogFile, end: int) -> None:
        self._files = files
        self._entry = entry
        self._file = file
        self._end = end
        self._hole = file.hole()
        self._head = file.head()
        self._text = file.read(self._hole, FINGERPRINT_BYTES)
        self._offsets = list(checkpoint_offsets(self._hole, end))
        self._checkpoints: list[str] = []

    def hashes(self) -> list[str]:
        return [digest(self._head), *self._first_checkpoints(INDEXED_CHECKPOINTS)]

    def likeness(self, other: Entry) -> Likeness | None:
        """None if the two differ. Notices on the way if the other has lost its file."""
        bookmark = other.bookmark
        if self._end >= bookmark.offset:
            shared = bookmark.offset if bookmark.fits(self._head, self._file.read_before) else None
        else:
            shared = self._checked_prefix(bookmark)
        if shared is None:
            return None
        if other.file:
            try:
                with self._files.peek(other) as original:
                    if original.packed or original.holds(bookmark):
                        return self._beside(other, original)
                self._files.overwritten(other)
            except OSError as error:
                if is_shortage(error):
                    raise
                self._files.failed(other, error)
        return self._describe(bookmark, Original.IN_PLACE if other.file else Original.GONE, shared)

    def _beside(self, other: Entry, original: LogFile) -> Likeness | None:
        bookmark = other.bookmark
        is_read = other.stamp == stamp_of(original.status())
        end = bookmark.offset if is_read else original.end_of_lines(bookmark.encoding)
        shared = min(end, self._end)
        if original.read_before(shared) != self._file.read_before(shared):
            # They part after the bookmark: a deleted file that its writer still holds, say.
            if not original.is_deleted() or self._end < bookmark.offset:
                return None
            shared = bookmark.offset
        return replace(
            self._describe(bookmark, _whereabouts(other, original), shared),
            is_longer=self._end > end,
            is_shorter=self._end < end,
            shares_unread=shared > bookmark.offset,
        )

    def _describe(self, bookmark: Bookmark, original: Original, shared: int) -> Likeness:
        shared_bytes = max(0, shared - self._hole)
        kin = self._entry.kin(bookmark)
        if original is not Original.GONE and self._file.is_deleted():
            kin = min(kin, Kin.BACKUP)  # It has been replaced before it was read.
        return Likeness(
            bookmark,
            original,
            kin,
            Content.of(self._text[:shared_bytes]),
            shared_bytes,
            reaches_bookmark=self._end >= bookmark.offset,
        )

    def _checked_prefix(self, bookmark: Bookmark) -> int | None:
        """How far the hashes confirm a file that ends before the bookmark. None if they differ."""
        if bookmark.first_line and bookmark.first_line != first_line(self._text):
            return None
        checked = 0
        if len(self._head) == FINGERPRINT_BYTES <= self._end:
            if digest(self._head) != bookmark.head:
                return None
            checked = FINGERPRINT_BYTES
        if bookmark.first_line and bookmark.hole != self._hole:
            return None
        for count, (offset, theirs) in enumerate(
            zip(self._offsets, bookmark.checkpoints, strict=False), 1
        ):
            if self._first_checkpoints(count)[-1] != theirs:
                return None
            checked = max(checked, offset)
        return checked

    def _first_checkpoints(self, count: int) -> list[str]:
        for offset in self._offsets[len(self._checkpoints) : count]:
            self._checkpoints.append(checkpoint(self._file.read_before(offset)))
        return self._checkpoints[:count]


def _whereabouts(entry: Entry, file: LogFile) -> Original:
    if file.is_deleted():
        return Original.GONE
    if is_at(entry.bookmark.path, file.id):
        return Original.IN_PLACE
    kin = names.kin(entry.real_path, entry.bookmark.real_path)
    return {Kin.ROTATED: Original.ROTATED, Kin.BACKUP: Original.BACKUP}.get(kin, Original.ASIDE)
