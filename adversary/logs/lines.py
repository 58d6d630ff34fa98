"""Numbered lines of bounded length, with a way to look ahead."""

import functools
import logging
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from adversary.logs.decoding import UNDECODABLE, read_text
from adversary.logs.faults import Fault
from tallywire.names import printable

MAX_LINE_CHARS = 1_000_000

_log = logging.getLogger(__name__)

_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
# Windows reads the five bytes that its code page leaves out as Latin-1.
_AS_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    for byte in range(0x80, 0x100)
}


class Lines:
    """A file's lines without their ends. `number` is that of the last one taken."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.number = 0
        self.guessed_code_page = False
        self._path = path
        self._text = read_text(path, encoding)
        self._unfinished = ""
        self._ahead: deque[str] = deque()

    def __iter__(self) -> Iterator[str]:
        ahead = self._ahead
        while ahead or self._read_more():
            self.number += 1
            yield ahead.popleft()

    def peek(self, start: int = 0) -> Iterator[str]:
        """Yields coming lines without taking them, up to one long line's worth of text."""
        index, chars = start, 0
        while chars <= MAX_LINE_CHARS and (index < len(self._ahead) or self._read_more()):
            line = self._ahead[index]
            yield line
            index += 1
            chars += len(line) + 1

    def skip(self, count: int) -> None:
        """Takes lines that have been peeked at."""
        for _ in range(count):
            self._ahead.popleft()
        self.number += count

    def close(self) -> None:
        self._text.close()

    def _read_more(self) -> bool:
        for piece in self._text:
            *lines, self._unfinished = (self._unfinished + self._checked(piece)).split("\n")
            # A piece is far shorter than the limit, so only a line begun earlier can pass it.
            if len(lines[0] if lines else self._unfinished) > MAX_LINE_CHARS:
                raise Fault(
                    f"the line is longer than {MAX_LINE_CHARS:,} characters; "
                    "write one event a line",
                    self._line_after(""),
                )
            if lines:
                self._ahead.extend(lines)
                return True
        # DOS programs end a file with Ctrl-Z.
        last, self._unfinished = self._unfinished.rstrip("\x1a"), ""
        if last:
            self._ahead.append(last)
        return bool(last)

    def _checked(self, piece: str) -> str:
        for mark, cause in (
            ("\0", "the file holds binary data (a zero byte); give a CSV, TSV or JSON Lines file"),
            (UNDECODABLE, "some bytes do not fit the encoding; mend them, or check --encoding"),
        ):
            if mark in piece:
                raise Fault(cause, self._line_after(piece.partition(mark)[0]))
        if piece.isascii():
            return piece
        if escaped := _ESCAPED_BYTE.search(piece):
            if not self.guessed_code_page:
                _warn_once(self._path, self._line_after(piece[: escaped.start()]))
            self.guessed_code_page = True
            piece = piece.translate(_AS_WINDOWS_1252)
        # Files that were joined have byte-order marks in the middle too.
        return piece.replace("\ufeff", "")

    def _line_after(self, text: str) -> int:
        return self.number + len(self._ahead) + text.count("\n") + 1


# A replay reads its file more than once.
@functools.lru_cache(maxsize=1)
def _warn_once(path: Path, line: int) -> None:
    _log.warning(
        "%s, line %d: not UTF-8, so read as Windows-1252; give --encoding for another code page",
        printable(str(path)),
        line,
    )
