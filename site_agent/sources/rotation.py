"""Finds where rotation has put the lines of a log that are not counted yet."""

import contextlib
import os
import re
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from site_agent.sources.follower import Follower, at_end
from site_agent.sources.logfile import FINGERPRINT_BYTES, Bookmark, FileId, LogFile

Found = tuple[LogFile, Bookmark]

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
    # With nothing counted yet, no content tells the file from a stranger on a reused inode.
    beside = _statuses(_listing(log.parent)) if bookmark.offset else _rotated_files(log)
    for path, status in [*beside, *_statuses(matched)]:
        if status.st_ino == bookmark.inode and (
            file := _open_if(
                path, taken, lambda f: bookmark.fits(f) if bookmark.offset else not f.packed
            )
        ):
            return file, bookmark
    return None


def find_copy(bookmark: Bookmark, taken: Container[FileId]) -> Found | None:
    """The copy that rotation made of the file, plain or in gzip."""
    if not bookmark.offset:
        return None
    log = Path(bookmark.real_path)
    # Twice, because the copy may be renamed or compressed between listing and opening.
    for _ in range(2):
        for path, status in _rotated_files(log):
            if status.st_mtime_ns >= bookmark.read_ns and (
                file := _open_if(path, taken, bookmark.fits)
            ):
                return file, replace(bookmark, is_copy=True)
    return None


def find_restored(bookmark: Bookmark, taken: Container[FileId]) -> Found | None:
    """The same content under the same name on a new inode, as after a move to another disk."""
    file = _open_if(Path(bookmark.path), taken, bookmark.fits) if bookmark.offset else None
    return (file, bookmark) if file else None


def find_short_copy(bookmark: Bookmark, taken: Container[FileId]) -> Found | None:
    """A copy that ends before the bookmark, because lines were read between copy and truncation.

    It holds nothing new, but must be known, or a glob would take it for a new file.
    """
    log = Path(bookmark.real_path)

    def is_short_copy(file: LogFile) -> bool:
        status = file.status()
        if file.packed or status.st_size > bookmark.offset:
            return False
        if status.st_size >= FINGERPRINT_BYTES:
            return bookmark.matches_head(file)
        return _is_generation(file.path, log) and status.st_mtime_ns <= bookmark.read_ns

    for path, _ in _rotated_files(log)[-1:]:
        if file := _open_if(path, taken, is_short_copy):
            return file, at_end(file, replace(bookmark, is_copy=True))
    return None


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

    def is_new(file: LogFile) -> bool:
        return (
            bool(file.head())
            and not any(other.matches_head(file) for other in counted)
            and not any(file.starts_like(relative.file) for relative in relatives)
        )

    for path, status in _rotated_files(log):
        if (
            status.st_mtime_ns > start.known_ns
            and _is_generation(path, log)
            and (file := _open_if(path, taken, is_new))
        ):
            yield file, start


def _rotated_files(log: Path) -> list[tuple[Path, os.stat_result]]:
    """Oldest first. While a file is being compressed, only its plain form is listed."""
    paths = {path for path in _listing(log.parent, log.stem) if may_be_copy(path, log)}
    whole = (path for path in paths if path.suffix != ".gz" or path.with_suffix("") not in paths)
    return sorted(_statuses(whole), key=lambda entry: (entry[1].st_mtime_ns, entry[0]))


def _listing(folder: Path, prefix: str = "") -> list[Path]:
    try:
        with os.scandir(folder) as entries:
            return [folder / entry.name for entry in entries if entry.name.startswith(prefix)]
    except OSError:
        return []


def _statuses(paths: Iterable[Path]) -> list[tuple[Path, os.stat_result]]:
    statuses = []
    for path in paths:
        with contextlib.suppress(OSError):
            statuses.append((path, path.stat()))
    return statuses


def _open_if(
    path: Path, taken: Container[FileId], wanted: Callable[[LogFile], bool]
) -> LogFile | None:
    try:
        file = LogFile(path)
    except OSError:
        return None
    with contextlib.suppress(OSError):
        if file.id not in taken and wanted(file):
            return file
    file.close()
    return None
