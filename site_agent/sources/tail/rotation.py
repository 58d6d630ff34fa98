"""Finds where rotation has put the lines of a log that are not counted yet."""

import contextlib
import os
import re
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

from site_agent.sources.tail.follower import Follower, at_end
from site_agent.sources.tail.logfile import FINGERPRINT_BYTES, Bookmark, FileId, LogFile, file_id

Found = tuple[LogFile, Bookmark]
_Entry = tuple[Path, os.stat_result]

_MAX_LOOKS = 10
_STAMP = r"[._-][0-9][0-9._T:-]*"


def may_be_copy(path: Path, log: Path) -> bool:
    """Whether the name is one that a copy of the log would get: app.log.old, or app.1.log."""
    if not path.name.startswith(log.stem) or path.parent != log.parent:
        return False
    name, stem, suffix = map(re.escape, (log.name, log.stem, log.suffix))
    return bool(re.fullmatch(rf"{name}[._-].+|{stem}{_STAMP}{suffix}(\.gz)?", path.name))


def _is_generation(path: Path, log: Path) -> bool:
    """Stricter, for where content cannot vouch for a file: app-2.log may be another worker's."""
    return bool(re.fullmatch(rf"{re.escape(log.name)}{_STAMP}(\.gz)?", path.name))


def newest_rotated_ns(log: Path) -> int:
    return max((status.st_mtime_ns for _, status in _rotated_files(log)), default=0)


def find_by_inode(
    bookmark: Bookmark, matched: Sequence[Path], taken: Container[FileId]
) -> Found | None:
    """The file itself, under its old name or another. Device numbers change with a reboot."""
    log = Path(bookmark.real_path)

    def listing() -> Iterable[_Entry]:
        # With nothing counted yet, no content tells the file from a stranger on a reused inode.
        beside = _statuses(_names(log.parent)) if bookmark.offset else _rotated_files(log)
        entries = chain(_statuses([log]), beside, _statuses(matched))
        return (entry for entry in entries if entry[1].st_ino == bookmark.inode)

    def is_it(file: LogFile) -> bool:
        return bookmark.fits(file) if bookmark.offset else not file.packed

    file = next(_search(log, listing, taken, is_it), None)
    return (file, bookmark) if file else None


def find_copy(bookmark: Bookmark, taken: Container[FileId]) -> Found | None:
    """The copy that rotation made of the file, plain or in gzip."""
    log = Path(bookmark.real_path)

    def listing() -> Iterable[_Entry]:
        # Where lines repeat, several files fit: the copy is the first one made since the last
        # read. But logrotate dates a gzip file by its stat before the copy, which may be earlier.
        entries = _rotated_files(log)
        since = [entry for entry in entries if entry[1].st_mtime_ns >= bookmark.read_ns]
        before = [e for e in entries if bookmark.known_ns < e[1].st_mtime_ns < bookmark.read_ns]
        return since + before[::-1]

    file = next(_search(log, listing, taken, bookmark.fits), None) if bookmark.offset else None
    return (file, replace(bookmark, is_copy=True)) if file else None


def find_restored(bookmark: Bookmark, taken: Container[FileId]) -> Found | None:
    """The same content under the same name on a new inode, as after a move to another disk."""
    log = Path(bookmark.path)
    files = _search(log, lambda: _statuses([log]), taken, bookmark.fits)
    file = next(files, None) if bookmark.offset else None
    return (file, bookmark) if file else None


def find_short_copy(bookmark: Bookmark, taken: Container[FileId]) -> Found | None:
    """A copy that ends before the bookmark, because lines were read between copy and truncation.

    It holds nothing new, but must be known, or it would be taken for a new file.
    """
    log = Path(bookmark.real_path)

    def listing() -> Iterable[_Entry]:
        entries = reversed(_rotated_files(log))
        return (entry for entry in entries if entry[1].st_mtime_ns > bookmark.known_ns)

    def is_short_copy(file: LogFile) -> bool:
        if len(file.head()) < min(bookmark.offset, FINGERPRINT_BYTES):
            # Too short for its content to tell.
            return _is_generation(file.path, log) and file.status().st_mtime_ns <= bookmark.read_ns
        return bookmark.matches_head(file) and file.size() <= bookmark.offset

    file = next(_search(log, listing, taken, is_short_copy), None) if bookmark.offset else None
    return (file, at_end(file, replace(bookmark, is_copy=True))) if file else None


def find_missed(
    bookmark: Bookmark, taken: Container[FileId], relatives: Sequence[Follower]
) -> Iterator[Found]:
    """The files that were begun and rotated away since the bookmark, unseen.

    `relatives` are the log's files that are being read: copies of them are not new.
    """
    log = Path(bookmark.real_path)
    start = bookmark.successor()
    # By their bookmarks too, as one of them may have been truncated since it was last read.
    counted = [b for b in (bookmark, *(relative.bookmark for relative in relatives)) if b.offset]
    known = [relative.file for relative in relatives]
    found: list[LogFile] = []

    def listing() -> Iterable[_Entry]:
        return (
            (path, status)
            for path, status in _rotated_files(log)
            if status.st_mtime_ns > start.known_ns and _is_generation(path, log)
        )

    def is_new(file: LogFile) -> bool:
        # A file that was found a moment ago may have been compressed and deleted since.
        deleted = [other for other in found if other.status().st_nlink == 0]
        return (
            bool(file.head())
            and not any(other.matches_head(file) for other in counted)
            and not any(file.starts_like(other) for other in known + deleted)
        )

    for file in _search(log, listing, taken, is_new):
        found.append(file)
        yield file, start


def _search(
    log: Path,
    listing: Callable[[], Iterable[_Entry]],
    taken: Container[FileId],
    wanted: Callable[[LogFile], bool],
) -> Iterator[LogFile]:
    """Opens the listed files that are wanted, and looks again if a rotation was under way."""
    for _ in range(_MAX_LOOKS):
        before = _folder_time(log)
        for path, status in listing():
            if file_id(status) in taken:
                continue
            try:
                file = LogFile(path)
            except OSError:
                continue
            try:
                keep = file.id == file_id(status) and wanted(file)
            except OSError:
                keep = False
            if keep:
                yield file
            else:
                file.close()
        if _folder_time(log) == before:
            return


def _folder_time(log: Path) -> list[int]:
    return [status.st_mtime_ns for _, status in _statuses([log.parent])]


def _rotated_files(log: Path) -> list[_Entry]:
    """Oldest first. While a file is being compressed, only its plain form is listed."""
    paths = {path for path in _names(log.parent, log.stem) if may_be_copy(path, log)}
    whole = (path for path in paths if path.suffix != ".gz" or path.with_suffix("") not in paths)
    return sorted(_statuses(whole), key=lambda entry: (entry[1].st_mtime_ns, entry[0]))


def _names(folder: Path, prefix: str = "") -> Iterator[Path]:
    with contextlib.suppress(OSError):
        names = os.listdir(folder)  # noqa: PTH208 (a Path for every name is slow in a full folder)
        yield from (folder / name for name in names if name.startswith(prefix))


def _statuses(paths: Iterable[Path]) -> Iterator[_Entry]:
    for path in paths:
        with contextlib.suppress(OSError):
            yield path, path.stat()
