"""Finds the files that no pattern names, and into which rotation may have put a log's lines."""

import bisect
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from site_agent.sources.tail import names
from site_agent.sources.tail.bookmark import Bookmark
from site_agent.sources.tail.followed import FollowedFiles
from site_agent.sources.tail.logfile import file_id, is_at, is_shortage, status_of
from site_agent.sources.tail.names import Kin

_MAX_LOOKS = 10


class Folders:
    """Lists each folder once. `packed` has the matching compressed files by their logs' names."""

    def __init__(self, packed: Mapping[str, Sequence[str]]) -> None:
        self._packed = packed
        self._listings: dict[str, tuple[list[str], dict[int, str]]] = {}

    def rotated(self, log: str) -> Iterator[tuple[str, os.stat_result]]:
        """Of a file that is being compressed, only the plain form is listed."""
        folder, stem = names.folder_of(log), names.stem_of(log)
        listed = self._list(folder)[0]
        later = (listed[i] for i in range(bisect.bisect_left(listed, stem), len(listed)))
        beside = (folder + n for n in itertools.takewhile(lambda n: n.startswith(stem), later))
        name = names.name_of(log)
        elsewhere = [
            path
            for path in self._packed.get(name, ())
            if names.folder_of(path) != folder and not status_of(names.folder_of(path) + name)
        ]
        for path in itertools.chain(beside, elsewhere):
            if Kin.NONE < names.kin(path, log) < Kin.SAME and (status := status_of(path)):
                plain = names.unpacked(path)
                if plain in (path, log) or not status_of(plain):
                    yield path, status

    def is_matched_archive(self, path: str, log: str) -> bool:
        matched = self._packed.get(names.name_of(log), ())
        return names.name_of(path) in map(names.name_of, matched)

    def on_inodes(self, log: str, inodes: Iterable[int]) -> Iterator[tuple[str, os.stat_result]]:
        folder = names.folder_of(log)
        listed = self._list(folder)[1]
        for inode in inodes:
            if inode in listed and (status := status_of(folder + listed[inode])):
                yield folder + listed[inode], status

    def newest_rotated_ns(self, log: str) -> int:
        return max((status.st_mtime_ns for _, status in self.rotated(log)), default=0)

    def _list(self, folder: str) -> tuple[list[str], dict[int, str]]:
        if folder not in self._listings:
            found = _list_steadily(folder)
            self._listings[folder] = sorted(found), {inode: n for n, inode in found.items()}
        return self._listings[folder]


def _list_steadily(folder: str) -> dict[str, int]:
    """Inodes by name. Looks again if a rotation was under way."""
    found: dict[str, int] = {}
    try:
        for _ in range(_MAX_LOOKS):
            before = os.stat(folder).st_mtime_ns  # noqa: PTH116
            with os.scandir(folder) as entries:
                found = {entry.name: entry.inode() for entry in entries}
            if os.stat(folder).st_mtime_ns == before:  # noqa: PTH116
                break
    except OSError as error:
        if is_shortage(error):
            raise
    return found


def search(files: FollowedFiles, folders: Folders, bookmarks: Sequence[Bookmark]) -> None:
    """Adds to the table what may have been rotated out of one log since these bookmarks.

    A file that is named as rotated and newer than all that is counted is kept in any case. So is
    an archive like app-2.log.gz, if a pattern asks for it. Any other is kept only if it turns out
    to hold what a bookmark has counted.
    """
    since = min(bookmarks, key=lambda bookmark: bookmark.counted_ns)
    log, counted_ns = since.real_path, since.counted_ns
    since = replace(since, known_ns=min(bookmark.known_ns for bookmark in bookmarks))
    inodes = {
        entry.bookmark.inode
        for entry in files.table.of_log(log)
        if not entry.bookmark.missing_since or entry.bookmark.read_ns >= since.read_ns
    }
    were_empty = {bookmark.inode for bookmark in bookmarks if not bookmark.offset}
    found = dict(folders.on_inodes(log, inodes))
    found |= {path: s for path, s in folders.rotated(log) if s.st_mtime_ns > since.known_ns}
    for path, status in found.items():
        kin = names.kin(path, log)
        missed = status.st_mtime_ns > counted_ns and (
            kin is Kin.ROTATED or (kin is Kin.NUMBERED and folders.is_matched_archive(path, log))
        )
        # With nothing counted yet, only its name tells the file from a stranger on its inode.
        missed |= status.st_ino in were_empty and kin is not Kin.NONE and not names.is_packed(path)
        entry = files.table.by_file.get(file_id(status))
        if entry and entry.path != path and not is_at(entry.path, entry.file):
            if files.is_open(entry):
                entry.path = entry.real_path = path
            else:
                files.lose(entry)
        if not entry or not entry.file:
            files.add(file_id(status), path, path, since.successor().named(kin), is_kept=missed)
        elif missed and not entry.is_kept and entry in files.pending:
            files.table.keep(entry)
