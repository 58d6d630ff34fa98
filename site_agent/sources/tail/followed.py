"""Keeps the table's files open, as far as descriptors go, and counts their lines."""

import contextlib
import errno
import logging
import math
import resource
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

from site_agent.sources.amounts import Batch, Tally
from site_agent.sources.base import Sink
from site_agent.sources.lines import LineReader, detect_encoding, end_of_last_line
from site_agent.sources.matching import MAX_LINE_LENGTH, LineRule
from site_agent.sources.tail import notices
from site_agent.sources.tail.bookmark import Bookmark
from site_agent.sources.tail.follower import Follower, TruncatedError
from site_agent.sources.tail.logfile import (
    FileId,
    LogFile,
    file_id,
    is_shortage,
    open_log,
    stamp_of,
    status_of,
)
from site_agent.sources.tail.names import Kin, is_packed
from site_agent.sources.tail.table import Entry, Table
from tallywire.names import printable

log = logging.getLogger(__name__)

MAX_OPEN_FILES = 512
# How long a file that no pattern matches any more must be silent before it is let go. A deleted
# one takes up disk space for as long as it is open.
RENAMED_IDLE_SECONDS = 3600.0
DELETED_IDLE_SECONDS = 30.0
# After this long without a line, a file is looked at only when the patterns are.
BUSY_SECONDS = 10.0


@dataclass
class Pending:
    """A file of which it is not yet decided where its uncounted lines begin."""

    is_matched: bool = False  # A pattern named it.
    is_old: bool = False  # It was there when its pattern was first used.
    due_at: float = 0  # When to look again if nothing changes.
    waiting_since: float | None = None
    lineless_bytes: int = 0  # Its size when it was last found to have no line break.
    original: Entry | None = None  # It may be a copy of this.


