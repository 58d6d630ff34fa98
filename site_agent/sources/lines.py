"""Cuts a stream of bytes into lines, however it is encoded and chunked. No I/O."""

import codecs
import re

from site_agent.sources.amounts import Batch
from site_agent.sources.matching import MAX_LINE_LENGTH, LineRule

UTF8 = "utf-8"
# Large enough to hide the cost of a bookmark, and small enough for the processor's cache.
CHUNK_BYTES = 512 * 1024

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: UTF8,
}
# gzip, xz, Zstandard, bzip2, LZ4 and zip.
_COMPRESSED = re.compile(
    rb"\x1f\x8b|\xfd7zXZ|\x28\xb5\x2f\xfd|BZh[1-9]1AY&SY|\x04\x22\x4d\x18|PK\x03\x04"
)


def is_compressed(start: bytes) -> bool:
    return _COMPRESSED.match(start) is not None


def could_become_a_mark(start: bytes) -> bool:
    """Whether more bytes are needed to tell the encoding."""
    return any(mark != start and mark.startswith(start) for mark in _MARKS)


def detect_encoding(start: bytes, earlier: str = UTF8) -> str:
    """Goes by the byte-order mark. `earlier` is what the file was before it was truncated."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # A writer of UTF-16 that knows nothing of the truncation writes no second mark.
    return earlier if b"\0" in start else UTF8


def unit_bytes(encoding: str) -> int:
    return len("\n".encode(encoding))


def end_of_last_line(chunk: bytes, encoding: str) -> int:
    """The index after the last line break, or 0. The chunk starts on a whole code unit."""
    newline = "\n".encode(encoding)
    index = chunk.rfind(newline)
    # In UTF-16 the halves of two neighbouring characters can look like a line break.
    while index > 0 and index % len(newline):
        index = chunk.rfind(newline, 0, index + len(newline) - 1)
    return index + len(newline) if index >= 0 else 0


def _count_line_feeds(chunk: bytes) -> int:
    # `count` looks at every byte, where `replace` leaps from one line to the next with memchr.
    # That is twice as quick on a typical log, and slower only where lines average under 24 bytes.
    if chunk.count(b"\n", 0, 2400) > 100:
        return chunk.count(b"\n")
    return len(chunk) - len(chunk.replace(b"\n", b""))


class LineReader:
    """Applies a rule to one stream. Of an unfinished line it keeps only what the rule reads."""

    def __init__(self, rule: LineRule, encoding: str) -> None:
        self._rule = rule
        self._utf8 = encoding == UTF8
        self._decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
        self._unfinished = ""

    def feed(self, chunk: bytes) -> Batch:
        if self._utf8 and chunk.startswith(b"\0") and chunk == bytes(len(chunk)):
            # The hole that truncation leaves under a writer can be gigabytes long.
            chunk = b"\0"
        if self._utf8 and self._rule.counts_every_line and (end := chunk.rfind(b"\n") + 1):
            self._decoder.reset()
            self._unfinished = ""
            self._split(chunk[end:])
            return self._rule.every_line(_count_line_feeds(chunk))
        return self._rule.apply(self._split(chunk))

    def finish(self) -> Batch:
        """Ends the stream: a last line counts even without its line break."""
        last = self._unfinished + self._decoder.decode(b"", final=True)
        self._unfinished = ""
        return self._rule.apply([last.removesuffix("\r")] if last else [])

    def _split(self, chunk: bytes) -> list[str]:
        text = self._decoder.decode(chunk).replace("\0", "").replace("\ufeff", "")
        text = self._unfinished + text
        lines = (text.replace("\r\n", "\n") if "\r" in text else text).split("\n")
        # Two over, so that a cut line is still too long once it has lost a carriage return.
        self._unfinished = lines.pop()[: MAX_LINE_LENGTH + 2]
        return lines
