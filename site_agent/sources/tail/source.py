"""`--tail`: keeps the table in step with the files that the patterns match, and reads them."""

import contextlib
import json
import logging
import os
import threading
import time
from collections.abc import Collection, Sequence

from site_agent.sources.base import DRAIN_SECONDS, POLL_SECONDS, Sink
from site_agent.sources.matching import LineRule
from site_agent.sources.tail import names, notices, table
from site_agent.sources.tail.bookmark import Bookmark
from site_agent.sources.tail.followed import FollowedFiles, Pending
from site_agent.sources.tail.logfile import FileId, open_log
from site_agent.sources.tail.names import Kin
from site_agent.sources.tail.newcomers import Newcomers
from site_agent.sources.tail.patterns import Matches, Pattern, match
from site_agent.sources.tail.rotation import Folders
from site_agent.sources.tail.table import Entry
from tallywire.errors import TallywireError, UsageError
from tallywire.names import printable

log = logging.getLogger(__name__)

# A glob over a large tree is expanded less often, so that it takes this share of a core at most.
_SCAN_SHARE = 0.02
_PATTERNS_KEY = "tail-patterns"


class TailSource:
    def __init__(
        self, sink: Sink, rule: LineRule, patterns: Sequence[str], from_start: bool = False
    ) -> None:
        self._patterns = [Pattern(pattern) for pattern in patterns]
        self._files = FollowedFiles(sink, rule)
        self._table = self._files.table
        self._newcomers = Newcomers(self._files)
        self._packed: set[str] = set()
        self._packed_by_log: dict[str, list[str]] = {}
        for entry in self._table.without_file():
            if not any(pattern.covers(entry.bookmark.path) for pattern in self._patterns):
                self._table.remove(entry)
        # Under a pattern of the last run, a file without a bookmark is one that came since.
        known = json.loads(sink.positions().get(_PATTERNS_KEY, "[]"))
        first_seen = self._check_new_patterns(known)
        try:
            self._update(self._match(), old=() if from_start else first_seen)
        except BaseException:
            self.close()
            raise
        self._files.commit(positions={_PATTERNS_KEY: json.dumps([p.text for p in self._patterns])})
        # At once: after a crash in the first second, the next run would start at a later end.
        sink.save()
        for pattern in self._patterns:
            log.info("Following %s", printable(pattern.text))
            if not match([pattern]):
                self._files.warn(f"no file matches {pattern.text} yet; waiting for one")

    def run(self, stop: threading.Event) -> None:
        try:
            next_scan = 0.0
            while not stop.is_set():
                if time.monotonic() >= next_scan:
                    began = time.thread_time()
                    matched = self._match()
                    # Only what every scan costs, or a burst of new files would delay the next.
                    next_scan = time.monotonic() + (time.thread_time() - began) / _SCAN_SHARE
                    self._update(matched)
                if self.read(POLL_SECONDS):
                    stop.wait(POLL_SECONDS)
            # Twice, as the first read may find a truncation.
            for _ in range(2):
                self.scan()
                self.read(DRAIN_SECONDS / 2)
            self._files.finish()
        finally:
            self.close()

    def close(self) -> None:
        self._files.close()

    def scan(self) -> None:
        """Takes up the files that have appeared or changed, and lets go of those that are done."""
        self._update(self._match())

    def read(self, seconds: float) -> bool:
        """Reads the files in turn for about this long at most, and says whether all are done."""
        deadline = time.monotonic() + seconds
        busy = sorted(self._files.busy, key=lambda entry: entry.active_at)
        for entry in busy:
            if not self._files.read(entry):
                continue
            if time.monotonic() >= deadline:
                return False
            # Not again once at its end: chasing a busy writer line by line would take a core.
            if entry.stamp is None:
                busy.append(entry)
        return True

    def _check_new_patterns(self, known: list[str]) -> set[FileId]:
        """Gives the files that only new patterns match, and raises if one cannot be followed."""
        old = match([pattern for pattern in self._patterns if pattern.text in known])
        files: set[FileId] = set()
        for pattern in self._patterns:
            for file, (path, _) in ({} if pattern.text in known else match([pattern])).items():
                if file not in old and _is_plain(pattern, path):
                    files.add(file)
        if len(files) > table.MAX_FILES:
            raise UsageError(notices.too_many(table.MAX_FILES))
        return files

    def _match(self) -> Matches:
        return match(self._patterns, self._table.under_path)

    def _update(self, matched: Matches, old: Collection[FileId] = ()) -> None:
        self._compare(matched, old)
        self._newcomers.settle(lambda: Folders(self._packed_by_log))

    def _compare(self, matched: Matches, old: Collection[FileId]) -> None:
        """Notes how the matching files differ from the table."""
        packed = {f: path for f, (path, _) in matched.items() if names.is_packed(path)}
        for file, entry in list(self._table.by_file.items()):
            if file not in matched or file in packed:
                self._files.let_go_if_idle(entry, hurry=self._table.is_full())
                continue
            path, stamp = matched[file]
            if path != entry.path:
                self._renamed(entry, path)
                if entry.file and stamp != entry.stamp:
                    self._files.wake(entry)
            elif stamp != entry.stamp:
                self._files.changed(entry)
            if not entry.is_kept and entry in self._files.pending:
                self._table.keep(entry)
        new = [f for f in matched if f not in self._table.by_file and f not in packed]
        appeared = self._index_packed(set(packed.values()))
        folders = Folders(self._packed_by_log)
        try:
            # Shortest first, so that a log is known before the files that are named after it.
            for file in sorted(new, key=lambda file: len(names.name_of(matched[file][0]))):
                self._add(file, matched[file][0], folders, is_old=file in old)
        except OSError as error:
            if old:
                raise TallywireError(notices.cannot_read("", error)) from error
            self._files.relieve(error)
        for path in appeared:
            if not self._table.is_named_after_a_log(path):
                self._files.warn(notices.is_packed(path))
        if forgotten := self._table.expire(time.time()):
            log.info("Forgot the bookmarks of %d files that are long gone", forgotten)

    def _index_packed(self, packed: set[str]) -> set[str]:
        """Gives those that have appeared."""
        before, self._packed = self._packed, packed
        if packed != before:
            self._packed_by_log = {}
            for path in packed:
                for name in names.possible_logs(path):
                    self._packed_by_log.setdefault(name, []).append(path)
        return packed - before

    def _renamed(self, entry: Entry, path: str) -> None:
        if not self._files.is_open(entry):
            # Only an open file keeps its inode from being reused.
            self._files.lose(entry)
            return
        entry.path, entry.real_path = path, os.path.realpath(path)
        if (kin := entry.kin(entry.bookmark)) in (Kin.NONE, Kin.SAME):
            self._table.update(entry, entry.bookmark.of_log(path, entry.real_path))
        else:
            self._table.update(entry, entry.bookmark.named(kin))

    def _add(self, file: FileId, path: str, folders: Folders, is_old: bool) -> None:
        if self._table.is_full():
            self._files.warn(notices.too_many(table.MAX_FILES))
            return
        real_path = os.path.realpath(path)
        start = self._table.start_of(path, real_path) or Bookmark(
            path, real_path, known_ns=folders.newest_rotated_ns(real_path)
        )
        entry = self._files.add(file, path, real_path, start)
        self._files.pending[entry] = Pending(is_matched=True, is_old=is_old)


def _is_plain(pattern: Pattern, path: str) -> bool:
    try:
        with contextlib.closing(open_log(path)) as file:
            if file.packed and pattern.is_exactly(path):
                raise UsageError(printable(notices.is_packed(path)))
            return not file.packed
    except FileNotFoundError:
        return False
    except OSError as error:
        raise TallywireError(printable(notices.cannot_read(path, error))) from error