class FollowedFiles:
    """An entry's file is opened when needed, and the quietest is closed to make room for it."""

    def __init__(self, sink: Sink, rule: LineRule) -> None:
        self.table = Table(sink.positions())
        self.pending: dict[Entry, Pending] = {}
        self.busy: dict[Entry, None] = {}
        self.warn = notices.Warnings()
        self._tally = Tally(sink)
        self._rule = rule
        self._open: dict[Entry, LogFile] = {}
        self._followers: dict[Entry, Follower] = {}
        allowed = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._max_open = min(MAX_OPEN_FILES, allowed // 2) if allowed > 0 else MAX_OPEN_FILES

    def add(
        self, file: FileId, path: str, real_path: str, start: Bookmark, is_kept: bool = True
    ) -> Entry:
        entry = self.table.add(file, start, is_kept)
        entry.path, entry.real_path, entry.active_at = path, real_path, time.monotonic()
        self.pending[entry] = Pending()
        self.busy[entry] = None
        return entry

    def is_open(self, entry: Entry) -> bool:
        return entry in self._open

    def is_deleted(self, entry: Entry) -> bool:
        return entry in self._open and self._open[entry].is_deleted()

    def open(self, entry: Entry) -> LogFile:
        """Raises FileNotFoundError if the file is no longer where it was seen."""
        if entry not in self._open:
            if len(self._open) >= self._max_open:
                self._close_quietest(share=8)
            self._open[entry] = _reopen(entry)
        return self._open[entry]

    @contextlib.contextmanager
    def peek(self, entry: Entry) -> Iterator[LogFile]:
        """Like `open`, but closes no other file."""
        if entry in self._open:
            yield self._open[entry]
        else:
            with contextlib.closing(_reopen(entry)) as file:
                yield file

    def failed(self, entry: Entry, error: OSError) -> None:
        if isinstance(error, FileNotFoundError) or error.errno == errno.ESTALE:
            self.lose(entry)
        elif is_shortage(error):
            self.relieve(error)
        else:
            self.warn(notices.cannot_read(entry.path, error))
            self._close(entry)

    def relieve(self, shortage: OSError) -> None:
        self.warn(notices.cannot_read("", shortage))
        self._close_quietest(share=2)

    def look(self, entry: Entry) -> None:
        """Notes whether the file has changed."""
        if entry in self._open:
            status = self._open[entry].status()
        elif (found := status_of(entry.path)) and file_id(found) == entry.file:
            status = found
        else:
            raise FileNotFoundError
        if stamp_of(status) != entry.stamp:
            self.changed(entry)

    def changed(self, entry: Entry) -> None:
        """An archive or a backup is identified anew, as it may have been made again."""
        is_backup = entry.bookmark.is_aside and entry.kin(entry.bookmark) is Kin.BACKUP
        is_followed = entry.stamp is not None and entry not in self.pending
        is_remade = is_backup and (entry.bookmark.is_copy or not self.is_deleted(entry))
        if (is_remade and is_followed) or (entry.stamp and is_packed(entry.path)):
            self.lose(entry)
        else:
            self.wake(entry)

    def wake(self, entry: Entry) -> None:
        entry.stamp = None
        self.busy[entry] = None

    def read(self, entry: Entry) -> bool:
        """Counts one chunk of a file if it has news, and says whether it had."""
        try:
            if entry.file and entry.stamp:
                self.look(entry)
            if entry.file and not entry.stamp and entry not in self.pending:
                self.count_chunk(entry)
                return True
        except OSError as error:
            self.failed(entry, error)
        if entry.stamp and time.monotonic() - entry.active_at > BUSY_SECONDS:
            self.busy.pop(entry, None)
        return False

    def count_chunk(self, entry: Entry) -> None:
        file = self.open(entry)
        if entry not in self._followers:
            self._followers[entry] = Follower(file, entry.bookmark, self._rule)
        follower = self._followers[entry]
        try:
            bookmark, batch = follower.read(entry.bookmark)
        except TruncatedError:
            self.overwritten(entry)
            return
        entry.stamp, entry.active_at = follower.at_end, time.monotonic()
        self.table.update(entry, bookmark)
        if entry.stamp and not bookmark.offset:
            self.pending.setdefault(entry, Pending())
        self.commit(batch)

    def tell_of_first_line(self, entry: Entry) -> None:
        """Passes on what is amiss with an unfinished first line, such as a CR that ends no line."""
        head = self.open(entry).read(0, MAX_LINE_LENGTH)
        encoding = detect_encoding(head, entry.bookmark.encoding)
        if head and not end_of_last_line(head, encoding):
            self.commit(LineReader(self._rule, encoding).feed(head))

    def overwritten(self, entry: Entry) -> None:
        """Parts a bookmark from its file, which becomes an unknown one."""
        log.info("%s was truncated or overwritten", printable(entry.path))
        identity, file = entry.file, self._open.pop(entry, None)
        self.table.update(entry, replace(entry.bookmark, is_copy=True, superseded=True))
        self.lose(entry)
        if identity:
            start = entry.bookmark.successor().named(entry.kin(entry.bookmark))
            successor = self.add(identity, entry.path, entry.real_path, start)
            if file:
                self._open[successor] = file

    def lose(self, entry: Entry) -> None:
        self._close(entry)
        self.pending.pop(entry, None)
        self.busy.pop(entry, None)
        self.table.lose(entry)

    def drop(self, entry: Entry) -> None:
        self.lose(entry)
        self.table.remove(entry)

    def let_go_if_idle(self, entry: Entry, hurry: bool) -> None:
        """For a file that no pattern matches. In a `hurry`, one that is read counts as idle."""
        try:
            self.look(entry)
            is_waiting = entry in self.pending and self.pending[entry].due_at < math.inf
            if not entry.file or not entry.stamp or is_waiting:
                return
            patience = DELETED_IDLE_SECONDS if self.is_deleted(entry) else RENAMED_IDLE_SECONDS
            if hurry or time.monotonic() - entry.active_at >= patience:
                self._let_go(entry)
        except OSError as error:
            self.failed(entry, error)

    def commit(self, batch: Batch | None = None, positions: dict[str, str] | None = None) -> None:
        self._tally.hand_in(batch or Batch(), self.table.take_changes() | (positions or {}))

    def finish(self) -> None:
        """Tells what only the end of the run shows."""
        self._tally.finish()
        if entry := next(filter(self._ends_in_mid_line, self.table.by_file.values()), None):
            self.warn(notices.is_unfinished(entry.path))

    def close(self) -> None:
        for entry in list(self._open):
            self._close(entry)

    def _ends_in_mid_line(self, entry: Entry) -> bool:
        is_waiting = entry in self.pending and self.pending[entry].original
        if is_waiting or not entry.stamp or entry.stamp[0] <= entry.bookmark.offset:
            return False
        with contextlib.suppress(OSError), self.peek(entry) as file:
            return not entry.bookmark.next_line_counted and file.has_more_than(entry.bookmark)
        return False

    def _let_go(self, entry: Entry) -> None:
        """Counts a last line that has no line break, unless another file will."""
        bookmark, batch, is_deleted = entry.bookmark, Batch(), self.is_deleted(entry)
        pending = self.pending.get(entry)
        has_heir = pending and (pending.original or (is_deleted and status_of(bookmark.path)))
        if entry.is_kept and not has_heir:
            follower = Follower(self.open(entry), bookmark, self._rule)
            with contextlib.suppress(TruncatedError):
                moved = bookmark
                while not follower.at_end:
                    moved, _ = follower.read(moved)
                    if moved.offset != bookmark.offset:
                        return  # A line has come at the last moment.
                bookmark, batch = follower.finish(moved)
        self.table.update(entry, bookmark)
        self.lose(entry)
        # A deleted file is searched for once more: rsync brings app.log.1 after the new app.log.
        if not is_deleted:
            self.table.give_up([entry], time.time())
        self.commit(batch)

    def _close_quietest(self, share: int) -> None:
        """A file that its path no longer leads to goes last, as it may not be found again."""

        def worth(entry: Entry) -> tuple[bool, bool, int]:
            status = status_of(entry.path)
            astray = not status or file_id(status) != entry.file
            unread = entry.stamp is None or (status is not None and stamp_of(status) != entry.stamp)
            return unread and astray, unread or astray, entry.bookmark.read_ns

        for entry in sorted(self._open, key=worth)[: len(self._open) // share + 1]:
            self._close(entry)

    def _close(self, entry: Entry) -> None:
        self._followers.pop(entry, None)
        if file := self._open.pop(entry, None):
            file.close()


def _reopen(entry: Entry) -> LogFile:
    file = open_log(entry.path)
    if file.id != entry.file:
        file.close()
        raise FileNotFoundError
    return file
