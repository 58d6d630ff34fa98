"""The table of bookmarks, with the file that each belongs to. No I/O."""

import itertools
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace

from site_agent.sources.tail import names
from site_agent.sources.tail.bookmark import Bookmark
from site_agent.sources.tail.names import Kin

MAX_FILES = 50_000
# A bookmark outlasts its file, whose lines may turn up again.
MAX_MISSING = 50_000
MISSING_SECONDS = 30 * 86_400
# A newcomer is compared with this many bookmarks at most for each thing that they have in common.
MAX_LOOKALIKES = 16
# The checkpoints up to 32 KiB find a bookmark. The fourth, at 256 bytes, finds it for a short copy.
INDEXED_CHECKPOINTS = 11

_KEY = "tail-file:"


@dataclass(eq=False)
class Entry:
    """A bookmark and its file. `Table` alone changes `bookmark` and `file`."""

    key: str
    bookmark: Bookmark
    file: tuple[int, int] | None = None  # Device and inode; None while the file is lost.
    path: str = ""  # Where the file was last seen, and the same with its links resolved.
    real_path: str = ""
    stamp: tuple[int, int] | None = None  # Size and time, while it has nothing more to read.
    active_at: float = 0
    # False for a file that may be none of ours, or whose bookmark has gone to another file.
    is_kept: bool = True

    def kin(self, log: Bookmark) -> Kin:
        return Kin.SAME if self.path == log.path else names.kin(self.real_path, log.real_path)


