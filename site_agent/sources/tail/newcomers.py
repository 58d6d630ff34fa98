"""Puts each unknown file to `identity`, and does what it says."""

import bisect
import logging
import math
import os
import time
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter

from site_agent.sources.lines import CHUNK_BYTES
from site_agent.sources.tail import names, notices, rotation
from site_agent.sources.tail.bookmark import Bookmark
from site_agent.sources.tail.comparison import Comparison
from site_agent.sources.tail.followed import FollowedFiles
from site_agent.sources.tail.identity import Action, Newcomer, Original, Verdict, decide
from site_agent.sources.tail.logfile import LogFile, Stamp, is_at, is_shortage, stamp_of, status_of
from site_agent.sources.tail.names import Kin
from site_agent.sources.tail.table import Entry
from tallywire.names import printable

log = logging.getLogger(__name__)

# Identifying one file can show that another has moved, which calls for a further round.
_MAX_ROUNDS = 10
_RETRY_SECONDS = 1.0
# When to search again for a file that was not found: rsync brings app.log.1 after the new app.log.
_SEARCH_AGAIN_SECONDS = (1, 10, 60, 600)
_DUE_AT = itemgetter(0)


class Newcomers:
    def __init__(self, files: FollowedFiles) -> None:
        self._files = files
        self._table = files.table
        # Each unknown file's stamp from before the search for its log's rotated files.
        self._stamps: dict[Entry, Stamp] = {}
        self._to_search: list[Bookmark] = []
        self._to_search_later: list[tuple[float, Bookmark]] = []  # Soonest first.
        for entry in self._table.without_file():
            self._search_later(entry.bookmark, time.time() - entry.bookmark.missing_since)

    def settle(self, new_folders: Callable[[], rotation.Folders]) -> None:
        """Pairs the bookmarks that have lost their files with the files that have no bookmark."""
        searched: set[Entry] = set()
        due = bisect.bisect(self._to_search_later, time.monotonic(), key=_DUE_AT)
        self._to_search += [bookmark for _, bookmark in self._to_search_later[:due]]
        del self._to_search_later[:due]
        try:
            for turn in range(_MAX_ROUNDS):
                lost = [entry for entry in self._table.lost if entry not in searched]
                if turn and not lost and not self._to_search:
                    break
                searched.update(lost)
                self._search(new_folders(), [entry.bookmark for entry in lost])
                self._identify_all()
        except OSError as error:  # For want of descriptors. All is tried again at the next look.
            self._files.relieve(error)
        else:
            in_vain = [entry for entry in self._table.lost if entry in searched]
            for entry in (entry for entry in in_vain if entry.is_kept):
                self._search_later(entry.bookmark)
                if entry.bookmark.offset and entry.stamp is None:
                    self._files.warn(notices.is_gone(entry.bookmark.path))
            self._table.give_up(in_vain, time.time())
        self._files.commit()

    def _search_later(self, bookmark: Bookmark, missing_seconds: float = 0) -> None:
        for seconds in _SEARCH_AGAIN_SECONDS:
            if seconds > missing_seconds:
                due_at = time.monotonic() + seconds - missing_seconds
                bisect.insort(self._to_search_later, (due_at, bookmark), key=_DUE_AT)

    def _search(self, folders: rotation.Folders, lost: list[Bookmark]) -> None:
        # A file that was empty shows no sign of having been filled, copied and emptied.
        changed = [entry for entry in self._files.pending if entry.stamp is None]
        self._stamps = {e: stamp_of(status) for e in changed if (status := status_of(e.path))}
        for entry in changed:
            self._follow_links(entry)
        logs: dict[str, list[Bookmark]] = {}
        for bookmark in [*lost, *self._to_search, *(entry.bookmark for entry in changed)]:
            logs.setdefault(bookmark.real_path, []).append(bookmark)
        for bookmarks in logs.values():
            rotation.search(self._files, folders, bookmarks)
        self._to_search = []

    def _follow_links(self, entry: Entry) -> None:
        """A link to the log's folder may have been repointed, with the log's inode unchanged."""
        if entry.path == entry.bookmark.path and is_at(entry.path, entry.file):
            entry.real_path = os.path.realpath(entry.path)
            if entry.real_path != entry.bookmark.real_path:
                self._table.update(entry, replace(entry.bookmark, real_path=entry.real_path))

    def _identify_all(self) -> None:
        now = time.monotonic()
        due = [entry for entry in self._files.pending if self._is_due(entry, now)]
        due.sort(key=lambda e: (self._may_be_copy(e), _modified_ns(e), e.path))
        # The surest claims first, so that no file takes the bookmark of another: a file on the
        # bookmark's inode, then a compressed one, then logs before the files named after them.
        for entry in due:
            is_backup = entry.kin(entry.bookmark) is Kin.BACKUP
            if self._table.has_lost_file_on(entry.bookmark.inode) and not is_backup:
                self._try(entry, resume_only=True)
        for entry in due:
            if names.is_packed(entry.path):
                self._try(entry, resume_only=True)
        for entry in due:
            self._try(entry)

    def _may_be_copy(self, entry: Entry) -> bool:
        return entry.bookmark.is_aside or self._table.is_named_after_a_log(entry.real_path)

    def _is_due(self, entry: Entry, now: float) -> bool:
        pending = self._files.pending[entry]
        if entry.stamp is None or now >= pending.due_at:
            return True
        original = pending.original
        return original is not None and (not original.file or self._files.is_deleted(original))

    def _try(self, entry: Entry, resume_only: bool = False) -> None:
        if entry not in self._files.pending:
            return
        try:
            self._identify(entry, resume_only)
        except OSError as error:
            if is_shortage(error):
                raise
            self._files.failed(entry, error)
            if not entry.file or resume_only:
                return
            if names.is_packed(entry.path):
                self._files.drop(entry)
            elif entry in self._files.pending and (status := status_of(entry.path)):
                self._leave(entry, stamp_of(status), _RETRY_SECONDS)

    def _identify(self, entry: Entry, resume_only: bool) -> None:
        file = self._files.open(entry)
        status, pending = file.status(), self._files.pending[entry]
        if file.packed and not entry.bookmark.is_aside:
            self._files.warn(notices.is_packed(entry.path))
            self._leave(entry, stamp_of(status), math.inf, original=entry)
            return
        # A huge first line is not searched again each time that it grows.
        searched = (
            pending.lineless_bytes if CHUNK_BYTES < pending.lineless_bytes < status.st_size else 0
        )
        end = file.end_of_lines(file.encoding(entry.bookmark.encoding), searched)
        if not end:
            if not resume_only:
                self._leave_without_lines(entry, stamp_of(status))
            return
        if pending.is_old and not self._table.has_lost_files() and not self._may_be_copy(entry):
            self._follow(entry, file.bookmark_at_end(_begun(entry)))
            return
        comparison = Comparison(self._files, entry, file, end)
        others = self._table.lookalikes(entry, status.st_mtime_ns, comparison.hashes())
        likes = [(like, other) for other in others if (like := comparison.likeness(other))]
        now = time.monotonic()
        newcomer = Newcomer(
            entry.real_path,
            status.st_ino,
            end,
            status.st_mtime_ns,
            silent_seconds=max(0, time.time() - status.st_ctime),
            waited_seconds=0 if pending.waiting_since is None else now - pending.waiting_since,
        )
        verdict = decide(newcomer, [like for like, _ in likes])
        other = next((other for like, other in likes if like is verdict.likeness), None)
        if not resume_only or verdict.action is Action.RESUME:
            self._obey(entry, file, stamp_of(status), verdict, other)

    def _obey(
        self, entry: Entry, file: LogFile, stamp: Stamp, verdict: Verdict, other: Entry | None
    ) -> None:
        pending = self._files.pending[entry]
        if verdict.action is Action.RESUME and verdict.likeness and other:
            bookmark = _inherited(entry, other.bookmark)
            if pending.is_matched and _has_grown_by_itself(entry, other, stamp):
                bookmark = bookmark.of_log(entry.path, entry.real_path)
            if verdict.likeness.original is Original.GONE and (other.stamp or not other.file):
                self._table.hand_over(other)
            self._follow(entry, bookmark)
        elif verdict.action is Action.SKIP or (pending.is_old and verdict.seconds < math.inf):
            is_copy = verdict.action is Action.SKIP and entry.bookmark.is_aside
            self._follow(entry, file.bookmark_at_end(replace(entry.bookmark, is_copy=is_copy)))
        elif verdict.action is Action.WAIT and other:
            if pending.waiting_since is None:
                pending.waiting_since = time.monotonic()
                log.info(
                    "%s repeats the lines of %s; it waits, as it may be a copy",
                    printable(entry.path),
                    printable(other.bookmark.path),
                )
            # An original that is gone already can give no sign.
            is_there = verdict.likeness and verdict.likeness.original is not Original.GONE
            self._leave(entry, stamp, verdict.seconds, other if is_there else entry)
        elif entry.is_kept:
            start = entry.bookmark
            self._supersede(entry)
            self._follow(entry, _begun(entry))
            if entry in self._stamps and self._stamps[entry] != stamp_of(file.status()):
                self._to_search.append(start)
        else:
            if entry.kin(entry.bookmark) is Kin.NUMBERED and stamp[1] > entry.bookmark.counted_ns:
                self._files.warn(notices.may_be_rotated(entry.path, entry.bookmark.path))
            self._files.drop(entry)

    def _follow(self, entry: Entry, bookmark: Bookmark) -> None:
        """Reads at once, so that the next file can be compared with this one's bookmark."""
        del self._files.pending[entry]
        self._table.keep(entry)
        self._table.update(entry, bookmark)
        self._files.wake(entry)
        self._files.count_chunk(entry)

    def _leave_without_lines(self, entry: Entry, stamp: Stamp) -> None:
        if not entry.is_kept:
            self._files.drop(entry)
            return
        self._supersede(entry)
        self._files.tell_of_first_line(entry)
        self._files.pending[entry].lineless_bytes = stamp[0]
        if searched_at := self._stamps.get(entry):
            stamp = searched_at
            self._table.update(entry, replace(_begun(entry), read_ns=stamp[1]))
        self._leave(entry, stamp, math.inf)

    def _leave(
        self, entry: Entry, stamp: Stamp, seconds: float, original: Entry | None = None
    ) -> None:
        pending, now = self._files.pending[entry], time.monotonic()
        pending.due_at, pending.original, pending.is_old = now + seconds, original, False
        if entry.stamp is None:
            entry.active_at = now
        entry.stamp = stamp

    def _supersede(self, entry: Entry) -> None:
        """Notes that the log's name has been seen without the text of its earlier files."""
        if entry.bookmark.is_aside or not is_at(entry.bookmark.path, entry.file):
            return
        for other in self._table.of_log(entry.bookmark.real_path):
            if other not in self._files.pending and not other.bookmark.superseded:
                emptied = other.bookmark.inode == entry.bookmark.inode
                self._table.update(other, replace(other.bookmark, superseded=True, is_copy=emptied))


