"""Decides where to begin in a file that the site does not know yet. No I/O.

The one rule: a file that holds what a bookmark has counted goes on from that bookmark, unless
both files are logs in their own right. Names, inodes and times decide only what content cannot.
A restart is no special case: every bookmark has then lost its file, and every file is unknown.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto

from site_agent.sources.tail.bookmark import FINGERPRINT_BYTES, Bookmark
from site_agent.sources.tail.names import Kin, folder_of

# How long a lookalike waits for the second half of a move, or of a copy-and-truncate.
COPY_WAIT_SECONDS = 10.0
# The same for a large one that keeps growing, as a copy does while it is being made.
LONG_COPY_WAIT_SECONDS = 600.0
# Two logs may well share fewer bytes of different lines than this by chance.
DISTINCTIVE_BYTES = 256
# Two logs do not share more than this by having the same header.
MAX_HEADER_BYTES = 64 * 1024


class Content(Enum):
    """How much it proves that two files share some text."""

    REPETITIVE = auto()
    SHORT = auto()
    DISTINCTIVE = auto()

    @classmethod
    def of(cls, text: bytes) -> "Content":
        lines = text.splitlines(keepends=True)
        different = set(lines)
        if sum(map(len, different)) >= DISTINCTIVE_BYTES:
            return cls.DISTINCTIVE
        return cls.REPETITIVE if 0 < 2 * len(different) <= len(lines) else cls.SHORT


class Original(Enum):
    """What has become of a bookmark's own file."""

    IN_PLACE = auto()
    ROTATED = auto()  # It has a name like app.log.1.
    BACKUP = auto()  # It has a name like app.log~.
    ASIDE = auto()  # The log's name no longer leads to it, for another reason.
    GONE = auto()  # Deleted, overwritten or out of reach.


@dataclass(frozen=True)
class Newcomer:
    real_path: str
    inode: int
    end: int  # The offset behind its last whole line.
    modified_ns: int
    silent_seconds: float = 0
    waited_seconds: float = 0


@dataclass(frozen=True)
class Likeness:
    """A bookmark whose text agrees with the newcomer's, as far as the two can be compared."""

    bookmark: Bookmark
    original: Original
    kin: Kin
    content: Content
    shared_bytes: int
    reaches_bookmark: bool
    is_longer: bool = False  # It has lines that the original lacks.
    is_shorter: bool = False  # It lacks lines that the original has.
    shares_unread: bool = False  # The original has lines of both that are still to be counted.


class Action(Enum):
    START = auto()  # Its lines are new.
    RESUME = auto()  # Its lines are counted up to the bookmark.
    SKIP = auto()  # All its lines are counted.
    WAIT = auto()  # Ask again after `seconds`, or when it changes or the original goes.


@dataclass(frozen=True)
class Verdict:
    action: Action
    likeness: Likeness | None = None
    seconds: float = 0


def decide(file: Newcomer, likenesses: Iterable[Likeness]) -> Verdict:
    for like in sorted(likenesses, key=lambda like: _closeness(file, like), reverse=True):
        if verdict := _judge(file, like):
            return verdict
    return Verdict(Action.START)


def _closeness(file: Newcomer, like: Likeness) -> tuple[int, ...]:
    """Orders the bookmarks that a file resembles, by each of these in turn."""
    bookmark = like.bookmark
    same_inode = like.reaches_bookmark and file.inode == bookmark.inode
    needs_heir = like.original is Original.GONE and like.reaches_bookmark
    # Where lines repeat, the furthest bookmark is no likelier than the latest.
    repeats = like.content is Content.REPETITIVE
    return (
        same_inode and file.modified_ns == bookmark.read_ns,
        like.kin,
        0 if repeats else max(bookmark.offset, bookmark.hole + like.shared_bytes),
        same_inode,
        needs_heir if repeats else like.original is Original.IN_PLACE,
        folder_of(file.real_path) == folder_of(bookmark.real_path),
    )


def _judge(file: Newcomer, like: Likeness) -> Verdict | None:
    """None if the likeness is chance."""
    if like.original is Original.IN_PLACE:
        return _beside_the_log(file, like)
    if like.original is not Original.GONE:
        return _beside_a_former_log(file, like)
    if not like.reaches_bookmark:
        return _part_of_a_lost_file(file, like)
    return _resume(like) if _is_vouched_for(file, like) else None


