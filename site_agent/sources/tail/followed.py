"""The table of files that are being read, and their bookmarks in the sink."""

import logging
import time
from collections.abc import Container, Iterator
from dataclasses import replace
from pathlib import Path

from site_agent.sources.amounts import Batch, Tally
from site_agent.sources.base import Sink
from site_agent.sources.matching import LineRule
from site_agent.sources.tail import rotation
from site_agent.sources.tail.follower import Follower, TruncatedError
from site_agent.sources.tail.logfile import Bookmark, FileId, LogFile
from tallywire.names import printable

log = logging.getLogger(__name__)

# Half of the usual limit of open files.
MAX_FILES = 512
# How long a file that no pattern matches any more must be silent before it is closed. A deleted
# one takes up disk space for as long as it is open.
RENAMED_IDLE_SECONDS = 3600.0
DELETED_IDLE_SECONDS = 30.0

FILE_KEY = "tail-file:"


class FollowedFiles:
    """Changes to the table reach the sink together, so that a crash never splits a rotation."""

    def __init__(self, sink: Sink, rule: LineRule) -> None:
        self._tally = Tally(sink)
        self._rule = rule
        self._followers: dict[FileId, Follower] = {}
        self._changes: dict[str, str | None] = {}

    def __contains__(self, file: object) -> bool:
        return file in self._followers

    def __iter__(self) -> Iterator[Follower]:
        return iter(list(self._followers.values()))

    def __len__(self) -> int:
        return len(self._followers)

    def is_full(self) -> bool:
        return len(self) >= MAX_FILES

    def add(self, file: LogFile, bookmark: Bookmark) -> None:
        self._followers[file.id] = follower = Follower(file, bookmark, self._rule)
        self._note(follower)

    def set_position(self, key: str, value: str | None) -> None:
        self._changes[key] = value

    def commit(self, batch: Batch | None = None) -> None:
        changes, self._changes = self._changes, {}
        self._tally.hand_in(batch or Batch(), changes)

    def read(self, follower: Follower) -> bool:
        """Counts one chunk of a file, and says whether there was anything to read."""
        if not follower.has_news():
            return False
        before = follower.bookmark
        at_start = follower.is_at_start()
        try:
            batch = follower.read()
        except TruncatedError:
            log.info("%s was truncated; reading it from its start", printable(before.path))
            self.add_copy(before)
            follower.restart()
            self.add_missed(before)
            batch = Batch()
        else:
            if at_start:
                # A file that was empty shows no sign of having been filled, copied and emptied.
                self.add_missed(replace(follower.bookmark, read_ns=before.read_ns))
        self._note(follower)
        self.commit(batch)
        return True

    def add_copy(self, bookmark: Bookmark) -> bool:
        """Goes on in the copy of a file that is gone or truncated, if there is one."""
        found = rotation.find_copy(bookmark, self) or rotation.find_short_copy(bookmark, self)
        if found:
            self.add(*found)
        return found is not None

    def add_missed(self, bookmark: Bookmark) -> None:
        """Adds the files of a log that came and went since the bookmark."""
        path = Path(bookmark.real_path)
        relatives = [
            follower
            for follower in self
            if follower.bookmark.real_path == bookmark.real_path
            or rotation.may_be_copy(follower.real_path, path)
        ]
        for found in rotation.find_missed(bookmark, self, relatives):
            self.add(*found)
            if self.is_full():
                break

    def forget(self, bookmark: Bookmark) -> None:
        """Keeps a file that is no longer followed from being taken for one that was missed."""
        for other in self.of_log(bookmark.real_path):
            other.bookmark = other.bookmark.after(bookmark)
            self._note(other)

    def of_log(self, real_path: str) -> list[Follower]:
        return [follower for follower in self if follower.bookmark.real_path == real_path]

    def close_idle(self, matched: Container[FileId], room_for: int) -> None:
        """Closes rotated files that have fallen silent, and sooner if new files need the room."""
        now = time.monotonic()
        rotated = [f for f in self if f.file.id not in matched]
        for follower in sorted(rotated, key=lambda f: f.active_at):
            try:
                if follower.has_news():
                    continue
                deleted = follower.file.status().st_nlink == 0
            except OSError:  # A network file system forgets a deleted file even while it is open.
                deleted = True
            patience = DELETED_IDLE_SECONDS if deleted else RENAMED_IDLE_SECONDS
            if now - follower.active_at >= patience or len(self) + room_for > MAX_FILES:
                self._remove(follower)

    def close(self) -> None:
        for follower in self:
            follower.file.close()

    def _remove(self, follower: Follower) -> None:
        del self._followers[follower.file.id]
        follower.file.close()
        self._changes[_key(follower)] = None
        self.forget(follower.bookmark)
        self.commit(follower.finish())

    def _note(self, follower: Follower) -> None:
        self._changes[_key(follower)] = follower.bookmark.dump()


def _key(follower: Follower) -> str:
    device, inode = follower.file.id
    return f"{FILE_KEY}{device}:{inode}"