def _modified_ns(entry: Entry) -> int:
    return status.st_mtime_ns if (status := status_of(entry.path)) else 0


def _begun(entry: Entry) -> Bookmark:
    return replace(entry.bookmark, known_ns=entry.bookmark.counted_ns)


def _has_grown_by_itself(entry: Entry, before: Entry, stamp: Stamp) -> bool:
    """Whether a file with a backup's name has gained lines, and so is a log: app.log.errors."""
    is_same = before.path == entry.path and before.bookmark.inode == entry.bookmark.inode
    has_grown = before.stamp is not None and stamp[0] > before.stamp[0]
    return is_same and has_grown and entry.kin(before.bookmark) is Kin.BACKUP


def _inherited(heir: Entry, bookmark: Bookmark) -> Bookmark:
    """A file that is named after the bookmark's log stays part of it. Any other is its own log."""
    own, kin = heir.bookmark, heir.kin(bookmark)
    bookmark = replace(bookmark, inode=own.inode, missing_since=0)
    if kin is Kin.SAME or (kin is Kin.NONE and not own.is_aside):
        known_ns = bookmark.known_ns if kin is Kin.SAME else own.known_ns
        return replace(bookmark, known_ns=known_ns).of_log(own.path, own.real_path)
    # The log's folder may have moved, and the heir with it.
    log = own if own.is_aside and own.path == bookmark.path else bookmark
    return replace(bookmark, real_path=log.real_path).named(kin)
