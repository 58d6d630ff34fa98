"""How far a file has been counted, and the hashes by which its content is known. No I/O."""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

from site_agent.sources.tail.names import Kin

FINGERPRINT_BYTES = 1024
_FIRST_CHECKPOINT_BYTES = 32

# Gives the FINGERPRINT_BYTES of a file that end at an offset.
ReadBefore = Callable[[int], bytes]


def digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=12).hexdigest()


def checkpoint_offsets(hole: int, end: int, skip: int = 0) -> Iterator[int]:
    """Each twice as far into the text as the last, so that any prefix can be half checked."""
    distance = _FIRST_CHECKPOINT_BYTES << skip
    while hole + distance <= end:
        yield hole + distance
        distance *= 2


def checkpoint(content: bytes) -> str:
    return digest(content)[:8]


def first_line(text: bytes) -> str:
    return checkpoint(text.lstrip(b"\0").partition(b"\n")[0].partition(b"\r")[0])


@dataclass(frozen=True)
class Bookmark:
    """A place between two lines. Every line before it is counted, or was there before the site.

    It is stored as JSON. A new field needs a default that is right for the bookmarks without it.
    """

    path: str  # The name that `--tail` found the log under, which outlasts rotation.
    real_path: str  # The same with its links resolved: rotated files lie beside this one.
    inode: int = 0
    offset: int = 0
    head: str = digest(b"")  # Of the first bytes, and of the last before the offset.
    recent: str = digest(b"")
    encoding: str = "utf-8"
    read_ns: int = 0  # The file's modification time when it was last read to its end.
    known_ns: int = 0  # Rotated files that are no newer than this hold nothing to count.
    is_copy: bool = False  # The end of its unfinished last line went to another file.
    hole: int = 0  # How many NUL bytes come before the text.
    first_line: str = ""  # This and the checkpoints vouch for a file that ends before the offset.
    checkpoints: tuple[str, ...] = ()
    is_aside: bool = False  # Its file is named after the log, as app.log.1 is.
    superseded: bool = False  # Other content has been seen under the log's name since.
    next_line_counted: bool = False  # It had no line break yet when the file was closed.
    missing_since: float = 0  # When the search for its file failed, in seconds since 1970.

    def fits(self, head: bytes, read_before: ReadBefore) -> bool:
        """Whether a file holds what was counted up to here."""
        return (
            digest(head[: self.offset]) == self.head
            and digest(read_before(self.offset)) == self.recent
        )

    def moved_to(self, offset: int, read_before: ReadBefore) -> Self:
        has_head = self.offset >= FINGERPRINT_BYTES
        further = checkpoint_offsets(self.hole, offset, skip=len(self.checkpoints))
        changes: dict[str, Any] = {
            "offset": offset,
            "head": self.head if has_head else digest(read_before(min(offset, FINGERPRINT_BYTES))),
            "checkpoints": (*self.checkpoints, *[checkpoint(read_before(at)) for at in further]),
            "recent": digest(read_before(offset)),
        }
        if offset and not self.first_line:
            text = read_before(min(offset, self.hole + FINGERPRINT_BYTES))
            changes["first_line"] = first_line(text)
        return type(self)(**vars(self) | changes)  # Twice as quick as `replace`, for every chunk.

    def named(self, kin: Kin) -> Self:
        """For a file whose name has this relation to the log's. A backup may yet move back."""
        if kin is Kin.SAME:
            return replace(self, is_aside=False, superseded=False, is_copy=False)
        is_rotated = kin in (Kin.ROTATED, Kin.NUMBERED)
        return replace(self, is_aside=True, superseded=self.superseded or is_rotated)

    def of_log(self, path: str, real_path: str) -> Self:
        """For a file that is itself the log of this name."""
        return replace(self, path=path, real_path=real_path).named(Kin.SAME)

    @property
    def counted_ns(self) -> int:
        """A rotated file that is newer than this was written after all that is counted here."""
        return max(self.known_ns, self.read_ns)

    def successor(self) -> "Bookmark":
        """The start of another file of the same log."""
        return Bookmark(
            self.path,
            self.real_path,
            encoding=self.encoding,
            read_ns=self.read_ns,
            known_ns=self.known_ns,
        )

    def dump(self) -> str:
        return json.dumps(vars(self))

    @classmethod
    def load(cls, text: str) -> Self:
        fields = json.loads(text)
        return cls(**fields | {"checkpoints": tuple(fields.get("checkpoints", ()))})
