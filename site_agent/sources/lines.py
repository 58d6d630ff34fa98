"""Cuts a stream of bytes into lines, however it is encoded and chunked. No I/O."""

import codecs
import re

from site_agent.sources.amounts import Batch, Example
from site_agent.sources.matching import MAX_LINE_LENGTH, LineRule
from site_agent.sources.notices import Notice

UTF8 = "utf-8"
# Large enough to hide the cost of a bookmark, and small enough for the processor's cache.
CHUNK_BYTES = 512 * 1024

_BYTES_SEARCHED_FOR_CR = 1024 * 1024
_LONE_CR = re.compile(r"\r[^\r\n]")
_LONE_CR_BYTE = re.compile(_LONE_CR.pattern.encode())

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


def has_cr_lines(start: bytes, encoding: str) -> bool:
    """Whether CR alone ends the lines of a file that begins so. A progress bar starts with one."""
    text = _cleaned(start.decode(encoding, errors="replace"))
    return "\n" not in text and text.find("\r") > 0


def _cleaned(text: str) -> str:
    return text.replace("\0", "").replace("\ufeff", "")


def end_of_last_line(chunk: bytes, encoding: str, cr_ends_lines: bool = False) -> int:
    """The index after the last line break, or 0. The chunk starts on a whole code unit."""
    breaks = "\r\n" if cr_ends_lines else "\n"
    return max(_end_of_last(character.encode(encoding), chunk) for character in breaks)


def _end_of_last(newline: bytes, chunk: bytes) -> int:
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
    """Applies a rule to one stream. Of an unfinished line it keeps only what the rule reads.

    A line ends with LF or CRLF, and with CR alone too if `cr_ends_lines`. Where that is None, the
    stream decides: CR ends lines if the first MAX_LINE_LENGTH characters hold a CR and no LF.
    """

    def __init__(self, rule: LineRule, encoding: str, cr_ends_lines: bool | None = False) -> None:
        self._rule = rule
        self._utf8 = encoding == UTF8
        self._decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
        self._unfinished = ""
        self._cr_ends_lines = cr_ends_lines
        self._after_cr = False
        self._skips_line = False
        self._fed_bytes = 0

    def resume(self, after_cr: bool, skips_line: bool) -> None:
        """Starts in mid-stream: behind a CR whose LF may follow, or before a counted line."""
        self._after_cr, self._skips_line = after_cr, skips_line

    def feed(self, chunk: bytes) -> Batch:
        if self._utf8 and chunk.startswith(b"\0") and chunk == bytes(len(chunk)):
            # The hole that truncation leaves under a writer can be gigabytes long.
            chunk = b"\0"
        is_first = self._cr_ends_lines is None and not self._fed_bytes
        if self._utf8 and is_first and chunk.find(b"\n", 0, MAX_LINE_LENGTH) >= 0:
            self._cr_ends_lines = False  # Known without decoding the chunk.
        if self._can_count_bytes(chunk) and (end := chunk.rfind(b"\n") + 1):
            self._decoder.reset()
            self._unfinished = ""
            batch = self._read(self._decode(chunk[end:]))
            batch.entries = self._rule.every_line(_count_line_feeds(chunk)).entries
        else:
            batch = self._read(self._decode(chunk))
        self._fed_bytes += len(chunk)
        return batch

    def finish(self) -> Batch:
        """Ends the stream: a last line counts even without its line break."""
        text = self._decoder.decode(b"", final=True)
        if self._cr_ends_lines is None:
            self._cr_ends_lines = "\r" in self._unfinished
        last = self._unfinished + text
        is_ended = not last or (self._cr_ends_lines and last.endswith("\r"))
        self._after_cr = False
        return self._read(text if is_ended else text + "\n")

    def abandon(self) -> Batch:
        """Ends a stream whose writer goes on: a last line without its break is rejected."""
        if self._cr_ends_lines is None:
            self._cr_ends_lines = "\r" in self._unfinished
        batch = self._read("")
        if self._unfinished:
            batch.note(Notice.UNFINISHED, self._unfinished)
        return batch

    def _can_count_bytes(self, chunk: bytes) -> bool:
        """Whether the chunk's LFs say all that there is to say about it."""
        if not (self._utf8 and self._rule.counts_every_line and self._cr_ends_lines is False):
            return False
        if self._after_cr or self._skips_line:
            return False
        # Searching all of a CRLF file would take longer than counting its lines.
        if self._fed_bytes >= _BYTES_SEARCHED_FOR_CR:
            return True
        return "\r" not in self._unfinished and not (b"\r" in chunk and _LONE_CR_BYTE.search(chunk))

    def _decode(self, chunk: bytes) -> str:
        return _cleaned(self._decoder.decode(chunk))

    def _read(self, text: str) -> Batch:
        if self._after_cr and text:
            text, self._after_cr = text.removeprefix("\n"), False
        text = self._unfinished + text
        notices: dict[Notice, Example] = {}
        if self._cr_ends_lines is None:
            self._detect_line_ends(text)
            if self._cr_ends_lines is not False and _LONE_CR.search(text):
                notices[Notice.CR_ONLY] = text
        if "\r" in text:
            text = text.replace("\r\n", "\n")
            if self._cr_ends_lines:
                text, self._after_cr = text.replace("\r", "\n"), text.endswith("\r")
            elif self._cr_ends_lines is False and "\r" in text and (cr := _LONE_CR.search(text)):
                start = text.rfind("\n", 0, cr.start()) + 1
                notices[Notice.CR_ALONE] = text[start:].partition("\n")[0]
        lines = text.split("\n")
        # Two over, so that a cut line is still too long once it has lost a carriage return.
        self._unfinished = lines.pop()[: MAX_LINE_LENGTH + 2]
        if self._skips_line and lines:
            lines, self._skips_line = lines[1:], False
        batch = self._rule.apply(lines)
        batch.notices.update(notices)
        return batch

    def _detect_line_ends(self, text: str) -> None:
        if text.find("\n", 0, MAX_LINE_LENGTH + 1) >= 0:
            self._cr_ends_lines = False
        elif len(text) > MAX_LINE_LENGTH:
            self._cr_ends_lines = text.find("\r", 0, MAX_LINE_LENGTH) >= 0
