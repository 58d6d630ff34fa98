"""`--tail`: decides which files to read, and from where."""

import json
import logging
import threading
import time
from collections.abc import Sequence
from functools import reduce
from pathlib import Path

from site_agent.sources.base import DRAIN_SECONDS, POLL_SECONDS, Sink
from site_agent.sources.matching import LineRule
from site_agent.sources.tail import rotation
from site_agent.sources.tail.followed import FILE_KEY, MAX_FILES, FollowedFiles
from site_agent.sources.tail.follower import Follower, at_end
from site_agent.sources.tail.logfile import Bookmark, FileId, LogFile
from site_agent.sources.tail.patterns import Pattern
from tallywire.errors import TallywireError, UsageError
from tallywire.names import printable

log = logging.getLogger(__name__)

# How long a new file that looks like a copy of a followed one waits for the truncation.
COPY_WAIT_SECONDS = 10.0
MAX_WARNINGS = 1000
# A glob over a large tree is expanded less often, so that it takes this share of a core at most.
_SCAN_SHARE = 0.02
_PATTERNS_KEY = "tail-patterns"


class TailSource:
    def __init__(
        self, sink: Sink, rule: LineRule, patterns: Sequence[str], from_start: bool = False
    ) -> None:
        self._patterns = [Pattern(pattern) for pattern in patterns]
        self._files = FollowedFiles(sink, rule)
        self._warned: set[str] = set()
        saved = dict(sink.positions())
        try:
            self._resume(saved)
            # Under a pattern of the last run, a file without a bookmark is one that came since.
            known = json.loads(saved.get(_PATTERNS_KEY, "[]"))
            old = self._match([p for p in self._patterns if p.text in known])
            for pattern in self._patterns:
                if pattern.text not in known:
                    self._begin(pattern, old, from_start)
        except BaseException:
            self._files.close()
            raise
        self._files.set_position(_PATTERNS_KEY, json.dumps([p.text for p in self._patterns]))
        self.scan()
        # At once: after a crash in the first second, the next run would start at a later end.
        sink.save()
        for pattern in self._patterns:
            log.info("Following %s", printable(pattern.text))
            if not pattern.files():
                self._warn(f"no file matches {pattern.text} yet; waiting for one")

    def run(self, stop: threading.Event) -> None:
        try:
            next_scan = 0.0
            while not stop.is_set():
                if time.monotonic() >= next_scan:
                    began = time.thread_time()
                    self.scan()
                    next_scan = time.monotonic() + (time.thread_time() - began) / _SCAN_SHARE
                if self.read(POLL_SECONDS):
                    stop.wait(POLL_SECONDS)
            self.scan()
            self.read(DRAIN_SECONDS)
        finally:
            self.close()

    def close(self) -> None:
        self._files.close()

    def read(self, seconds: float) -> bool:
        """Reads the files in turn for about this long at most, and says whether all are done."""
        deadline = time.monotonic() + seconds
        seen: set[Follower] = set()
        # A truncation adds the copy to the table while it is being read.
        while busy := sorted(set(self._files) - seen, key=lambda f: f.active_at):
            seen.update(busy)
            for follower in busy:
                if not self._read(follower):
                    continue
                if time.monotonic() >= deadline:
                    return False
                # Not again once at its end: chasing a busy writer line by line would take a core.
                if not follower.is_at_end():
                    busy.append(follower)
        return True

    def scan(self) -> None:
        """Opens the files that have appeared, and closes those that are done with."""
        matched = self._match(self._patterns)
        new = [path for file, path in matched.items() if file not in self._files]
        opened = [self._open_new(path) for path in new]
        self._files.close_idle(matched, room_for=opened.count(False))
        self._files.commit()

    def _resume(self, saved: dict[str, str]) -> None:
        matched = list(self._match(self._patterns).values())
        bookmarks = {key: Bookmark.load(saved[key]) for key in saved if key.startswith(FILE_KEY)}
        for key in bookmarks:
            self._files.set_position(key, None)
        wanted = [b for b in bookmarks.values() if any(p.covers(b.path) for p in self._patterns)]
        # All by inode first, so that no bookmark takes another's file for its copy.
        gone = []
        for bookmark in wanted:
            if found := rotation.find_by_inode(bookmark, matched, self._files):
                self._files.add(*found)
            else:
                gone.append(bookmark)
        lost = [bookmark for bookmark in gone if not self._resume_elsewhere(bookmark)]
        for bookmark in lost:
            self._files.forget(bookmark)
        for bookmark in gone:
            self._files.add_missed(reduce(Bookmark.after, lost, bookmark))

    def _resume_elsewhere(self, bookmark: Bookmark) -> bool:
        if self._files.add_copy(bookmark):
            return True
        if found := rotation.find_restored(bookmark, self._files):
            self._files.add(*found)
            return True
        self._warn(
            f"a file that was read as {bookmark.path} is gone or overwritten; "
            "any lines that it gained while the site was down are not counted"
        )
        return False

    def _begin(self, pattern: Pattern, old: dict[FileId, Path], from_start: bool) -> None:
        """Opens the files that are already there when a pattern is first used."""
        for identity, path in pattern.files().items():
            if identity in self._files or identity in old:
                continue
            try:
                file = self._open_plain(path)
            except FileNotFoundError:
                continue
            except OSError as error:
                raise TallywireError(printable(_cannot_read(path, error))) from error
            if file is None:
                if pattern.is_exactly(path):
                    raise UsageError(printable(_is_packed(path)))
                continue
            if self._files.is_full():
                file.close()
                raise UsageError(_TOO_MANY)
            start = _start_of(path)
            self._files.add(file, start if from_start else at_end(file, start))

    def _open_new(self, path: Path) -> bool:
        """Follows a new file from its start, if it is to be read. False if there is no room."""
        file = None
        try:
            file = self._open_plain(path)
            if file is None or file.id in self._files or self._awaits_truncation(file):
                return True
            if self._files.is_full():
                self._warn(_TOO_MANY)
                return False
            earlier = [follower.bookmark for follower in self._files.of_log(str(path.resolve()))]
            last = max(earlier, key=lambda b: max(b.read_ns, b.known_ns), default=None)
            self._files.add(file, last.successor() if last else _start_of(path))
            file = None
            if last:
                self._files.add_missed(last)
        except FileNotFoundError:
            pass
        except OSError as error:
            self._warn(_cannot_read(path, error))
        finally:
            if file:
                file.close()
        return True

    def _open_plain(self, path: Path) -> LogFile | None:
        file = LogFile(path)
        if not file.packed:
            return file
        file.close()
        if not any(rotation.may_be_copy(path, follower.real_path) for follower in self._files):
            self._warn(_is_packed(path))
        return None

    def _awaits_truncation(self, file: LogFile) -> bool:
        """Whether this may be the first half of a copy-and-truncate, caught by a wide glob."""
        path = file.path.resolve()
        fresh = time.time() - file.status().st_ctime < COPY_WAIT_SECONDS
        return any(
            (fresh and (not file.head() or file.starts_like(follower.file)))
            or not follower.is_intact()
            for follower in self._files
            if rotation.may_be_copy(path, follower.real_path)
        )

    def _read(self, follower: Follower) -> bool:
        try:
            return self._files.read(follower)
        except OSError as error:
            self._warn(_cannot_read(follower.file.path, error))
            return False

    @staticmethod
    def _match(patterns: Sequence[Pattern]) -> dict[FileId, Path]:
        return {file: path for pattern in patterns for file, path in pattern.files().items()}

    def _warn(self, message: str) -> None:
        if message not in self._warned and len(self._warned) < MAX_WARNINGS:
            self._warned.add(message)
            log.warning("%s", printable(message))


_TOO_MANY = f"--tail follows at most {MAX_FILES} files at once; narrow the glob, or add a site"


def _start_of(path: Path) -> Bookmark:
    real_path = path.resolve()
    return Bookmark(str(path), str(real_path), known_ns=rotation.newest_rotated_ns(real_path))


def _cannot_read(path: Path, error: OSError) -> str:
    return f"cannot read {path}: {error.strerror}; make it readable, or leave it out of --tail"


def _is_packed(path: Path) -> str:
    return f"--tail does not read the compressed file {path}; unpack it into --stdin"