def _is_vouched_for(file: Newcomer, like: Likeness) -> bool:
    bookmark = like.bookmark
    if like.content is Content.DISTINCTIVE:
        return True
    if like.reaches_bookmark and file.modified_ns == bookmark.read_ns:
        return True
    if like.kin is Kin.SAME:
        # A copy that takes the log's name is not shorter than the log, but a fresh log may be.
        is_fresh = like.is_shorter and like.content is Content.REPETITIVE
        return not bookmark.superseded and not is_fresh
    if like.reaches_bookmark and file.inode == bookmark.inode:
        return True
    if like.kin is Kin.BACKUP or (like.reaches_bookmark and like.content is Content.SHORT):
        return like.kin is not Kin.NONE
    return like.kin is not Kin.NONE and file.modified_ns > bookmark.known_ns


def _part_of_a_lost_file(file: Newcomer, like: Likeness) -> Verdict | None:
    """An early copy, a copy that is still being made, or a new file with the same header."""
    is_copy_name = like.kin not in (Kin.NONE, Kin.SAME)
    age_ns = like.bookmark.read_ns - file.modified_ns
    if (age_ns > 0 or (age_ns == 0 and is_copy_name)) and _is_vouched_for(file, like):
        return Verdict(Action.SKIP, like)
    if like.content is not Content.DISTINCTIVE:
        return None
    if is_copy_name:
        # A copy that is dated after the lines that it lacks was finished as they were written.
        nearly_whole = not like.bookmark.is_aside and 10 * file.end >= 9 * like.bookmark.offset
        enough = FINGERPRINT_BYTES if nearly_whole else MAX_HEADER_BYTES
        return Verdict(Action.SKIP, like) if like.shared_bytes >= enough else None
    return _hold(like) if like.shared_bytes >= MAX_HEADER_BYTES else _wait(file, like)


def _beside_the_log(file: Newcomer, like: Likeness) -> Verdict | None:
    """A copy of a log that is still being written, or a second log with the same lines."""
    if like.kin is Kin.ROTATED and like.is_longer:
        return None
    if like.kin is Kin.ROTATED and like.content is Content.REPETITIVE:
        return _wait(file, like)
    if like.kin >= Kin.BACKUP and not like.is_longer:
        return _hold(like)
    if like.kin >= Kin.BACKUP and like.content is Content.DISTINCTIVE:
        return _wait(file, like) or _resume(like)
    return _wait_if_suspect(file, like)


def _beside_a_former_log(file: Newcomer, like: Likeness) -> Verdict | None:
    """As `_beside_the_log`, where the original has left the log's name."""
    if like.kin is Kin.SAME:
        if like.original is Original.ROTATED:
            # The same header again, or a log that has been copied and is about to be truncated.
            return None if like.content is Content.REPETITIVE else _wait(file, like)
        saved_over = like.original is Original.BACKUP and like.content is Content.SHORT
        if like.content is not Content.DISTINCTIVE and not (saved_over and like.reaches_bookmark):
            return _wait(file, like)
        return _resume(like) if like.reaches_bookmark else _part_of_a_lost_file(file, like)
    if like.kin < Kin.BACKUP:
        return _wait_if_suspect(file, like)
    if like.kin is Kin.ROTATED and like.content is Content.REPETITIVE:
        return None
    if not like.is_longer:
        return _hold(like)
    # No copy is longer than the file that was rotated, but it may be longer than another copy.
    return _resume(like) if like.bookmark.is_copy or like.original is Original.BACKUP else None


def _wait_if_suspect(file: Newcomer, like: Likeness) -> Verdict | None:
    same_time = file.modified_ns == like.bookmark.read_ns
    suspect = like.kin is not Kin.NONE or like.content is Content.DISTINCTIVE or same_time
    return _wait(file, like) if suspect else None


def _resume(like: Likeness) -> Verdict:
    return Verdict(Action.WAIT if like.shares_unread else Action.RESUME, like)


def _hold(like: Likeness) -> Verdict:
    return Verdict(Action.WAIT, like, math.inf)


def _wait(file: Newcomer, like: Likeness) -> Verdict | None:
    """None once the wait is over."""
    large = like.shared_bytes >= MAX_HEADER_BYTES
    patience = LONG_COPY_WAIT_SECONDS if large else COPY_WAIT_SECONDS
    seconds = min(COPY_WAIT_SECONDS - file.silent_seconds, patience - file.waited_seconds)
    return Verdict(Action.WAIT, like, seconds) if seconds > 0 else None