class Table:
    """Collects its changes, so that they reach the sink together with the lines they stand for."""

    def __init__(self, saved: Mapping[str, str]) -> None:
        self.by_file: dict[tuple[int, int], Entry] = {}
        # Dictionaries serve as sets that keep their order.
        self.lost: dict[Entry, None] = {}  # Their files have yet to be searched for.
        self._missing: dict[Entry, None] = {}
        self._index: dict[Hashable, dict[Entry, None]] = {}
        self._changes: dict[str, Bookmark | None] = {}
        taken = set(saved)
        self._keys = (key for n in itertools.count() if (key := f"{_KEY}{n}") not in taken)
        entries = [Entry(key, Bookmark.load(saved[key])) for key in saved if key.startswith(_KEY)]
        for entry in sorted(entries, key=lambda e: (e.bookmark.missing_since, e.bookmark.read_ns)):
            (self._missing if entry.bookmark.missing_since else self.lost)[entry] = None
            self._reindex(entry, (), _traits(entry.bookmark))

    def without_file(self) -> list[Entry]:
        return [*self.lost, *self._missing]

    def has_lost_files(self) -> bool:
        return bool(self.lost or self._missing)

    def is_full(self) -> bool:
        return len(self.by_file) >= MAX_FILES

    def add(self, file: tuple[int, int], bookmark: Bookmark, is_kept: bool = True) -> Entry:
        bookmark = replace(bookmark, inode=file[1])
        entry = self.by_file[file] = Entry(next(self._keys), bookmark, file, is_kept=is_kept)
        self._reindex(entry, (), _traits(bookmark))
        self.update(entry, bookmark)
        return entry

    def update(self, entry: Entry, bookmark: Bookmark) -> None:
        if _indexed(entry.bookmark) != _indexed(bookmark):
            old, new = _traits(entry.bookmark), _traits(bookmark)
            self._reindex(entry, old - new, new - old)
        entry.bookmark = bookmark
        if entry.is_kept:
            self._changes[entry.key] = bookmark

    def keep(self, entry: Entry) -> None:
        entry.is_kept = True
        self._changes[entry.key] = entry.bookmark

    def hand_over(self, entry: Entry) -> None:
        """Forgets a bookmark that another file goes on from. An open file is still read."""
        if entry.file:
            entry.is_kept = False
            self._changes[entry.key] = None
        else:
            self.remove(entry)

    def lose(self, entry: Entry) -> None:
        if entry.file:
            del self.by_file[entry.file]
        entry.file = None
        self.lost[entry] = None

    def give_up(self, entries: Iterable[Entry], now: float) -> None:
        """Ends the search for these entries' files."""
        for entry in entries:
            bookmark = entry.bookmark
            # An empty file's bookmark only dates its log's rotations, as any other file's does.
            if entry.is_kept and (bookmark.offset or not self._has_file(bookmark.real_path)):
                del self.lost[entry]
                self._missing[entry] = None
                self.update(entry, replace(bookmark, missing_since=now))
            else:
                self.remove(entry)

    def expire(self, now: float) -> int:
        """Forgets the bookmarks that are past either bound, and says how many."""
        before = len(self._missing)
        while oldest := next(iter(self._missing), None):
            in_time = now - oldest.bookmark.missing_since < MISSING_SECONDS
            if in_time and len(self._missing) <= MAX_MISSING:
                break
            self.remove(oldest)
        return before - len(self._missing)

    def remove(self, entry: Entry) -> None:
        self.lose(entry)
        del self.lost[entry]
        self._missing.pop(entry, None)
        self._reindex(entry, _traits(entry.bookmark), ())
        self._changes[entry.key] = None

    def take_changes(self) -> dict[str, str | None]:
        changes, self._changes = self._changes, {}
        return {key: bookmark.dump() if bookmark else None for key, bookmark in changes.items()}

    def of_log(self, real_path: str) -> list[Entry]:
        return list(self._index.get(("log", real_path), ()))

    def under_path(self, path: str) -> list[Entry]:
        return list(self._index.get(("path", path), ()))

    def start_of(self, path: str, real_path: str) -> Bookmark | None:
        """The start of a new file, if its name makes it one of a known log's."""
        logs = [
            log for log in names.possible_logs(real_path) if names.kin(real_path, log) >= Kin.BACKUP
        ]
        real_folder, folder = names.folder_of(real_path), names.folder_of(path)
        for log, real_log in (path, real_path), *((folder + n, real_folder + n) for n in logs):
            if earlier := self._index.get(("log", real_log)) or self._index.get(("path", log)):
                own = self._index.get(("own", next(iter(earlier)).bookmark.real_path))
                bookmarks = (e.bookmark for e in own or [next(reversed(earlier))])
                last = max(bookmarks, key=lambda b: (not b.superseded, b.counted_ns))
                start = last.successor().of_log(path if log == path else last.path, real_log)
                return start.named(names.kin(real_path, real_log))
        return None

    def is_named_after_a_log(self, path: str) -> bool:
        return any(("name", name) in self._index for name in names.possible_logs(path))

    def has_lost_file_on(self, inode: int) -> bool:
        return any(not entry.file for entry in self._latest([("inode", inode)]))

    def lookalikes(self, entry: Entry, modified_ns: int, hashes: Iterable[str]) -> list[Entry]:
        """The bookmarks that are worth comparing with a file that has these hashes."""
        folder, logs = names.folder_of(entry.real_path), names.possible_logs(entry.real_path)
        traits: list[Hashable] = [("inode", entry.bookmark.inode), ("time", modified_ns), *hashes]
        traits += [("path", entry.path), ("log", entry.real_path)]
        traits += [trait for log in logs for trait in (("log", folder + log), ("name", log))]
        return self._latest(traits)

    def _has_file(self, real_path: str) -> bool:
        return any(entry.file for entry in self._index.get(("log", real_path), ()))

    def _latest(self, traits: Iterable[Hashable]) -> list[Entry]:
        found: dict[Entry, None] = {}
        for trait in traits:
            entries = (e for e in reversed(self._index.get(("text", trait), {})) if e.is_kept)
            found |= dict.fromkeys(itertools.islice(entries, MAX_LOOKALIKES))
        return list(found)

    def _reindex(self, entry: Entry, old: Iterable[Hashable], new: Iterable[Hashable]) -> None:
        for trait in old:
            del self._index[trait][entry]
            if not self._index[trait]:
                del self._index[trait]
        for trait in new:
            self._index.setdefault(trait, {})[entry] = None


def _indexed(b: Bookmark) -> tuple[object, ...]:
    """All that `_traits` depends on. It seldom changes from one chunk to the next."""
    hashes = b.head, b.checkpoints[:INDEXED_CHECKPOINTS]
    return b.path, b.real_path, b.is_aside, b.inode, b.read_ns, hashes


def _traits(bookmark: Bookmark) -> set[Hashable]:
    """What a bookmark is found by. Those marked "text" find only bookmarks that cover some."""
    name = names.name_of(bookmark.real_path)
    log = [("path", bookmark.path), ("log", bookmark.real_path), ("name", name)]
    if not bookmark.is_aside:
        log.append(("own", bookmark.real_path))
    if not bookmark.offset:
        return set(log)
    checkpoints = bookmark.checkpoints[:INDEXED_CHECKPOINTS]
    hashes = bookmark.head, *checkpoints[3:4], *checkpoints[3:][-1:]
    file = ("inode", bookmark.inode), ("time", bookmark.read_ns)
    return {*log, *(("text", trait) for trait in (*log, *file, *hashes))}
